//! The connected peers, and the chain that they make best.
//!
//! A header proves work, and not that its block can be had. So the best chain is the heaviest that
//! a connected peer stands for, and a peer that fails to deliver is dropped. Before a rival branch
//! may unwind blocks that have been scanned, its peer must deliver enough of it to outweigh them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use sidelight_protocol::{Height, LedgerHash, Preset};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::addresses::AddressBook;
use super::chain::{BlockId, Chain};
use super::params::Checkpoint;
use super::peer::Peer;
use crate::block::TxFilter;
use crate::{Block, Error};

/// Outside mainnet, headers that no connected peer stands for are kept for this long.
const ORPHANED_FOR: Duration = Duration::from_secs(15);

pub(super) type PeerId = u64;

/// Gives the last block that the scan has committed.
pub type ScannedTip = Arc<dyn Fn() -> Option<(Height, LedgerHash)> + Send + Sync>;

/// One caller's wait for a block.
#[derive(Debug)]
pub(super) struct Request {
    pub filter: TxFilter,
    pub reply: oneshot::Sender<Result<Block, Error>>,
}

pub(super) struct State {
    pub preset: Preset,
    /// The network's first block. No block before it is needed.
    pub first_block: Height,
    pub checkpoint: Checkpoint,
    pub chain: Chain,
    pub scanned_tip: ScannedTip,
    /// The chain has not changed up to here since the scan was last on it.
    pub last_fork: Height,
    /// The highest of the chain's blocks that the scan has been given. It may not have committed
    /// it.
    pub handed: Height,
    /// Since when the chain has had headers that no connected peer stands for.
    pub orphaned_since: Option<Instant>,
    pub peers: BTreeMap<PeerId, Peer>,
    pub addresses: AddressBook,
    /// Connections that have not finished their handshake.
    pub dialling: usize,
    /// Since when there has been a live peer.
    pub live_since: Option<Instant>,
    /// The blocks that the scan waits for, the lowest first.
    pub requests: BTreeMap<BlockId, Vec<Request>>,
    pub bytes_received: u64,
    /// Told when the best chain may have changed.
    pub changed: Arc<Notify>,
}

impl State {
    /// Up to here the chain's blocks have been scanned, or are not needed.
    pub fn scanned_height(&self) -> io::Result<Height> {
        let scanned = match (self.scanned_tip)() {
            Some(tip) if self.chain.contains(tip)? => tip.0,
            Some(_) => self.last_fork,
            None => Height(0),
        };
        let (base, tip) = (self.chain.base().0, self.chain.tip().0);
        Ok(scanned.max(self.first_block.minus(1)).clamp(base, tip))
    }

    /// Up to here the chain has been scanned, or a peer stands ready to deliver it.
    pub fn available_height(&self) -> io::Result<Height> {
        let scanned = self.scanned_height()?;
        let servers = self
            .peers
            .values()
            .filter(|peer| peer.serves(scanned.plus(1)));
        Ok(servers.map(|peer| peer.height).max().unwrap_or(scanned))
    }

    /// The height up to which this peer must deliver its branch for us to follow it. Nothing if the
    /// branch has no more work than the chain.
    pub fn height_to_prove(&self, peer: &Peer) -> io::Result<Option<Height>> {
        let Some(branch) = peer.branch.as_ref().filter(|_| peer.is_usable()) else {
            return Ok(None);
        };
        if branch
            .outweighs_at(&self.chain, self.available_height()?)?
            .is_none()
        {
            return Ok(None);
        }
        let scanned = self.scanned_height()?;
        if branch.fork.0 >= scanned || scanned < self.first_block {
            return Ok(Some(branch.fork.0));
        }
        branch.outweighs_at(&self.chain, scanned)
    }

    /// Follows a peer's branch in place of the chain, for as long as one has earned that.
    pub fn choose_chain(&mut self) -> io::Result<()> {
        let ids: Vec<PeerId> = self.peers.keys().copied().collect();
        for id in ids {
            let peer = &self.peers[&id];
            let goal = self.height_to_prove(peer)?;
            if let (Some(goal), Some(branch)) = (goal, &peer.branch)
                && branch.delivered >= goal
                && (branch.fork.0 >= self.chain.tip().0
                    || peer.keeps(self.first_block.max(branch.fork.0.plus(1))))
            {
                self.adopt_branch(id)?;
            }
        }
        self.changed.notify_one();
        Ok(())
    }

    fn adopt_branch(&mut self, id: PeerId) -> io::Result<()> {
        let Some(branch) = self.peers.get_mut(&id).and_then(|peer| peer.branch.take()) else {
            return Ok(());
        };
        let fork = branch.fork.0;
        if fork < self.chain.tip().0 {
            self.last_fork = self.scanned_height()?.min(fork);
            self.handed = self.handed.min(fork);
            self.fail_requests_above(fork);
            // What the others have is now relative to another chain, so they are asked anew.
            for (_, other) in self.peers.iter_mut().filter(|(other, _)| **other != id) {
                other.height = other.height.min(fork);
                other.branch = None;
                other.has_news = true;
            }
        }
        self.chain.replace_above(branch.fork, &branch.headers)?;
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.height = self.chain.tip().0;
        }
        Ok(())
    }

    pub fn fail_request(&mut self, block: BlockId, error: impl Fn(&State) -> Error) {
        for request in self.requests.remove(&block).unwrap_or_default() {
            _ = request.reply.send(Err(error(self)));
        }
    }

    /// The chain is about to change above this height.
    fn fail_requests_above(&mut self, fork: Height) {
        let stale: Vec<BlockId> = self
            .requests
            .keys()
            .filter(|block| block.0 > fork)
            .copied()
            .collect();
        for block in stale {
            self.fail_request(block, |_| Error::ChainChanged(block.0));
        }
    }

    pub fn no_peer_serves(&self, height: Height) -> Error {
        let is_pruned = self
            .peers
            .values()
            .any(|peer| height <= peer.height && !peer.keeps(height));
        let cause = match self.addresses.faults().pop() {
            _ if is_pruned => "a pruned one keeps only the last 288 blocks".to_owned(),
            Some((address, fault)) => format!("{address}: {fault}"),
            None => "none that is connected has it".to_owned(),
        };
        Error::NoPeerServes { height, cause }
    }

    /// Drops the headers that no connected peer has stood for lately, or `at_once`. Outside mainnet
    /// anyone can make up a long chain, which must not keep the node stale for good.
    pub fn forget_cheap_headers(&mut self, at_once: bool) -> io::Result<()> {
        let peers = self.peers.values().filter(|peer| peer.is_usable());
        let heights = peers.map(|peer| peer.height);
        let kept = heights.fold(self.scanned_height()?.max(self.handed), Height::max);
        let has_peer = self.peers.values().any(Peer::is_live);
        if self.preset == Preset::Mainnet || kept >= self.chain.tip().0 || !has_peer {
            self.orphaned_since = None;
            return Ok(());
        }
        let since = *self.orphaned_since.get_or_insert_with(Instant::now);
        if (at_once || since.elapsed() > ORPHANED_FOR)
            && let Some(hash) = self.chain.hash(kept)?
        {
            self.fail_requests_above(kept);
            self.chain.replace_above((kept, hash), &[])?;
            self.changed.notify_one();
        }
        Ok(())
    }
}
