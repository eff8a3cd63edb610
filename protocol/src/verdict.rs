//! What became of an anchor, and why.

use serde::{Deserialize, Serialize};

use crate::files::FileKind;
use crate::selection::{MAX_BLOCK_ANCHORS, MAX_BLOCK_OPERATIONS};
use crate::{Counts, FREE_OPERATIONS, LockFault, MAX_BATCH_OPERATIONS};

/// Why an anchor yields less than its whole batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Reason {
    #[error("the anchor string is not COUNT.URI with a count from 1 to {MAX_BATCH_OPERATIONS}")]
    Malformed,
    #[error("its writer has an earlier anchor in the same block, and only the first counts")]
    WriterRepeated,
    #[error(
        "anchors that paid more filled the block, which takes {MAX_BLOCK_ANCHORS} anchors and \
         {MAX_BLOCK_OPERATIONS} operations"
    )]
    BlockFull,
    #[error("paid {paid} sat; this block requires {required}")]
    Underpaid { paid: u64, required: u64 },
    #[error(
        "{count} operations need a value-time lock, as more than {FREE_OPERATIONS} do, and {fault}"
    )]
    Unlocked { count: u32, fault: LockFault },
    #[error("its files have not been fetched yet")]
    Unread,
    #[error("the {file} file {uri} cannot be fetched yet")]
    Missing { file: FileKind, uri: String },
    #[error("the {file} file {uri} is invalid: {rule}")]
    Invalid {
        file: FileKind,
        uri: String,
        rule: String,
    },
}

impl Reason {
    /// Every [`Reason::code`].
    pub const CODES: [&str; 8] = [
        "malformed",
        "writer_repeated",
        "block_full",
        "underpaid",
        "lock",
        "unread",
        "file_missing",
        "file_invalid",
    ];

    /// A stable name for programs and counters.
    pub fn code(&self) -> &'static str {
        match self {
            Reason::Malformed => "malformed",
            Reason::WriterRepeated => "writer_repeated",
            Reason::BlockFull => "block_full",
            Reason::Underpaid { .. } => "underpaid",
            Reason::Unlocked { .. } => "lock",
            Reason::Unread => "unread",
            Reason::Missing { .. } => "file_missing",
            Reason::Invalid { .. } => "file_invalid",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// Every file is valid, and every operation is stored.
    Indexed,
    /// A file is still to come.
    Pending,
    /// The core files count, and a later file is invalid.
    Partial,
    /// Selected, but it yields nothing.
    Rejected,
    /// Not selected in its block.
    Skipped,
}

impl Outcome {
    pub const ALL: [Outcome; 5] = [
        Outcome::Indexed,
        Outcome::Pending,
        Outcome::Partial,
        Outcome::Rejected,
        Outcome::Skipped,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Outcome::Indexed => "indexed",
            Outcome::Pending => "pending",
            Outcome::Partial => "partial",
            Outcome::Rejected => "rejected",
            Outcome::Skipped => "skipped",
        }
    }
}

/// All that the rules say of an anchor, given the files obtained so far.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Verdict {
    pub reason: Option<Reason>,
    /// The operations that ION would store.
    pub counts: Counts,
}

impl Verdict {
    pub fn outcome(&self) -> Outcome {
        match &self.reason {
            None => Outcome::Indexed,
            Some(Reason::Malformed | Reason::WriterRepeated | Reason::BlockFull) => {
                Outcome::Skipped
            }
            Some(Reason::Unread | Reason::Missing { .. }) => Outcome::Pending,
            Some(Reason::Invalid { file, .. }) if !file.is_core() => Outcome::Partial,
            Some(Reason::Underpaid { .. } | Reason::Unlocked { .. } | Reason::Invalid { .. }) => {
                Outcome::Rejected
            }
        }
    }

    pub fn selected(&self) -> bool {
        self.outcome() != Outcome::Skipped
    }
}

impl From<Reason> for Verdict {
    fn from(reason: Reason) -> Self {
        Verdict {
            reason: Some(reason),
            counts: Counts::default(),
        }
    }
}
