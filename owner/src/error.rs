//! Why an operation could not be made, or did not apply.

use std::fmt::Display;
use std::path::Path;

/// Each holds the cause in words, which may quote a node and never holds a secret.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// The text is no DID.
    #[error("{0}")]
    InvalidDid(String),
    /// The changes, the node's address or the token cannot be used.
    #[error("{0}")]
    Invalid(String),
    /// The node does not know the DID.
    #[error("{0}")]
    NotFound(String),
    /// No key at hand matches the DID's commitment.
    #[error("{0}")]
    NoKey(String),
    /// The key folder cannot be read or written.
    #[error("{0}")]
    Storage(String),
    /// The node refuses the request.
    #[error("{0}")]
    Refused(String),
    /// The node gave no usable answer, and may later.
    #[error("{0}")]
    Unavailable(String),
    /// The operation cannot apply.
    #[error("{0}")]
    NotApplied(String),
}

impl Error {
    pub(crate) fn file(path: &Path, cause: impl Display) -> Error {
        Error::Storage(format!("{}: {cause}", path.display()))
    }
}
