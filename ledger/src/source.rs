//! What the scan needs of any source of blocks.

use std::convert::Infallible;

use async_trait::async_trait;
use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::{Block, Error, Inclusion, Parent};

/// The end of a source's best chain.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BestChain {
    pub height: Height,
    pub hash: LedgerHash,
    /// The height of the best header, which is greater while blocks are being downloaded.
    pub headers: Height,
    /// The source is still on its own first sync, so its chain is not worth scanning yet.
    pub is_syncing: bool,
    /// It deletes old blocks by itself.
    pub is_pruning: bool,
    /// Why the network may have a better chain than this.
    pub doubt: Option<String>,
    /// The source has more to check once the index has reached this tip, so that alone is not being
    /// synced.
    pub is_provisional: bool,
}

impl BestChain {
    /// Fails while the source is on its own first sync. `scanned` is the index's last block.
    pub fn require_synced(&self, scanned: Option<Height>) -> Result<(), Error> {
        /// Core never prunes this many of its latest blocks.
        const ALWAYS_KEPT: u32 = 288;
        let (height, headers) = (self.height, self.headers);
        let needs_old_blocks = scanned.is_none_or(|scanned| scanned.plus(ALWAYS_KEPT) < headers);
        match (self.is_syncing, self.is_pruning && needs_old_blocks) {
            (false, _) => Ok(()),
            (true, false) => Err(Error::Syncing { height, headers }),
            (true, true) => Err(Error::SyncingAndPruning { height, headers }),
        }
    }
}

/// Consecutive summaries that came together.
#[derive(Clone, Debug)]
pub struct History {
    pub blocks: Vec<Block>,
    /// Only the blocks from here on list every output that could be a lock.
    pub locks_from: Height,
}

/// The peers of a source that is the peer-to-peer network.
#[derive(Clone, Debug)]
pub struct Connections {
    pub peers: Vec<PeerInfo>,
    /// From all peers, since the start.
    pub bytes_received: u64,
}

#[derive(Clone, Debug)]
pub struct PeerInfo {
    pub address: String,
    pub user_agent: String,
    /// That of its best header, once it has sent them all.
    pub height: Option<Height>,
    pub is_pruned: bool,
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

    /// The best chain's hashes from `first` to `last`, or only the first of them if they are
    /// costly.
    async fn hashes(&self, first: Height, last: Height) -> Result<Vec<LedgerHash>, Error>;

    /// A block, checked against its header. If the source [knows them](Self::knows_spent_outputs),
    /// it has the spent outputs of every transaction that may be an anchor.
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

    /// The source's own work, which must be going on for it to answer.
    async fn run(&self) -> Infallible {
        std::future::pending().await
    }

    /// Ends when the best chain may have changed. It never does for a source that must be polled.
    async fn changed(&self) {
        std::future::pending().await
    }

    /// Many summaries from `first` towards `best` at once, if it has them from someone who has
    /// scanned those blocks. They have their spent outputs, as far as that one knows them.
    async fn history(&self, _first: Height, _best: &BestChain) -> Result<Option<History>, Error> {
        Ok(None)
    }

    /// Adds those parents that it can get of the transaction `spender` to `found`. That is in the
    /// block with this hash.
    async fn parents(
        &self,
        _block: (Height, LedgerHash),
        _spender: &Inclusion,
        txids: &[LedgerHash],
        found: &mut Vec<Parent>,
    ) -> Result<(), Error> {
        self.transactions(txids, found).await;
        Ok(())
    }

    /// How many summaries are worth asking for at once.
    fn blocks_at_once(&self) -> usize {
        16
    }

    /// If not, they are worked out from parent transactions.
    fn knows_spent_outputs(&self) -> bool {
        true
    }

    /// Adds each of the transactions with these ids that it can get to `found`, as it comes. So a
    /// caller that stops waiting keeps those.
    async fn transactions(&self, _txids: &[LedgerHash], _found: &mut Vec<Parent>) {}

    /// Present if it talks to peers itself.
    fn connections(&self) -> Option<Connections> {
        None
    }
}
