//! The peers as a [`BlockSource`].

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use sidelight_base::lock;
use sidelight_protocol::{Height, LedgerHash, Network, Preset};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;

use super::addresses::AddressBook;
use super::chain::Chain;
use super::dial::HostPort;
use super::electrum::Electrum;
use super::electrum_session::ElectrumServer;
use super::params::Checkpoint;
use super::pool::{PeersSettings, Pool, REMEMBERED_FILE, START_GRACE, TICK};
use super::state::{Request, ScannedTip, State};
use crate::block::TxFilter;
use crate::header::Header;
use crate::{BestChain, Block, BlockSource, Connections, Error, Inclusion, Parent, PeerInfo};

/// The blocks that the scan may wait for at once. Their summaries are small, and a wide window lets
/// the other peers go on while one stalls.
const BLOCKS_AT_ONCE: usize = 128;

/// Bitcoin's peer-to-peer network. It does nothing unless [`BlockSource::run`] is running.
pub struct Peers {
    state: Arc<Mutex<State>>,
    changed: Arc<Notify>,
    pool: Pool,
    electrum: Electrum,
}

impl Peers {
    /// `folder` takes the file of headers and the remembered peers. `scanned` gives the headers of
    /// the blocks that the index holds, in order, which are taken as they are.
    pub fn new(
        settings: PeersSettings,
        network: &Network,
        folder: PathBuf,
        scanned: impl Iterator<Item = Header>,
        scanned_tip: ScannedTip,
    ) -> io::Result<Peers> {
        let first_block = network.genesis_height.max(Height(1));
        let checkpoint = Checkpoint::before(network.preset, first_block);
        // Block 0 is no header of the chain, but its base.
        let mut scanned = scanned
            .skip(usize::from(network.genesis_height == Height(0)))
            .peekable();
        let base = match scanned.peek() {
            Some(first) => (first_block.minus(1), first.parent()),
            None => (checkpoint.height, checkpoint.hash.unwrap_or_default()),
        };
        let mut chain = Chain::new(&folder, base)?;
        while scanned.peek().is_some() {
            let headers: Vec<Header> = scanned.by_ref().take(10_000).collect();
            chain.replace_above(chain.tip(), &headers)?;
        }
        let mut addresses = AddressBook::new(&settings.peers);
        addresses.load(&folder.join(REMEMBERED_FILE));
        let changed = Arc::new(Notify::new());
        let state = State {
            preset: network.preset,
            first_block,
            checkpoint,
            last_fork: base.0,
            handed: Height(0),
            orphaned_since: None,
            chain,
            scanned_tip,
            peers: BTreeMap::new(),
            addresses,
            dialling: 0,
            live_since: None,
            requests: BTreeMap::new(),
            bytes_received: 0,
            changed: changed.clone(),
        };
        let state = Arc::new(Mutex::new(state));
        Ok(Peers {
            state: state.clone(),
            changed,
            electrum: Electrum::new(&settings.electrum, settings.proxy.clone()),
            pool: Pool {
                state,
                settings,
                folder,
                started: Instant::now(),
            },
        })
    }

    /// Each Electrum server, with its software or why it does not answer.
    pub async fn probe_electrum(&self) -> Vec<(ElectrumServer, Result<String, String>)> {
        self.electrum.probe().await
    }

    /// Why each of a few peers is not connected.
    pub fn faults(&self) -> Vec<(HostPort, String)> {
        lock(&self.state).addresses.faults()
    }

    /// Whether every configured peer is connected and pruned, so that waiting would bring no old
    /// block.
    fn are_all_pruned(&self) -> bool {
        let pruned = lock(&self.state)
            .peers
            .values()
            .filter(|peer| peer.is_pruned)
            .count();
        pruned > 0 && pruned == self.pool.settings.peers.len()
    }

    async fn block(
        &self,
        height: Height,
        hash: LedgerHash,
        filter: TxFilter,
    ) -> Result<Block, Error> {
        let (reply, answer) = oneshot::channel();
        {
            let mut state = lock(&self.state);
            if !state
                .chain
                .contains((height, hash))
                .map_err(Error::HeaderFile)?
            {
                return Err(Error::ChainChanged(height));
            }
            state
                .requests
                .entry((height, hash))
                .or_default()
                .push(Request { filter, reply });
            state.request_blocks();
        }
        answer.await.unwrap_or(Err(Error::ChainChanged(height)))
    }
}

#[async_trait]
impl BlockSource for Peers {
    async fn run(&self) -> Infallible {
        self.pool.run().await
    }

    async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Every header has been checked against the preset already.
    async fn connect(&self, _: Preset) -> Result<(), Error> {
        Ok(())
    }

    async fn best_chain(&self) -> Result<BestChain, Error> {
        while !lock(&self.state).is_ready() && self.pool.started.elapsed() < START_GRACE {
            _ = tokio::time::timeout(TICK, self.changed.notified()).await;
        }
        lock(&self.state).best_chain()
    }

    async fn hash_at(&self, height: Height) -> Result<LedgerHash, Error> {
        let hash = lock(&self.state)
            .chain
            .hash(height)
            .map_err(Error::HeaderFile)?;
        hash.ok_or(Error::ChainChanged(height))
    }

    async fn hashes(&self, first: Height, last: Height) -> Result<Vec<LedgerHash>, Error> {
        let state = lock(&self.state);
        let hash = |height| {
            state
                .chain
                .hash(height)
                .map_err(Error::HeaderFile)?
                .ok_or(Error::ChainChanged(height))
        };
        (first.0..=last.0).map(Height).map(hash).collect()
    }

    fn blocks_at_once(&self) -> usize {
        BLOCKS_AT_ONCE
    }

    async fn summary(
        &self,
        height: Height,
        hash: LedgerHash,
        prefix: &str,
    ) -> Result<Block, Error> {
        self.block(height, hash, TxFilter::Prefix(prefix.to_owned()))
            .await
    }

    fn knows_spent_outputs(&self) -> bool {
        false
    }

    async fn transactions(&self, txids: &[LedgerHash], found: &mut Vec<Parent>) {
        self.electrum.transactions(txids, found).await;
    }

    async fn inclusion(
        &self,
        height: Height,
        hash: LedgerHash,
        txid: LedgerHash,
    ) -> Result<Option<Inclusion>, Error> {
        match self.block(height, hash, TxFilter::Txid(txid)).await {
            Ok(mut block) => Ok(block.marked.pop().map(|found| found.inclusion)),
            Err(Error::NoPeerServes { .. }) if self.are_all_pruned() => Err(Error::Pruned(height)),
            Err(error) => Err(error),
        }
    }

    /// Peers do not tell.
    async fn invalid_branches(&self, _: Height) -> Result<Vec<(Height, LedgerHash)>, Error> {
        Ok(Vec::new())
    }

    async fn peer_count(&self) -> Result<u32, Error> {
        Ok(lock(&self.state).peers.len() as u32)
    }

    fn connections(&self) -> Option<Connections> {
        let state = lock(&self.state);
        let peers = state
            .peers
            .values()
            .filter(|peer| peer.is_usable())
            .map(|peer| PeerInfo {
                address: peer.address.to_string(),
                user_agent: peer.user_agent.clone(),
                height: peer.has_synced.then(|| peer.best_height()),
                is_pruned: peer.is_pruned,
            });
        Some(Connections {
            peers: peers.collect(),
            bytes_received: state.bytes_received,
        })
    }
}
