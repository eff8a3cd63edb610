//! What the scan needs of any source of blocks.

use async_trait::async_trait;
use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::{Block, Error, Inclusion};

/// The end of a source's best chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BestChain {
    pub height: Height,
    pub hash: LedgerHash,
    /// The height of the best header, which is greater while blocks are being downloaded.
    pub headers: Height,
    /// The source is still on its own first sync, so its chain is not worth scanning yet.
    pub is_syncing: bool,
}

/// A best chain, and a summary of each block on it. The chain may change between any two calls.
#[async_trait]
pub trait BlockSource: Send + Sync {
    /// Fails with [`Error::WrongChain`] unless it is on the preset's chain. The scan calls it
    /// first, and again after any failure and before it follows a fork, since the source may have
    /// been replaced.
    async fn connect(&self, preset: Preset) -> Result<(), Error>;

    /// The tip as it is now. The scan polls this.
    async fn best_chain(&self) -> Result<BestChain, Error>;

    /// The hash of the best chain's block at `height`.
    async fn hash_at(&self, height: Height) -> Result<LedgerHash, Error>;

    /// The best chain's hashes from `first` to `last`.
    async fn hashes(&self, first: Height, last: Height) -> Result<Vec<LedgerHash>, Error>;

    /// A block, checked against its header, with the spent outputs of every transaction that may be
    /// an anchor.
    async fn summary(&self, height: Height, hash: LedgerHash, prefix: &str)
    -> Result<Block, Error>;

    /// The transaction `txid` with its Merkle path, if it is in that block. [`Error::Pruned`] means
    /// that the source cannot tell.
    async fn inclusion(
        &self,
        height: Height,
        hash: LedgerHash,
        txid: LedgerHash,
    ) -> Result<Option<Inclusion>, Error>;

    /// For each branch that the source holds invalid, its last block at or below `max_height`. This
    /// tells a chain that was cut short from one that is merely behind.
    async fn invalid_branches(
        &self,
        max_height: Height,
    ) -> Result<Vec<(Height, LedgerHash)>, Error>;

    /// How many other nodes it is connected to.
    async fn peer_count(&self) -> Result<u32, Error>;
}
