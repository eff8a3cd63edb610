//! An operation as its owner made it, ready to go into batch files.

use serde::{Deserialize, Serialize};

use crate::{Hash, Kind, Suffix};

/// `suffix_data` and `delta` are JSON text, and `signed_data` is a compact JWS. Nothing here is
/// checked.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Request {
    Create {
        suffix: Suffix,
        suffix_data: String,
        delta: String,
    },
    Update {
        suffix: Suffix,
        reveal_value: Hash,
        signed_data: String,
        delta: String,
    },
    Recover {
        suffix: Suffix,
        reveal_value: Hash,
        signed_data: String,
        delta: String,
    },
    Deactivate {
        suffix: Suffix,
        reveal_value: Hash,
        signed_data: String,
    },
}

impl Request {
    pub fn kind(&self) -> Kind {
        match self {
            Request::Create { .. } => Kind::Create,
            Request::Update { .. } => Kind::Update,
            Request::Recover { .. } => Kind::Recover,
            Request::Deactivate { .. } => Kind::Deactivate,
        }
    }

    pub fn suffix(&self) -> Suffix {
        let (Request::Create { suffix, .. }
        | Request::Update { suffix, .. }
        | Request::Recover { suffix, .. }
        | Request::Deactivate { suffix, .. }) = self;
        *suffix
    }

    pub fn delta(&self) -> Option<&str> {
        match self {
            Request::Create { delta, .. }
            | Request::Update { delta, .. }
            | Request::Recover { delta, .. } => Some(delta),
            Request::Deactivate { .. } => None,
        }
    }

    /// The reveal value and the signed data.
    pub fn proof(&self) -> Option<(&Hash, &str)> {
        match self {
            Request::Create { .. } => None,
            Request::Update {
                reveal_value,
                signed_data,
                ..
            }
            | Request::Recover {
                reveal_value,
                signed_data,
                ..
            }
            | Request::Deactivate {
                reveal_value,
                signed_data,
                ..
            } => Some((reveal_value, signed_data)),
        }
    }
}
