//! Why an answer may be out of date.

use std::fmt;
use std::time::{Duration, SystemTime};

/// The node is not current, so a DID may have been updated or deactivated without its knowing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stale {
    /// The reason for programs, such as `ledger_unreachable`. Codes stay, and later releases may
    /// add more.
    pub code: &'static str,
    /// The reason for people.
    pub message: String,
    /// When the node was last current, if it ever was.
    pub last_current: Option<SystemTime>,
}

impl Stale {
    pub(crate) fn of(stale: sidelight_index::Stale) -> Stale {
        let last_current = stale
            .last_current
            .map(|at| SystemTime::UNIX_EPOCH + Duration::from_millis(at));
        Stale {
            code: stale.reason.code(),
            message: stale.message,
            last_current,
        }
    }
}

impl fmt::Display for Stale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}
