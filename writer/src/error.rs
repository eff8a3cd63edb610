use std::path::PathBuf;

use sidelight_protocol::{LedgerHash, Refusal};

/// Why a request was not taken, or why the writer cannot go on for now.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The request breaks a rule, so sending it again will not help.
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the queue holds its limit of {0} operations; try again after the next batch")]
    QueueFull(usize),
    #[error("the key file {} cannot be used: {cause}", path.display())]
    KeyFile { path: PathBuf, cause: String },
    #[error("the writer's queue failed: {0}")]
    Store(String),
    #[error("the writer's queue is in format {0}, from a newer sidelight, and is left untouched")]
    NewerFormat(String),
    #[error(
        "the writer lacks funds: send at least {lacks} sat to {address}, and wait for one \
         confirmation"
    )]
    NoFunds { lacks: u64, address: String },
    #[error(
        "the key's coins are in a transaction that waits for a block; wait for that, or send at \
         least {lacks} sat to {address}"
    )]
    CoinsBusy { lacks: u64, address: String },
    #[error(
        "that takes more than {0} of the key's coins; join them first, with `sidelight writer \
         withdraw` to the key's own address"
    )]
    TooManyCoins(usize),
    #[error(
        "a lock or a withdrawal spends a coin of the anchor {0}, so the writer waits until that is \
         mined"
    )]
    CoinTaken(LedgerHash),
    #[error("the transaction needs a fee of {needed} sat, and writer.max_fee is {limit}")]
    OverMaxFee { needed: u64, limit: u64 },
    #[error(
        "the next anchor needs {needed} sat, and only {left} of writer.daily_budget is left for now"
    )]
    OverBudget { needed: u64, left: u64 },
    #[error("the batch did not read back from IPFS as it was written: {0}")]
    ReadBack(String),
    /// A lock, a release or a withdrawal cannot be made.
    #[error("{0}")]
    Transfer(String),
    /// The node says why elsewhere, so the loop does not log it.
    #[error("the writer waits until the node is current: {0}")]
    NotCurrent(String),
    /// It passes by itself, so the loop does not log it.
    #[error("the writer waits for the index to reach Bitcoin Core's tip")]
    Behind,
    #[error(transparent)]
    Ledger(#[from] sidelight_ledger::Error),
    #[error(transparent)]
    Ipfs(#[from] sidelight_cas::KuboError),
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        Error::Store(error.into_string())
    }
}

impl From<postcard::Error> for Error {
    fn from(error: postcard::Error) -> Self {
        Error::Store(format!("a row is unreadable ({error})"))
    }
}
