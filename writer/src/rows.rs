//! What the queue holds. Rows are stored with `postcard`, so the order of fields and variants is
//! the format.

use serde::{Deserialize, Serialize};
use sidelight_ledger::{Coin, SignedTransaction};
use sidelight_protocol::{Height, Kind, LedgerHash, Operation, Request};

use crate::OperationId;

/// An acknowledged operation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub request: Request,
    pub operation: Operation,
    /// Unix milliseconds.
    pub accepted_at: u64,
    /// The kind of the queued operation that this one went ahead of.
    pub replaced: Option<Kind>,
}

/// A batch on its way to the ledger, until it is six blocks deep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct InFlightBatch {
    /// The numbers of its entries, ascending. An abandoned batch has none.
    pub entries: Vec<u64>,
    /// The lock that its core index file names.
    pub lock_id: Option<String>,
    /// The anchor string, without the prefix.
    pub anchor: String,
    /// Every version spends the first of these, so at most one can confirm.
    pub inputs: Vec<Coin>,
    /// Each is stored before it is sent. The last pays most.
    pub versions: Vec<AnchorVersion>,
}

impl InFlightBatch {
    /// An abandoned batch is neither sent nor raised. It is kept because it may still be mined, and
    /// its fee must then be booked.
    pub fn is_abandoned(&self) -> bool {
        self.entries.is_empty()
    }

    /// Whether the two spend the same first input, so that at most one can confirm. A batch is its
    /// own rival.
    pub fn is_rival_of(&self, other: &InFlightBatch) -> bool {
        self.inputs.first() == other.inputs.first()
    }

    /// The inputs that every version spends.
    pub fn shared_inputs(&self) -> &[Coin] {
        let count = self.versions.first().map_or(0, |first| first.input_count);
        &self.inputs[..count.min(self.inputs.len())]
    }

    /// The highest fee that it may come to pay.
    pub fn fee(&self) -> u64 {
        self.versions.last().map_or(0, |version| version.fee)
    }

    pub fn latest_txid(&self) -> Option<LedgerHash> {
        self.versions.last().map(|version| version.transaction.txid)
    }
}

/// One transaction that anchors a batch: the first, or a replacement with a higher fee.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AnchorVersion {
    pub transaction: SignedTransaction,
    pub fee: u64,
    /// How many of the batch's inputs it spends.
    pub input_count: usize,
    /// The height of the best header when it was signed. No earlier block has passed it over.
    pub signed_at: Height,
}

/// The fee of a batch that is no longer in flight, kept for the daily budget.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Payment {
    pub fee: u64,
    /// Unix milliseconds.
    pub paid_at: u64,
}

/// What became of an operation that left the queue without an anchor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Receipt {
    pub id: OperationId,
    pub kind: Kind,
    /// Unix milliseconds.
    pub accepted_at: u64,
    pub outcome: String,
    pub reason: String,
}
