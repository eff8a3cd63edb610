//! The options and results of resolving.

use std::time::{Duration, SystemTime};

use sidelight_protocol::json::JsonText;
use sidelight_protocol::{AnchorNumber, Purpose};
use sidelight_resolver::{Resolved, Style, time};

use crate::{Error, Stale};

/// What a key may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Relationship {
    /// Proving control of the DID, as in a login.
    Authentication,
    /// Signing claims, such as credentials.
    AssertionMethod,
    /// Agreeing on a key for encryption.
    KeyAgreement,
    /// Invoking a capability.
    CapabilityInvocation,
    /// Delegating a capability.
    CapabilityDelegation,
}

const RELATIONSHIPS: [(Relationship, Purpose); 5] = [
    (Relationship::Authentication, Purpose::Authentication),
    (Relationship::AssertionMethod, Purpose::AssertionMethod),
    (Relationship::KeyAgreement, Purpose::KeyAgreement),
    (
        Relationship::CapabilityInvocation,
        Purpose::CapabilityInvocation,
    ),
    (
        Relationship::CapabilityDelegation,
        Purpose::CapabilityDelegation,
    ),
];

impl Relationship {
    pub(crate) fn purposes(relationships: &[Relationship]) -> Vec<Purpose> {
        (RELATIONSHIPS.into_iter())
            .filter(|(relationship, _)| relationships.contains(relationship))
            .map(|(_, purpose)| purpose)
            .collect()
    }
}

/// The options of W3C DID Resolution. With none, the current state is resolved.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options(std::collections::BTreeMap<&'static str, String>);

impl Options {
    /// No options.
    pub fn new() -> Options {
        Options::default()
    }

    fn with(mut self, name: &'static str, value: impl ToString) -> Options {
        self.0.insert(name, value.to_string());
        self
    }

    /// The state whose [`Metadata::version_id`] this is.
    pub fn version_id(self, version: u64) -> Options {
        self.with("versionId", version)
    }

    /// The state as it stood at this ledger time.
    pub fn version_time(self, at: SystemTime) -> Options {
        let seconds = at
            .duration_since(SystemTime::UNIX_EPOCH)
            .map_or(0, |since| since.as_secs());
        self.with(
            "versionTime",
            time::format(seconds.min(u32::MAX.into()) as i64),
        )
    }

    /// Makes the ids of keys and services begin with the DID.
    pub fn expand_relative_urls(self) -> Options {
        self.with("expandRelativeUrls", true)
    }

    /// The media type for [`crate::Resolver::resolve_representation`] and
    /// [`crate::Resolver::dereference`], written as an `Accept` header.
    pub fn accept(self, media_types: &str) -> Options {
        self.with("accept", media_types)
    }

    /// Makes [`crate::Resolver::dereference`] fail unless the DID URL names a key with this
    /// relationship.
    pub fn verification_relationship(self, relationship: Relationship) -> Options {
        let purpose = RELATIONSHIPS
            .iter()
            .find(|(known, _)| *known == relationship)
            .map(|(_, purpose)| purpose.name());
        self.with("verificationRelationship", purpose.unwrap_or_default())
    }

    pub(crate) fn checked(&self) -> Result<sidelight_resolver::Options, Error> {
        let mut options = sidelight_resolver::Options::default();
        self.0
            .iter()
            .try_for_each(|(name, value)| options.set(name, value))
            .map_err(Error::resolving)?;
        Ok(options)
    }
}

/// What a DID resolves to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resolution {
    /// Absent if the DID is deactivated.
    pub document: Option<Document>,
    /// What is known of the document.
    pub metadata: Metadata,
}

/// A DID document.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Document {
    /// The DID as it was asked for.
    pub id: String,
    /// Its keys.
    pub verification_methods: Vec<VerificationMethod>,
    /// Its services.
    pub services: Vec<Service>,
}

/// A key in a document.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct VerificationMethod {
    /// Such as `#key-1`.
    pub id: String,
    /// Its `type`.
    pub kind: String,
    /// JSON text, as its owner gave it. Sidetree never checks that it is a key.
    pub public_key_jwk: String,
    /// What it may be used for.
    pub relationships: Vec<Relationship>,
}

/// A service in a document.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Service {
    /// Such as `#home`.
    pub id: String,
    /// Its `type`.
    pub kind: String,
    /// Its endpoint, if that is a string.
    pub uri: Option<String>,
    /// Its endpoint as JSON text: a string, an object or `null`.
    pub endpoint_json: String,
}

/// A document's metadata. Times are ledger times, and its id, times and versions are absent until
/// it is published.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// False for a long form whose create is not anchored.
    pub published: bool,
    /// The DID has ended for good.
    pub deactivated: bool,
    /// What the next recover or deactivate must match.
    pub recovery_commitment: Option<String>,
    /// What the next update must match.
    pub update_commitment: Option<String>,
    /// The DID in short form.
    pub canonical_id: Option<String>,
    /// When the create was anchored.
    pub created: Option<SystemTime>,
    /// When this version was anchored, unless it is the create's alone.
    pub updated: Option<SystemTime>,
    /// The greatest anchor number among the operations that apply.
    pub version_id: Option<u64>,
    /// When the next version was anchored, if this is an earlier one.
    pub next_update: Option<SystemTime>,
    /// The next version, if this is an earlier one.
    pub next_version_id: Option<u64>,
    /// It changes whenever the state does, which a late file can do without changing the version.
    pub digest: Option<[u8; 32]>,
    /// Present if the node was not current, whether or not the DID is published. A verifier should
    /// then not rely on the document.
    pub stale: Option<Stale>,
}

/// A document as JSON.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Representation {
    /// Such as `application/did`.
    pub content_type: &'static str,
    /// Absent if the DID is deactivated.
    pub json: Option<String>,
    /// What is known of the document.
    pub metadata: Metadata,
}

/// What a DID URL names.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dereferenced {
    /// Such as `application/did` or `text/uri-list`.
    pub content_type: &'static str,
    /// Absent if the DID is deactivated.
    pub content: Option<Content>,
    /// What is known of the DID's document.
    pub metadata: Metadata,
}

/// The content of a [`Dereferenced`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content {
    /// A document, a key or a service.
    Json(String),
    /// Services' URLs, for `text/uri-list`. The node never fetches them.
    Urls(Vec<String>),
}

pub(crate) fn metadata(resolved: &Resolved<'_>, stale: Option<Stale>) -> Metadata {
    let time = |seconds: u32| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.into());
    let (state, published) = (&resolved.state, resolved.is_published());
    let number = |AnchorNumber(number)| number;
    Metadata {
        published,
        deactivated: state.is_deactivated(),
        recovery_commitment: state.recovery_commitment.as_ref().map(ToString::to_string),
        update_commitment: state.update_commitment.as_ref().map(ToString::to_string),
        canonical_id: published.then(|| resolved.did.short_form.to_owned()),
        created: published.then(|| time(state.created.time)),
        updated: state.amended.then(|| time(state.updated.time)),
        version_id: published.then(|| number(state.version())),
        next_update: resolved.next.map(|next| time(next.time)),
        next_version_id: resolved.next.map(|next| number(next.number)),
        digest: resolved.digest,
        stale,
    }
}

pub(crate) fn document(resolved: &Resolved<'_>, style: Style) -> Document {
    let id = |id: &str| {
        format!(
            "{}#{id}",
            if style.absolute {
                resolved.did.text
            } else {
                ""
            }
        )
    };
    let string = |json: &JsonText| json.json().string().ok().map(String::from);
    let document = &resolved.state.document;
    let keys = document.keys.iter().map(|key| VerificationMethod {
        id: id(&key.id),
        kind: string(&key.kind).unwrap_or_default(),
        public_key_jwk: key.jwk.to_string(),
        relationships: RELATIONSHIPS
            .into_iter()
            .filter(|(_, purpose)| key.purposes.contains(purpose))
            .map(|(known, _)| known)
            .collect(),
    });
    let services = document.services().iter().map(|service| Service {
        id: id(&service.id),
        kind: string(&service.kind).unwrap_or_default(),
        uri: string(&service.endpoint),
        endpoint_json: service.endpoint.to_string(),
    });
    Document {
        id: resolved.did.text.to_owned(),
        verification_methods: keys.collect(),
        services: services.collect(),
    }
}
