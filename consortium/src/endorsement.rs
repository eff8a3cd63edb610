//! The checks that one member must pass to endorse a list.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use serde_json::Value;
use url::Url;

use crate::answer::{self, Finding, is_id_of};
use crate::member::MemberFile;
use crate::trust::Trusted;
use crate::web::Web;
use crate::{Entry, Fault, Jws, List, PublicKey, json, linkage};

/// Where a DID document may hold a key. `publicKey` is of older drafts.
const KEY_LISTS: [&str; 4] = [
    "verificationMethod",
    "publicKey",
    "authentication",
    "assertionMethod",
];

/// What a member that passed every check has said.
#[derive(Clone, Debug)]
pub struct Endorsement {
    pub endpoints: Vec<Url>,
    /// How long its own file holds, if it says.
    pub max_age: Option<Duration>,
    /// Why the endpoint that resolved its DID was not current, if none was.
    pub stale: Option<String>,
}

pub(crate) async fn check(
    web: &Web,
    trusted: &Trusted,
    entry: &Entry,
) -> Result<Endorsement, Fault> {
    let (list, domain, key) = (&trusted.list, &entry.domain, entry.key()?);
    (list.domain().may_name(&domain.well_known(""))).map_err(Fault::Down)?;
    match list.check_signature(entry) {
        Err(Fault::NoSignature(_)) if trusted.admitted.contains(domain) => {}
        outcome => outcome?,
    }
    let bytes = web.file(domain, &domain.file()).await;
    let file = MemberFile::read(&bytes.map_err(Fault::Down)?, entry, &key)?;
    let (stale, linked, mirrored) = futures::join!(
        check_did(web, entry, &key, &file.endpoints),
        linkage::check(web, entry, &key),
        check_mirror(web, list, entry),
    );
    let stale = stale?;
    linked.and(mirrored)?;
    Ok(Endorsement {
        max_age: file.policy.max_age(),
        endpoints: file.endpoints,
        stale,
    })
}

/// The first current answer decides. A stale one serves only if there is no other, and is told of:
/// members that follow each other could otherwise never start.
async fn check_did(
    web: &Web,
    entry: &Entry,
    key: &PublicKey,
    endpoints: &[Url],
) -> Result<Option<String>, Fault> {
    let mut asked = FuturesUnordered::new();
    for endpoint in endpoints {
        asked.push(async move {
            let answer = answer::ask(web, &entry.domain, endpoint, &entry.did).await;
            (endpoint, answer)
        });
    }
    let (mut causes, mut if_no_other) = (Vec::new(), None);
    while let Some((endpoint, answer)) = asked.next().await {
        let judged = answer.and_then(|answer| match answer.finding {
            Finding::Active(document) => Ok((check_key(&document, entry, key), answer.stale)),
            Finding::Deactivated => Ok((Err("the DID is deactivated".into()), answer.stale)),
            Finding::NotFound => Err("it does not find the DID".into()),
            Finding::Unsupported => Err("it does not take the DID's method or form".into()),
        });
        match judged {
            Ok((outcome, None)) => return outcome.map(|()| None).map_err(Fault::WrongKey),
            // Of two stale answers, the one that has seen the key go is the later.
            Ok(_) if matches!(if_no_other, Some(Err(_))) => {}
            Ok((outcome, stale)) => {
                if_no_other = Some(outcome.map(|()| stale).map_err(Fault::WrongKey));
            }
            Err(cause) => causes.push(format!("{endpoint}: {cause}")),
        }
    }
    causes.sort();
    if_no_other.unwrap_or_else(|| Err(Fault::EndpointsUnavailable(causes.join(", and "))))
}

fn check_key(document: &Value, entry: &Entry, key: &PublicKey) -> Result<(), String> {
    let name = fragment(&entry.listed_key.id, &entry.did)
        .ok_or("the key's id is not a DID URL of that DID")?;
    let method = KEY_LISTS
        .iter()
        .flat_map(|list| json::items(&document[list]))
        .find(|method| {
            method["id"]
                .as_str()
                .and_then(|id| fragment(id, &entry.did))
                == Some(name)
        })
        .ok_or_else(|| format!("its document has no #{name}"))?;
    let jwk = method.get("publicKeyJwk").unwrap_or(&method["jwk"]);
    if PublicKey::from_jwk(jwk).as_ref() != Ok(key) {
        return Err(format!("its document has another key as #{name}"));
    }
    Ok(())
}

/// The fragment of a DID URL that is relative, or of this DID.
fn fragment<'a>(url: &'a str, did: &str) -> Option<&'a str> {
    let (base, fragment) = url.split_once('#')?;
    (base.is_empty() || is_id_of(base, did)).then_some(fragment)
}

/// A member need not mirror the list, and some servers answer every path with a page.
async fn check_mirror(web: &Web, list: &List, entry: &Entry) -> Result<(), Fault> {
    let file = web.file(&entry.domain, &list.domain().file()).await;
    match file.and_then(|bytes| Jws::read(&bytes)) {
        Ok(mirror) if !list.has_payload_of(&mirror) => Err(Fault::Inconsistent),
        _ => Ok(()),
    }
}
