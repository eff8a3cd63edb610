//! Why discovery fails, and why one member does not count.

use std::fmt;
use std::path::{Path, PathBuf};

use crate::Domain;

/// What ends discovery, resolution or signing. The text may hold a stranger's.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the list of the consortium {0} is unavailable: {1}")]
    Unavailable(Domain, String),
    #[error("the list of the consortium {0} is invalid: {1}")]
    Invalid(Domain, String),
    #[error("the consortium {0} is on another network: {1}")]
    OtherNetwork(Domain, String),
    #[error("the list of the consortium {0} does not follow from the trusted one: {1}")]
    History(Domain, String),
    #[error("too few members endorse the consortium {0}: {1}")]
    Unendorsed(Domain, Shortfall),
    #[error("too few members agree: {0}")]
    NoAgreement(Shortfall),
    #[error("the members contradict each other: {0}")]
    Split(String),
    #[error("{path}: {1}", path = .0.display())]
    File(PathBuf, String),
    #[error("{0}")]
    Refused(String),
}

impl Error {
    pub(crate) fn file(path: &Path, cause: impl fmt::Display) -> Error {
        Error::File(path.to_owned(), cause.to_string())
    }
}

/// Why one member does not count.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("its file is unavailable: {0}")]
    Down(String),
    #[error("its file is invalid: {0}")]
    InvalidFile(String),
    #[error("none of its endpoints resolves its DID: {0}")]
    EndpointsUnavailable(String),
    #[error("it has not signed {0}")]
    NoSignature(&'static str),
    #[error("its signature on {0} does not verify")]
    InvalidSignature(&'static str),
    #[error("its DID does not have the listed key: {0}")]
    WrongKey(String),
    #[error("its domain is not linked to its DID: {0}")]
    Unlinked(String),
    #[error("it mirrors another version of the list")]
    Inconsistent,
    #[error("it has the same {0} as {1}, and counts once")]
    Duplicate(&'static str, String),
}

impl Fault {
    /// A stable name, for programs.
    pub fn code(&self) -> &'static str {
        match self {
            Fault::Down(_) => "down",
            Fault::InvalidFile(_) => "invalid_file",
            Fault::EndpointsUnavailable(_) => "endpoints_unavailable",
            Fault::NoSignature(_) => "no_signature",
            Fault::InvalidSignature(_) => "invalid_signature",
            Fault::WrongKey(_) => "wrong_key",
            Fault::Unlinked(_) => "unlinked",
            Fault::Inconsistent => "inconsistent",
            Fault::Duplicate(..) => "duplicate",
        }
    }
}

/// Too few members, and what is wrong with each of the others.
#[derive(Clone, Debug)]
pub struct Shortfall {
    pub counted: usize,
    pub needed: usize,
    pub others: Vec<(Domain, String)>,
}

impl fmt::Display for Shortfall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} of the {} needed", self.counted, self.needed)?;
        for (domain, cause) in &self.others {
            write!(f, "; {domain}: {cause}")?;
        }
        Ok(())
    }
}
