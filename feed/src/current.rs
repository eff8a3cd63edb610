//! A DID's current document, as the feed gives it beside an event.

use sidelight_index::{Error, Result, View};
use sidelight_protocol::{Did, Suffix};
use sidelight_resolver::{Resolved, Style};

/// A JSON object, as of the view's last event, `seq`. A DID that has no state has a null document
/// and digest.
pub(crate) fn current(view: &View<'_>, seq: u64, suffix: Suffix) -> Result<String> {
    let network = view.network();
    let Some(stored) = view.state(suffix)? else {
        return Ok(format!(
            r#"{{"seq":{seq},"digest":null,"deactivated":false,"document":null}}"#
        ));
    };
    let text = network.did(suffix);
    let (digest, deactivated) = (hex::encode(stored.digest), stored.state.is_deactivated());
    let resolved = Resolved {
        did: Did::parse(&text, &network.method)
            .map_err(|error| Error::Damaged(error.to_string()))?,
        state: stored.state,
        digest: Some(stored.digest),
        next: None,
    };
    let document = resolved.document(Style::ION);
    Ok(format!(
        r#"{{"seq":{seq},"digest":"{digest}","deactivated":{deactivated},"document":{document}}}"#
    ))
}
