//! The records of an archive. They are stored with `postcard`, so the order of fields and variants
//! is the format.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sidelight_ledger::{Block, Evidence, Header, HeaderChain, Inclusion, Parent, ScriptOutput};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Network};

/// Format 2 added the records after [`Record::End`].
pub(crate) const FORMAT: u32 = 2;
/// The most bytes of parents that go with one block. Any further anchor of it stays unproven.
pub(crate) const MAX_PARENT_BYTES: usize = 8 << 20;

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
    /// It comes first in a part of an archive, and gives the height of the next block.
    From(Height),
    /// The parents of the next block's transactions, other than those that carry the prefix.
    Parents(Vec<Bytes>),
    /// In a part of an archive: a lock from before its first block, which an anchor of it uses.
    EarlierLock(Height, Inclusion),
}

impl Record {
    /// The summary in a [`Record::Block`], with the parents that came before it.
    pub fn into_block(self, parents: Vec<Bytes>) -> Option<Block> {
        let Record::Block {
            header,
            coinbase_value,
            transactions,
            marked,
            locks,
            outputs,
        } = self
        else {
            return None;
        };
        Some(Block {
            header: Header(header[..].try_into().ok()?),
            coinbase_value,
            transactions,
            marked,
            script_outputs: outputs,
            locks,
            parents: parents
                .iter()
                .filter_map(|raw| Parent::parse(raw))
                .collect(),
        })
    }
}

/// Checks a block's header and its Merkle paths. The error completes a sentence about the block.
pub(crate) fn check_block(
    headers: &mut HeaderChain,
    height: Height,
    block: &Block,
) -> Result<(), &'static str> {
    headers.push(height, block.header)?;
    let mut inclusions = block
        .marked
        .iter()
        .map(|marked| &marked.inclusion)
        .chain(&block.locks);
    // An anchor or a lock takes more than 64 bytes, so an inner node of the tree cannot pose as
    // one.
    let is_sound = (1..999_999).contains(&block.transactions)
        && block
            .marked
            .is_sorted_by(|a, b| a.inclusion.index < b.inclusion.index)
        && inclusions.all(|inclusion| {
            inclusion.index < block.transactions && inclusion.leads_to(&block.header)
        });
    if is_sound {
        Ok(())
    } else {
        Err("has a transaction whose Merkle path does not lead to its header")
    }
}
