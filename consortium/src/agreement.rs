//! Resolves a did:trustbloc DID by asking the members, and believes what enough of them say.

use std::fmt;

use futures::StreamExt;
use futures::future::join_all;
use futures::stream::FuturesUnordered;
use serde_json::{Map, Value};
use sidelight_protocol::Network;
use url::Url;

use crate::answer::{self, Answer, Finding};
use crate::discovery::survey_with;
use crate::web::Web;
use crate::{Domain, Error, Settings, Shortfall};

/// `did:trustbloc:DOMAIN:SUFFIX`.
#[derive(Clone, Debug)]
pub struct TrustblocDid {
    pub domain: Domain,
    suffix: String,
}

impl TrustblocDid {
    /// What each of them begins with.
    pub const PREFIX: &str = "did:trustbloc:";

    /// Takes a plain DID in short form.
    pub fn parse(text: &str) -> Result<TrustblocDid, Error> {
        let parse = || {
            let (domain, suffix) = text.strip_prefix(Self::PREFIX)?.split_once(':')?;
            let is_allowed =
                |letter: char| letter.is_ascii_alphanumeric() || "-._".contains(letter);
            (!suffix.is_empty() && suffix.chars().all(is_allowed)).then_some(TrustblocDid {
                domain: Domain::parse(domain)?,
                suffix: suffix.into(),
            })
        };
        parse().ok_or_else(|| {
            Error::Refused(
                "the DID must be did:trustbloc:DOMAIN:SUFFIX, with %3A before a port, and no long form, path, query or fragment"
                    .into(),
            )
        })
    }
}

impl fmt::Display for TrustblocDid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let domain = self.domain.to_string().replace(':', "%3A");
        write!(f, "{}{domain}:{}", Self::PREFIX, self.suffix)
    }
}

/// What enough members say, each from a current index.
#[derive(Clone, Debug)]
pub struct Agreed {
    /// None if the DID is deactivated or not found.
    pub document: Option<Value>,
    pub is_deactivated: bool,
    /// Those members of `didDocumentMetadata` that all of them give alike.
    pub metadata: Map<String, Value>,
    pub members: Vec<Domain>,
    pub needed: usize,
    /// Every other member, with why it does not count.
    pub others: Vec<(Domain, String)>,
}

/// Resolves a DID of the consortium in `settings`. It makes no folder: the list is remembered only
/// if `cache_dir` exists.
pub async fn resolve(settings: &Settings, did: &TrustblocDid) -> Result<Agreed, Error> {
    let web = Web::new(settings.proxy.clone());
    let report = survey_with(&web, settings, settings.cache_dir.is_dir()).await?;
    report.check()?;
    let mut asked = Vec::new();
    for (member, endorsement) in report.endorsers() {
        let endpoints = &endorsement.endpoints;
        asked.push(ask_member(&web, member, endpoints, did, &settings.network));
    }
    let answers = join_all(asked).await;

    let (mut camps, mut others) = (Vec::<Camp>::new(), report.faults());
    for ((member, _), answer) in report.endorsers().zip(answers) {
        match answer {
            Ok(answer) => join_camp(&mut camps, member, answer),
            Err(cause) => others.push((member.clone(), cause)),
        }
    }
    decide(camps, report.needed, others)
}

/// The members that give one answer.
struct Camp {
    finding: Finding,
    metadata: Map<String, Value>,
    members: Vec<Domain>,
}

fn join_camp(camps: &mut Vec<Camp>, member: &Domain, answer: Answer) {
    let Answer {
        finding, metadata, ..
    } = answer;
    match camps.iter_mut().find(|camp| camp.finding == finding) {
        Some(camp) => {
            camp.metadata.retain(|name, value| metadata[name] == *value);
            camp.members.push(member.clone());
        }
        None => camps.push(Camp {
            finding,
            metadata: metadata.as_object().cloned().unwrap_or_default(),
            members: vec![member.clone()],
        }),
    }
}

/// Exactly one answer must have enough members behind it.
fn decide(
    mut camps: Vec<Camp>,
    needed: usize,
    mut others: Vec<(Domain, String)>,
) -> Result<Agreed, Error> {
    camps.sort_by_key(|camp| camp.members.len());
    let largest = camps.pop();
    if let (Some(first), Some(second)) = (&largest, camps.last())
        && second.members.len() >= needed
    {
        let [first, second] = [first, second].map(|camp| {
            let names: Vec<_> = camp.members.iter().map(Domain::to_string).collect();
            names.join(", ")
        });
        return Err(Error::Split(format!(
            "one answer is from {first}, and another from {second}"
        )));
    }
    for camp in camps {
        let cause = match camp.finding {
            Finding::Deactivated => "it says that the DID is deactivated",
            Finding::NotFound => "it does not find the DID",
            _ => "it gives another document",
        };
        others.extend(
            camp.members
                .into_iter()
                .map(|member| (member, cause.into())),
        );
    }
    match largest {
        Some(camp) if camp.members.len() >= needed => Ok(Agreed {
            is_deactivated: camp.finding == Finding::Deactivated,
            document: match camp.finding {
                Finding::Active(document) => Some(document),
                _ => None,
            },
            metadata: camp.metadata,
            members: camp.members,
            needed,
            others,
        }),
        _ => Err(Error::NoAgreement(Shortfall {
            counted: largest.map_or(0, |camp| camp.members.len()),
            needed,
            others,
        })),
    }
}

/// The first current answer of any of a member's endpoints. A "not found" yields to any other, and
/// a bare 404 even to a failure, since it may come from an endpoint that is no node.
async fn ask_member(
    web: &Web,
    member: &Domain,
    endpoints: &[Url],
    did: &TrustblocDid,
    network: &Network,
) -> Result<Answer, String> {
    let mut asked = FuturesUnordered::new();
    for endpoint in endpoints {
        asked.push(async move {
            let answer = ask_endpoint(web, member, endpoint, did, network).await;
            answer.map_err(|cause| format!("{endpoint}: {cause}"))
        });
    }
    let (mut causes, mut absences) = (Vec::new(), Vec::new());
    while let Some(answer) = asked.next().await {
        match answer {
            Ok(answer) if answer.finding == Finding::NotFound => absences.push(answer),
            Ok(answer) => return Ok(answer),
            Err(cause) => causes.push(cause),
        }
    }
    causes.sort();
    let counts = |answer: &Answer| answer.is_json || causes.is_empty();
    let absence = absences.into_iter().find(counts);
    absence.ok_or_else(|| causes.join(", and "))
}

/// A node of ION knows the DID under the network's method, and one of TrustBloc as it is.
async fn ask_endpoint(
    web: &Web,
    member: &Domain,
    endpoint: &Url,
    did: &TrustblocDid,
    network: &Network,
) -> Result<Answer, String> {
    let (native, own) = (network.did(&did.suffix), did.to_string());
    for name in [&native, &own] {
        let mut answer = answer::ask(web, member, endpoint, name).await?;
        match (&mut answer.finding, &answer.stale) {
            (Finding::Unsupported, _) => continue,
            (_, Some(cause)) => return Err(format!("its answer is stale: {cause}")),
            (Finding::Active(document), None) => rename(document, name, &own),
            _ => {}
        }
        return Ok(answer);
    }
    Err(format!("it takes neither {native} nor {own}"))
}

/// Gives a document the DID that was asked for. Keys and service endpoints stay as they are.
fn rename(value: &mut Value, old: &str, new: &str) {
    match value {
        Value::String(text) => {
            if let Some(rest) = text.strip_prefix(old)
                && (rest.is_empty() || rest.starts_with('#'))
            {
                *text = format!("{new}{rest}");
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| rename(item, old, new)),
        Value::Object(members) => {
            for (name, member) in members {
                if !["serviceEndpoint", "publicKeyJwk", "type", "alsoKnownAs"].contains(&&**name) {
                    rename(member, old, new);
                }
            }
        }
        _ => {}
    }
}
