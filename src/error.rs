use sidelight_resolver::ErrorKind as Resolving;

use crate::Stale;

/// What went wrong, in a form for programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The text is no DID, or a long form that does not hold together.
    InvalidDid,
    /// The text is no DID URL, or its parameters contradict each other.
    InvalidDidUrl,
    /// An option, or a change to a document, is malformed or contradicts another.
    InvalidOptions,
    /// The DID, the version, or the part of the document does not exist.
    NotFound,
    /// The content cannot be had in the media type asked for.
    RepresentationNotSupported,
    /// The DID is of another method.
    MethodNotSupported,
    /// An option or parameter is unknown.
    FeatureNotSupported,
    /// A relationship was asked for, and the DID URL names no key.
    InvalidVerificationMethod,
    /// The key does not have the relationship asked for.
    InvalidRelationship,
    /// A setting is wrong, or does not fit Bitcoin Core or the data folder.
    Config,
    /// The data folder or the key folder cannot be used.
    Storage,
    /// The writer is off, or refuses the operation.
    Refused,
    /// It may work later: the writer's queue is full, the node has stopped or does not answer, or
    /// it is staler than `max_staleness`.
    Unavailable,
    /// Anything else.
    Internal,
    /// No key at hand matches the DID's current commitment.
    KeyMissing,
    /// The operation did not apply, or cannot.
    NotApplied,
}

/// An error whose message names the cause and, where there is one, the fix.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    stale: Option<Box<Stale>>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl ToString) -> Error {
        Error {
            kind,
            message: message.to_string(),
            stale: None,
        }
    }

    pub(crate) fn config(message: impl ToString) -> Error {
        Error::new(ErrorKind::Config, message)
    }

    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Present if a resolution failed while the node was not current. A DID that was not found may
    /// then well exist.
    pub fn stale(&self) -> Option<&Stale> {
        self.stale.as_deref()
    }

    pub(crate) fn while_stale(self, stale: Option<Stale>) -> Error {
        Error {
            stale: stale.map(Box::new),
            ..self
        }
    }

    // These are functions rather than `From`, which would make the internal crates' types part of
    // the API.
    pub(crate) fn resolving(error: sidelight_resolver::Error) -> Error {
        let kind = match error.kind {
            Resolving::InvalidDid => ErrorKind::InvalidDid,
            Resolving::InvalidDidUrl => ErrorKind::InvalidDidUrl,
            Resolving::InvalidOptions => ErrorKind::InvalidOptions,
            Resolving::NotFound => ErrorKind::NotFound,
            Resolving::RepresentationNotSupported => ErrorKind::RepresentationNotSupported,
            Resolving::MethodNotSupported => ErrorKind::MethodNotSupported,
            Resolving::FeatureNotSupported => ErrorKind::FeatureNotSupported,
            Resolving::InvalidVerificationMethod => ErrorKind::InvalidVerificationMethod,
            Resolving::InvalidRelationship => ErrorKind::InvalidRelationship,
            Resolving::Internal => ErrorKind::Internal,
            Resolving::Unavailable => ErrorKind::Unavailable,
        };
        Error::new(kind, error)
    }

    pub(crate) fn storing(error: sidelight_index::Error) -> Error {
        let foreign = matches!(error, sidelight_index::Error::OtherNetwork { .. });
        Error::new(
            if foreign {
                ErrorKind::Config
            } else {
                ErrorKind::Storage
            },
            error,
        )
    }

    pub(crate) fn observing(error: sidelight_observer::Error) -> Error {
        match error {
            sidelight_observer::Error::Index(error) => Error::storing(error),
            other => Error::config(other),
        }
    }

    pub(crate) fn owning(error: sidelight_owner::Error) -> Error {
        use sidelight_owner::Error as Owning;
        let kind = match error {
            Owning::InvalidDid(_) => ErrorKind::InvalidDid,
            Owning::Invalid(_) => ErrorKind::InvalidOptions,
            Owning::NotFound(_) => ErrorKind::NotFound,
            Owning::NoKey(_) => ErrorKind::KeyMissing,
            Owning::Storage(_) => ErrorKind::Storage,
            Owning::Refused(_) => ErrorKind::Refused,
            Owning::Unavailable(_) => ErrorKind::Unavailable,
            Owning::NotApplied(_) => ErrorKind::NotApplied,
        };
        Error::new(kind, error)
    }

    pub(crate) fn writing(error: sidelight_writer::Error) -> Error {
        let kind = match error {
            sidelight_writer::Error::Refused(_) => ErrorKind::Refused,
            sidelight_writer::Error::QueueFull(_) => ErrorKind::Unavailable,
            sidelight_writer::Error::KeyFile { .. } => ErrorKind::Config,
            _ => ErrorKind::Storage,
        };
        Error::new(kind, error)
    }
}
