//! What one endpoint says about one DID.

use serde_json::Value;
use url::Url;

use crate::Domain;
use crate::web::{Web, unexpected};

const MAX_ANSWER_BYTES: usize = 1 << 20;
const MAX_STALE_CHARACTERS: usize = 200;

/// The part of an answer on which members must agree.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Finding {
    Active(Value),
    Deactivated,
    NotFound,
    /// The endpoint does not take DIDs of this form.
    Unsupported,
}

pub(crate) struct Answer {
    pub finding: Finding,
    pub metadata: Value,
    /// Any web server answers 404, but not in JSON.
    pub is_json: bool,
    /// Why the endpoint says that it is not current.
    pub stale: Option<String>,
}

/// Gets `ENDPOINT/identifiers/DID`. An error is the cause in words.
pub(crate) async fn ask(
    web: &Web,
    member: &Domain,
    endpoint: &Url,
    did: &str,
) -> Result<Answer, String> {
    let mut url = endpoint.clone();
    if let Ok(mut path) = url.path_segments_mut() {
        path.pop_if_empty().extend(["identifiers", did]);
    }
    let reply = web.get(member, &url, MAX_ANSWER_BYTES).await?;
    let parsed = serde_json::from_slice::<Value>(&reply.body);
    let body = parsed.as_ref().unwrap_or(&Value::Null);
    let metadata = body["didDocumentMetadata"].clone();
    let finding = match reply.status.as_u16() {
        200 if metadata["deactivated"] == true => Finding::Deactivated,
        200 => {
            if let Err(error) = &parsed {
                return Err(format!("its answer cannot be read as JSON: {error}"));
            }
            let document = body.get("didDocument").unwrap_or(body);
            if !document["id"].as_str().is_some_and(|id| is_id_of(id, did)) {
                return Err("its answer is not that DID's document".into());
            }
            Finding::Active(document.clone())
        }
        410 => Finding::Deactivated,
        404 => Finding::NotFound,
        400 | 501 => Finding::Unsupported,
        _ => return Err(unexpected(reply.status)),
    };
    let header = reply.headers.get("sidelight-stale");
    let stale = match &body["didResolutionMetadata"]["stale"] {
        Value::Null => header.map(|code| String::from_utf8_lossy(code.as_bytes()).into_owned()),
        stale => Some(
            stale["message"]
                .as_str()
                .unwrap_or("it gives no cause")
                .into(),
        ),
    };
    Ok(Answer {
        finding,
        metadata,
        is_json: body.is_object(),
        stale: stale.map(|cause| cause.chars().take(MAX_STALE_CHARACTERS).collect()),
    })
}

/// Whether `id` is the DID, or the short form of a DID in Sidetree's long form.
pub(crate) fn is_id_of(id: &str, did: &str) -> bool {
    // The last part of a long form is a JSON object in base64url.
    id == did
        || did
            .rsplit_once(':')
            .is_some_and(|(short, state)| short == id && state.starts_with("ey"))
}
