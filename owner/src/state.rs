//! A DID's state, as a node's answer gives it.
//!
//! A thief with the update key can put JSON into a document that `serde_json::Value` refuses, such
//! as a lone surrogate. That must not stop a recovery, so such parts stay text.

use serde::Deserialize;
use serde_json::value::RawValue;
use sidelight_protocol::Chain;

/// A DID document.
#[derive(Clone, Debug, Default, Deserialize)]
pub struct Document {
    #[serde(default, rename = "verificationMethod")]
    pub keys: Vec<Part>,
    #[serde(default, rename = "service")]
    pub services: Vec<Part>,
    /// The whole of it, as JSON.
    #[serde(skip)]
    pub text: String,
}

/// A key or a service.
#[derive(Clone, Debug, Deserialize)]
pub struct Part {
    id: String,
    #[serde(rename = "type")]
    pub kind: Option<Box<RawValue>>,
    /// A key's JWK, or a service's endpoint.
    #[serde(rename = "publicKeyJwk", alias = "serviceEndpoint")]
    pub content: Option<Box<RawValue>>,
}

impl Part {
    /// What follows the `#`.
    pub fn id(&self) -> &str {
        self.id.rsplit('#').next().unwrap_or_default()
    }
}

/// A published DID.
#[derive(Clone, Debug)]
pub(crate) struct State {
    pub is_deactivated: bool,
    method: Method,
    pub document: Document,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Resolution {
    did_document: Box<RawValue>,
    did_document_metadata: Metadata,
}

#[derive(Deserialize)]
struct Metadata {
    #[serde(default)]
    deactivated: bool,
    method: Method,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Method {
    published: bool,
    update_commitment: Option<String>,
    recovery_commitment: Option<String>,
}

impl State {
    /// Nothing if the answer says that the DID is not published.
    pub fn read(body: &[u8], is_gone: bool) -> serde_json::Result<Option<State>> {
        let resolution: Resolution = serde_json::from_slice(body)?;
        let (text, metadata) = (
            resolution.did_document.get(),
            resolution.did_document_metadata,
        );
        let document = Document {
            text: text.to_owned(),
            ..serde_json::from_str(text)?
        };
        Ok(metadata.method.published.then_some(State {
            is_deactivated: is_gone || metadata.deactivated,
            method: metadata.method,
            document,
        }))
    }

    pub fn commitment(&self, chain: Chain) -> Option<&str> {
        match chain {
            Chain::Update => self.method.update_commitment.as_deref(),
            Chain::Recovery => self.method.recovery_commitment.as_deref(),
        }
    }
}
