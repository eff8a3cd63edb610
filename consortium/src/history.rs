//! Walks `history/` back from a consortium's current list to one that is trusted.

use std::time::Duration;

use sidelight_protocol::encoding::is_base64url;

use crate::List;
use crate::web::Web;

const MAX_STEPS: usize = 256;
const TIMEOUT: Duration = Duration::from_secs(300);

/// The lists after `trusted` up to `current`, oldest first, each named by the next one's hash. Who
/// signed them is not checked. An error is the cause in words.
pub(crate) async fn steps(web: &Web, trusted: &List, current: List) -> Result<Vec<List>, String> {
    let walk = async {
        let (mut steps, mut list) = (Vec::new(), current);
        // The trusted list may be in the history with more signatures, and so under another hash.
        while !list.is_same_version(trusted) {
            if steps.len() == MAX_STEPS {
                return Err(format!("its history is more than {MAX_STEPS} steps long"));
            }
            let before = match list.follows(trusted.bytes()) {
                true => trusted.clone(),
                false => previous(web, &list).await?,
            };
            steps.push(std::mem::replace(&mut list, before));
        }
        steps.reverse();
        Ok(steps)
    };
    let steps = tokio::time::timeout(TIMEOUT, walk).await;
    steps.unwrap_or_else(|_| Err("its history does not come in time".into()))
}

async fn previous(web: &Web, list: &List) -> Result<List, String> {
    let hash = list
        .previous()
        .ok_or("its history ends without reaching the trusted list")?;
    if !is_base64url(hash) || hash.len() > 128 {
        return Err("its `previous` is not a hash".into());
    }
    let path = format!("did-trustbloc/history/{hash}.json");
    let bytes = web.file(list.domain(), &path).await?;
    if !list.follows(&bytes) {
        return Err(format!("history/{hash}.json does not have that hash"));
    }
    List::read_of(list.domain(), bytes).map_err(|cause| format!("history/{hash}.json: {cause}"))
}
