//! The values in the tables. They are stored with `postcard`, so the order of fields and variants
//! is the format.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sidelight_protocol::fee::BlockFees;
use sidelight_protocol::files::{BatchReader, Terms};
use sidelight_protocol::{
    AnchorNumber, AnchorString, Height, LedgerHash, Lock, Network, Outcome, Reason, Stamp, State,
    Suffix, Verdict, Writer, sha256,
};

use crate::{Error, Result};

pub(crate) fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(400))
        .expect("rows hold nothing that cannot be serialized")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|error| {
        Error::Damaged(format!(
            "{} is unreadable ({error})",
            std::any::type_name::<T>()
        ))
    })
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub hash: LedgerHash,
    pub header: Vec<u8>,
    /// Ledger time: the greatest header time so far.
    pub time: u32,
    pub coinbase_value: u64,
    pub transactions: u32,
    pub normalized_fee: f64,
}

impl Block {
    pub fn fees(&self, height: Height) -> BlockFees {
        let fees = sidelight_protocol::fee::block_fees(height, self.coinbase_value);
        BlockFees {
            fees,
            transactions: self.transactions,
            normalized: self.normalized_fee,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    pub stamp: Stamp,
    pub txid: LedgerHash,
    /// The anchor string, without the prefix.
    pub text: String,
    pub writer: Writer,
    pub fee: u64,
    /// Rounded down.
    pub normalized_fee: u64,
    /// The writer's locks in force, if the count needs one. With these here, a file may come years
    /// late.
    pub locks: Vec<Lock>,
    pub verdict: Verdict,
}

impl Anchor {
    pub fn number(&self) -> AnchorNumber {
        self.stamp.number
    }

    /// A reader for its files, which holds them to what the ledger says of this anchor.
    pub fn batch_reader(&self, network: &Network) -> Box<BatchReader> {
        // A malformed anchor is never selected, so never read; were it, its empty URI would make it
        // invalid.
        let parsed = AnchorString::parse(&self.text).unwrap_or(AnchorString { count: 0, uri: "" });
        let terms = Terms {
            writer: self.writer,
            lock_duration: network.lock_duration,
            locks: self.locks.clone(),
        };
        BatchReader::new(parsed, Some(terms))
    }

    /// Whether its files have been tried.
    pub fn was_read(&self) -> bool {
        self.verdict.outcome() != Outcome::Skipped
            && !matches!(
                self.verdict.reason,
                Some(Reason::Unread | Reason::Underpaid { .. })
            )
    }
}

/// A transaction that carries the prefix and is no anchor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ignored {
    pub stamp: Stamp,
    pub txid: LedgerHash,
    pub text: String,
    pub reason: String,
}

/// An output that is large enough to be a value-time lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LockCandidate {
    pub script_hash: [u8; 20],
    pub txid: LedgerHash,
    pub amount: u64,
}

/// The retry schedule of an anchor that lacks a file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pending {
    /// Tries that reached a source.
    pub attempts: u32,
    /// Unix milliseconds.
    pub next_try: u64,
}

/// What an anchor put into other tables.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct BatchKeys {
    pub suffixes: Vec<Suffix>,
    pub multihashes: Vec<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tip {
    pub height: Height,
    pub hash: LedgerHash,
    pub time: u32,
}

/// The progress marker, written with every commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub tip: Option<Tip>,
    /// The sequence number of the last event.
    pub events: u64,
    pub anchors: u64,
    pub pending: u64,
    /// Pending anchors that no try has reached a source for.
    pub untried: u64,
    pub operations: u64,
    pub dids: u64,
    /// Lock candidates are complete from this height on.
    pub locks_from: Height,
}

/// A state, with the digest of its stored form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredState {
    pub state: State,
    pub digest: [u8; 32],
}

impl StoredState {
    pub fn decode(bytes: &[u8]) -> Result<StoredState> {
        Ok(StoredState {
            state: decode(bytes)?,
            digest: sha256(bytes),
        })
    }
}

impl From<State> for StoredState {
    fn from(state: State) -> Self {
        StoredState {
            digest: sha256(encode(&state)),
            state,
        }
    }
}
