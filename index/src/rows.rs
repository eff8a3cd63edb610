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
        let name = std::any::type_name::<T>();
        Error::Damaged(format!("{name} is unreadable ({error})"))
    })
}

/// What is kept of a Bitcoin block on the best chain.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub hash: LedgerHash,
    pub header: Vec<u8>,
    /// Ledger time: the greatest header time so far.
    pub time: u32,
    /// The sum of the coinbase's outputs, in satoshis.
    pub coinbase_value: u64,
    /// How many transactions the block has.
    pub transactions: u32,
    /// Sidetree's normalized fee at this height, on which proof of fee rests.
    pub normalized_fee: f64,
}

impl Block {
    /// What this block contributes to the normalized fee of later ones.
    pub fn fees(&self, height: Height) -> BlockFees {
        let fees = sidelight_protocol::fee::block_fees(height, self.coinbase_value);
        BlockFees {
            fees,
            transactions: self.transactions,
            normalized: self.normalized_fee,
        }
    }
}

/// A Bitcoin transaction that announces a batch of operations, with the verdict on that batch.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Anchor {
    pub stamp: Stamp,
    pub txid: LedgerHash,
    /// The anchor string, without the prefix.
    pub text: String,
    pub writer: Writer,
    /// The transaction's fee, in satoshis.
    pub fee: u64,
    /// That of its block, rounded down.
    pub normalized_fee: u64,
    /// The writer's locks in force, if the count needs one. With these here, a file may come years
    /// late.
    pub locks: Vec<Lock>,
    pub verdict: Verdict,
}

impl Anchor {
    /// Its place in the ledger, and its key in most tables.
    pub fn number(&self) -> AnchorNumber {
        self.stamp.number
    }

    /// What its anchor string says. A malformed one claims no operations, and names no file.
    pub fn claim(&self) -> AnchorString<'_> {
        AnchorString::parse(&self.text).unwrap_or(AnchorString { count: 0, uri: "" })
    }

    /// A reader for its files, which holds them to what the ledger says of this anchor.
    pub fn batch_reader(&self, network: &Network) -> Box<BatchReader> {
        let terms = Terms {
            writer: self.writer,
            lock_duration: network.lock_duration,
            locks: self.locks.clone(),
        };
        BatchReader::new(self.claim(), Some(terms))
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

impl LockCandidate {
    /// A row of the `locks` table is a run of these 60-byte records, and not `postcard`.
    pub(crate) fn pack(&self) -> Vec<u8> {
        let amount = self.amount.to_be_bytes();
        [&self.script_hash[..], &self.txid.0, &amount].concat()
    }

    pub(crate) fn unpack(packed: &[u8; 60]) -> LockCandidate {
        LockCandidate {
            script_hash: std::array::from_fn(|at| packed[at]),
            txid: LedgerHash(std::array::from_fn(|at| packed[20 + at])),
            amount: u64::from_be_bytes(std::array::from_fn(|at| packed[52 + at])),
        }
    }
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

/// The last block in the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tip {
    pub height: Height,
    pub hash: LedgerHash,
    /// Ledger time, as in [`Block::time`].
    pub time: u32,
}

impl Tip {
    pub(crate) fn at(height: Height, block: &Block) -> Tip {
        Tip {
            height,
            hash: block.hash,
            time: block.time,
        }
    }
}

/// How far the index has come, and how much it holds. Every commit writes it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub tip: Option<Tip>,
    /// The sequence number of the last event.
    pub events: u64,
    pub anchors: u64,
    /// Anchors that still lack a file or a parent transaction.
    pub pending: u64,
    /// Pending anchors that no try has reached a source for.
    pub untried: u64,
    pub operations: u64,
    /// DIDs that have a state.
    pub dids: u64,
    /// Lock candidates are complete from this height on.
    pub locks_from: Height,
}

/// A stored state without its document, and the bytes of that.
pub(crate) fn split_state(row: &[u8]) -> Result<(State, &[u8])> {
    let (fields, document) = postcard::take_from_bytes(row)
        .map_err(|error| Error::Damaged(format!("a state is unreadable ({error})")))?;
    let (created, recovered, updated, amended, did_type, recovery_commitment, update_commitment) =
        fields;
    let head = State {
        created,
        recovered,
        updated,
        amended,
        did_type,
        recovery_commitment,
        update_commitment,
        document: Default::default(),
    };
    Ok((head, document))
}

/// A state, with the digest of its stored form.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredState {
    pub state: State,
    pub digest: [u8; 32],
}

impl StoredState {
    /// Reads what [`crate::View::state_bytes`] gives.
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
