//! Whether an index is current, and why not. Every answer, check and command takes that from here.

use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidelight_base::now;
use sidelight_protocol::Height;

/// Why answers may be out of date. The codes are a promise to clients, and `docs/resolution.md`
/// lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StaleReason {
    /// The index has never been current.
    FirstSync,
    /// The Bitcoin node does not answer, or no peer does.
    LedgerUnreachable,
    /// The Bitcoin node lacks blocks itself, or the peers may.
    LedgerBehind,
    /// The scan met an error that it cannot get past.
    ScanFailed,
    /// Commits fail, as on a full disk.
    StoreUnwritable,
    /// Files are wanted, and no IPFS source serves any.
    NoFileSource,
    /// No sidelight node is running on the data folder.
    NodeStopped,
    /// A sidelight node holds the data folder, and has written no recent report.
    NodeSilent,
    /// The nodes that it follows differ on something that none of them can prove.
    NodesDisagree,
    /// The node is current, but an anchor that names this DID waits for a parent transaction.
    ParentMissing,
    /// The index was current before, and is behind now. It also stands for a code that a newer
    /// sidelight wrote.
    #[serde(other)]
    CatchingUp,
}

impl StaleReason {
    /// The name that clients see.
    pub fn code(self) -> &'static str {
        match self {
            StaleReason::FirstSync => "first_sync",
            StaleReason::LedgerUnreachable => "ledger_unreachable",
            StaleReason::LedgerBehind => "ledger_behind",
            StaleReason::ScanFailed => "scan_failed",
            StaleReason::StoreUnwritable => "store_unwritable",
            StaleReason::NoFileSource => "no_file_source",
            StaleReason::NodeStopped => "node_stopped",
            StaleReason::NodeSilent => "node_silent",
            StaleReason::NodesDisagree => "nodes_disagree",
            StaleReason::ParentMissing => "parent_missing",
            StaleReason::CatchingUp => "catching_up",
        }
    }
}

/// The index may lack operations that the ledger has.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stale {
    pub reason: StaleReason,
    pub message: String,
    /// When the index was last current, in Unix milliseconds, if it ever was.
    pub last_current: Option<u64>,
}

impl Stale {
    /// Whether this has lasted for `limit`. After the clock is put back, it may have.
    pub fn exceeds(&self, limit: Duration) -> bool {
        // Anyone can make an anchor that names any DID, and waits for good.
        if self.reason == StaleReason::ParentMissing {
            return false;
        }
        let age = self.last_current.and_then(|then| now().checked_sub(then));
        age.is_none_or(|age| Duration::from_millis(age) >= limit)
    }
}

impl fmt::Display for Stale {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.message, self.reason.code())
    }
}

/// Which state of the index an answer comes from, and whether that is current.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Freshness {
    /// The last block scanned, or 0 before the first.
    pub height: Height,
    /// The last event in the feed.
    pub seq: u64,
    /// Absent while the node is current.
    pub stale: Option<Stale>,
}
