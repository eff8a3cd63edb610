//! The name by which an operation can be asked about.

use std::fmt;

use serde::{Deserialize, Serialize};
use sidelight_protocol::{Operation, Suffix, sha256};

/// A DID's suffix, a dot, and a hash of the operation in hex. It names the DID, so the operation
/// can be found in the index long after the queue has let go of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OperationId {
    pub suffix: Suffix,
    hash: [u8; 16],
}

impl OperationId {
    /// It hashes the form that the index stores, which has no signature. So one that is signed anew
    /// keeps its id.
    pub(crate) fn of(suffix: Suffix, operation: &Operation) -> OperationId {
        let stored = postcard::to_stdvec(operation).expect("an operation can be serialized");
        let digest = sha256(stored);
        OperationId {
            suffix,
            hash: std::array::from_fn(|at| digest[at]),
        }
    }

    pub fn parse(text: &str) -> Option<OperationId> {
        let (suffix, hash) = text.split_once('.')?;
        Some(OperationId {
            suffix: Suffix::parse(suffix)?,
            hash: hex::decode(hash).ok()?.try_into().ok()?,
        })
    }
}

impl fmt::Display for OperationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.suffix, hex::encode(self.hash))
    }
}
