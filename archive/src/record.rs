//! The records of an archive. They are stored with `postcard`, so the order of fields and variants
//! is the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sidelight_ledger::{Evidence, Inclusion, ScriptOutput};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Network};

pub(crate) const FORMAT: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Head {
    pub network: Network,
    pub tip: Option<(Height, LedgerHash)>,
    /// Blocks from here on list every output that could be a lock, so that the node can go on from
    /// the tip.
    pub locks_from: Height,
}

/// After the head come the blocks in order, each followed by the files and batches of its anchors.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Record {
    Block {
        header: Bytes,
        coinbase_value: u64,
        transactions: u32,
        marked: Vec<Evidence>,
        /// The locks that some anchor has in force.
        locks: Vec<Inclusion>,
        /// Outputs that could be locks, as the archive's maker states them.
        outputs: Vec<ScriptOutput>,
    },
    /// An IPFS block, before the first batch that uses it.
    FileBlock {
        multihash: Vec<u8>,
        bytes: Bytes,
    },
    /// An anchor that was tried, and the blocks obtained for it.
    Batch {
        number: AnchorNumber,
        multihashes: Vec<Vec<u8>>,
    },
    End,
}
