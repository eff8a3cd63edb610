//! What stops one of the loops.

use sidelight_index::StaleReason;
use sidelight_protocol::Height;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Ledger(#[from] sidelight_ledger::Error),
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error(
        "the source of blocks is at block {node}, behind this index at {tip}; waiting for it to catch up"
    )]
    NodeBehind { node: Height, tip: Height },
    #[error("block {0} is not what it should be: {1}")]
    BadBlock(Height, &'static str),
}

impl Error {
    /// Whether it is a step of any sync, and no fault.
    pub(crate) fn is_ordinary(&self) -> bool {
        use sidelight_ledger::Error::{ChainChanged, Comparing, TakingHeaders};
        matches!(
            self,
            Error::Ledger(TakingHeaders(_) | ChainChanged(_) | Comparing(_))
        )
    }

    /// What it means for answers when this stops the scan. Nothing if it is ordinary.
    pub(crate) fn stale_reason(&self) -> Option<StaleReason> {
        use sidelight_ledger::Error::{NoPeerServes, Syncing, SyncingAndPruning};
        Some(match self {
            _ if self.is_ordinary() => return None,
            Error::NodeBehind { .. }
            | Error::Ledger(NoPeerServes { .. } | Syncing { .. } | SyncingAndPruning { .. }) => {
                StaleReason::LedgerBehind
            }
            Error::Ledger(error) if error.is_outage() && !error.is_about_one_method() => {
                StaleReason::LedgerUnreachable
            }
            _ => StaleReason::ScanFailed,
        })
    }

    /// Whether the scan should wait, and ask its source again.
    pub(crate) fn can_pass(&self) -> bool {
        !matches!(
            self,
            Error::Ledger(sidelight_ledger::Error::WrongChain { .. }) | Error::Index(_)
        )
    }
}
