//! A member's own file, which names its endpoints.

use serde::Deserialize;
use url::Url;

use crate::policy::Policy;
use crate::{Domain, Entry, Fault, Jws, PublicKey};

pub(crate) const MAX_ENDPOINTS: usize = 8;

#[derive(Deserialize)]
struct Payload {
    domain: Domain,
    did: Option<String>,
    policy: Policy,
    endpoints: Vec<String>,
}

pub(crate) struct MemberFile {
    pub policy: Policy,
    pub endpoints: Vec<Url>,
}

impl MemberFile {
    /// Reads the file, if it is this member's and has its signature.
    pub fn read(bytes: &[u8], entry: &Entry, key: &PublicKey) -> Result<MemberFile, Fault> {
        let jws = Jws::read(bytes).map_err(Fault::InvalidFile)?;
        if !jws.has_signatures() {
            return Err(Fault::NoSignature("its own file"));
        }
        if !jws.is_signed_by(key) {
            return Err(Fault::InvalidSignature("its own file"));
        }
        let read = || {
            let payload: Payload = jws.content()?;
            if payload.domain != entry.domain {
                return Err(format!("it is of {}", payload.domain));
            }
            if payload.did.is_some_and(|did| did != entry.did) {
                return Err("it names another DID than the list does".into());
            }
            Ok(MemberFile {
                endpoints: endpoints(&entry.domain, &payload.endpoints)?,
                policy: payload.policy,
            })
        };
        read().map_err(Fault::InvalidFile)
    }
}

/// Reads the base URLs that a member names, if it may name them all.
pub(crate) fn endpoints(member: &Domain, texts: &[String]) -> Result<Vec<Url>, String> {
    if !(1..=MAX_ENDPOINTS).contains(&texts.len()) {
        return Err(format!("a member must have 1 to {MAX_ENDPOINTS} endpoints"));
    }
    let read = |text: &String| {
        let url = Url::parse(text)
            .map_err(|error| format!("the endpoint {text:?} is not a URL: {error}"))?;
        let has_credentials = !url.username().is_empty() || url.password().is_some();
        if has_credentials || url.query().is_some() || url.fragment().is_some() {
            return Err("an endpoint may have no credentials, query or fragment".to_owned());
        }
        member.may_name(&url).map(|()| url)
    };
    texts.iter().map(read).collect()
}
