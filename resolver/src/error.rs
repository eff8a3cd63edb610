use sidelight_protocol::DidError;

/// The error types of W3C DID Resolution.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    InvalidDid,
    InvalidDidUrl,
    InvalidOptions,
    NotFound,
    RepresentationNotSupported,
    MethodNotSupported,
    FeatureNotSupported,
    InvalidVerificationMethod,
    InvalidRelationship,
    Internal,
    /// The states are out of reach for now. It is an internal error that is worth trying again.
    Unavailable,
}

impl ErrorKind {
    /// The type's URL, its HTTP status, and its title.
    pub fn describe(self) -> (&'static str, u16, &'static str) {
        macro_rules! did {
            ($name:literal) => {
                concat!("https://www.w3.org/ns/did#", $name)
            };
        }
        match self {
            ErrorKind::InvalidDid => (did!("INVALID_DID"), 400, "Invalid DID"),
            ErrorKind::InvalidDidUrl => (did!("INVALID_DID_URL"), 400, "Invalid DID URL"),
            ErrorKind::InvalidOptions => (did!("INVALID_OPTIONS"), 400, "Invalid options"),
            ErrorKind::NotFound => (did!("NOT_FOUND"), 404, "Not found"),
            ErrorKind::RepresentationNotSupported => (
                did!("REPRESENTATION_NOT_SUPPORTED"),
                406,
                "Representation not supported",
            ),
            ErrorKind::MethodNotSupported => {
                (did!("METHOD_NOT_SUPPORTED"), 501, "Method not supported")
            }
            ErrorKind::FeatureNotSupported => {
                (did!("FEATURE_NOT_SUPPORTED"), 501, "Feature not supported")
            }
            // These two come from Controlled Identifiers, and the HTTP binding gives 500 to every
            // type but its own.
            ErrorKind::InvalidVerificationMethod => (
                "https://w3id.org/security#INVALID_VERIFICATION_METHOD",
                500,
                "Not a verification method",
            ),
            ErrorKind::InvalidRelationship => (
                "https://w3id.org/security#INVALID_RELATIONSHIP_FOR_VERIFICATION_METHOD",
                500,
                "Key not authorized for this purpose",
            ),
            ErrorKind::Internal => (did!("INTERNAL_ERROR"), 500, "Internal error"),
            ErrorKind::Unavailable => (did!("INTERNAL_ERROR"), 503, "Temporarily unavailable"),
        }
    }

    pub fn because(self, detail: impl Into<String>) -> Error {
        Error {
            kind: self,
            detail: detail.into(),
            ion_code: None,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{detail}")]
pub struct Error {
    pub kind: ErrorKind,
    pub detail: String,
    pub(crate) ion_code: Option<&'static str>,
}

impl From<sidelight_index::Error> for Error {
    fn from(error: sidelight_index::Error) -> Self {
        ErrorKind::Internal.because(error.to_string())
    }
}

impl From<DidError> for Error {
    fn from(error: DidError) -> Self {
        let other_method = match &error {
            DidError::OtherNetwork { fault, .. } => matches!(**fault, DidError::OtherMethod(_)),
            other => matches!(other, DidError::OtherMethod(_)),
        };
        let kind = if other_method {
            ErrorKind::MethodNotSupported
        } else {
            ErrorKind::InvalidDid
        };
        Error {
            kind,
            detail: error.to_string(),
            ion_code: Some(error.code()),
        }
    }
}
