//! The connected peers, and the chain that they make best.
//!
//! A header proves work, and not that its block can be had. So the best chain is the heaviest that
//! a connected peer stands for, and a peer that fails to deliver is dropped. Before a rival branch
//! may unwind blocks that have been scanned, its peer must deliver enough of it to outweigh them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use sidelight_base::now;
use sidelight_protocol::{Height, LedgerHash, Preset};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::addresses::AddressBook;
use super::chain::{BlockId, Chain};
use super::params::Checkpoint;
use super::peer::{HeaderSync, Peer};
use crate::block::TxFilter;
use crate::{BestChain, Block, Error};

/// On a public chain, a best header that is older than this means that we may be cut off. Mainnet's
/// longest gaps between blocks have been a little over two hours.
const MAX_TIP_AGE: Duration = Duration::from_secs(3 * 3600);
/// The first peer to answer may be behind, so others that are connecting get this long to answer
/// too.
const SECOND_OPINION: Duration = Duration::from_secs(3);
/// A peer may lack this many blocks, and still be said to have the tip.
const TOLERATED_LAG: u32 = 2;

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
    fn available_height(&self) -> io::Result<Height> {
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

    pub fn fail_request(&mut self, block: BlockId, error: impl Fn() -> Error) {
        for request in self.requests.remove(&block).unwrap_or_default() {
            _ = request.reply.send(Err(error()));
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
            self.fail_request(block, || Error::ChainChanged(block.0));
        }
    }

    /// Drops the headers that no connected peer stands for. Outside mainnet, anyone can make up a long
    /// chain, which must not keep the node stale after its peer has failed to deliver it.
    pub fn forget_cheap_headers(&mut self) -> io::Result<()> {
        let peers = self.peers.values().filter(|peer| peer.is_usable());
        let heights = peers.map(|peer| peer.height);
        let kept = heights.fold(self.scanned_height()?, Height::max);
        if self.preset != Preset::Mainnet
            && kept < self.chain.tip().0
            && let Some(hash) = self.chain.hash(kept)?
        {
            self.fail_requests_above(kept);
            self.chain.replace_above((kept, hash), &[])?;
        }
        Ok(())
    }

    /// Whether enough peers have been heard for [`State::best_chain`] to mean something.
    pub fn is_ready(&mut self) -> bool {
        if !self.peers.values().any(Peer::is_live) {
            self.live_since = None;
            return false;
        }
        let since = *self.live_since.get_or_insert_with(Instant::now);
        if self.dialling == 0 && self.peers.values().all(|peer| peer.has_synced) {
            self.live_since = since.checked_sub(SECOND_OPINION).or(Some(since));
            return true;
        }
        since.elapsed() >= SECOND_OPINION
    }

    pub fn best_chain(&mut self) -> Result<BestChain, Error> {
        if !self.is_ready() {
            return Err(self.why_not_ready());
        }
        let height = self.available_height().map_err(Error::HeaderFile)?;
        let hash = self
            .chain
            .hash(height)
            .map_err(Error::HeaderFile)?
            .unwrap_or_default();
        let mut headers = self.chain.tip().0;
        if headers > height.plus(TOLERATED_LAG)
            && height == self.scanned_height().map_err(Error::HeaderFile)?
        {
            return Err(Error::NoPeerServes(height.plus(1)));
        }
        for peer in self.peers.values() {
            if self
                .height_to_prove(peer)
                .map_err(Error::HeaderFile)?
                .is_some()
            {
                headers = headers.max(peer.best_height());
            }
        }
        Ok(BestChain {
            height,
            hash,
            headers,
            is_syncing: false,
            doubt: self.doubt(height)?,
        })
    }

    /// Why the best chain that we know of may not be the network's.
    fn doubt(&self, height: Height) -> Result<Option<String>, Error> {
        let live = self.peers.values().filter(|peer| peer.is_live());
        let peers_height = live.map(|peer| peer.height).max().unwrap_or_default();
        if peers_height.plus(TOLERATED_LAG) < height {
            return Ok(Some(format!(
                "no peer has our chain beyond block {peers_height}, so none would tell us of a new block"
            )));
        }
        Ok(self.tip_age().map_err(Error::HeaderFile)?.map(|age| {
            format!(
                "the best header is {} hours old, so the peers may be behind or hiding the chain; check this \
                 machine's clock and network",
                age.as_secs() / 3600
            )
        }))
    }

    /// The age of the best header, if that is too great.
    pub fn tip_age(&self) -> io::Result<Option<Duration>> {
        let time = self
            .chain
            .header(self.chain.tip().0)?
            .map_or(0, |header| header.time());
        let age = Duration::from_secs((now() / 1000).saturating_sub(time.into()));
        Ok((self.preset != Preset::Regtest && age > MAX_TIP_AGE).then_some(age))
    }

    fn why_not_ready(&self) -> Error {
        let is_answering =
            |peer: &Peer| peer.height > Height(0) && peer.header_sync != HeaderSync::Done;
        if self.live_since.is_some()
            || self
                .peers
                .values()
                .any(|peer| is_answering(peer) && !peer.has_synced)
        {
            return Error::TakingHeaders(self.chain.tip().0);
        }
        let connected = self.peers.values().map(|peer| {
            let what = if peer.has_synced {
                "has fallen silent"
            } else {
                "has not answered getheaders"
            };
            format!("{} {what}", peer.address)
        });
        let failed = self
            .addresses
            .faults()
            .into_iter()
            .map(|(address, cause)| format!("{address}: {cause}"));
        let reasons: Vec<String> = connected.chain(failed).take(3).collect();
        Error::NoPeer(if reasons.is_empty() {
            "none has been reached yet".to_owned()
        } else {
            reasons.join(", and ")
        })
    }
}
