//! Keeps peers connected, and offers them as a [`BlockSource`].

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use bitcoin::p2p::message::NetworkMessage;
use sidelight_base::{ThrottledLog, lock, task_output};
use sidelight_protocol::{Height, LedgerHash, Network, Preset};
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, sleep};
use url::Url;

use super::addresses::{AddressBook, Origin, Seeds};
use super::chain::Chain;
use super::connection::Connection;
use super::dial::HostPort;
use super::electrum::Electrum;
use super::electrum_session::ElectrumServer;
use super::params::Checkpoint;
use super::peer::{Blame, Fault};
use super::state::{PeerId, Request, ScannedTip, State};
use crate::block::TxFilter;
use crate::header::{Header, bitcoin_network};
use crate::{BestChain, Block, BlockSource, Connections, Error, Inclusion, Parent, PeerInfo};

/// How many found peers are kept connected, and how many of them may be pruned.
const WANTED_PEERS: usize = 8;
const MAX_PRUNED_PEERS: usize = 2;
/// The blocks that the scan may wait for at once. Their summaries are small, and a wide window lets
/// the other peers go on while one stalls.
const BLOCKS_AT_ONCE: usize = 128;
const TICK: Duration = Duration::from_millis(100);
const PING_AFTER: Duration = Duration::from_secs(5);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(40);
const ASK_SEEDS_EVERY: Duration = Duration::from_secs(60);
/// While the best header is old, one found peer is replaced this often.
const ROTATE_EVERY: Duration = Duration::from_secs(60);
const SAVE_EVERY: Duration = Duration::from_secs(5);
/// At the start, the scan waits this long for peers before it says that there are none.
const START_GRACE: Duration = Duration::from_secs(5);
const REMEMBERED_FILE: &str = "peers.txt";

#[derive(Clone)]
pub struct PeersSettings {
    /// If there are any, only these are dialled.
    pub peers: Vec<HostPort>,
    pub seeds: Seeds,
    pub electrum: Vec<ElectrumServer>,
    pub proxy: Option<Url>,
}

/// Bitcoin's peer-to-peer network. It does nothing unless [`BlockSource::run`] is running.
pub struct Peers {
    state: Arc<Mutex<State>>,
    changed: Arc<Notify>,
    settings: PeersSettings,
    electrum: Electrum,
    folder: PathBuf,
    started: Instant,
}

/// A connection that has ended.
struct Ended {
    id: PeerId,
    address: HostPort,
    fault: Fault,
    lasted: Duration,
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
        Ok(Peers {
            state: Arc::new(Mutex::new(state)),
            changed,
            electrum: Electrum::new(&settings.electrum, settings.proxy.clone()),
            settings,
            folder,
            started: Instant::now(),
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

    async fn keep_connected(&self) -> Infallible {
        let mut connections: JoinSet<Ended> = JoinSet::new();
        let mut lookups: JoinSet<io::Result<Vec<SocketAddr>>> = JoinSet::new();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut log = ThrottledLog::default();
        let mut next_id = 0;
        let mut seeds_asked: Option<Instant> = None;
        let wanted = WANTED_PEERS.max(self.settings.peers.len());
        loop {
            tokio::select! {
                Some(ended) = connections.join_next() => self.note_end(task_output(ended), &mut log),
                Some(found) = lookups.join_next() => {
                    let addresses = &mut lock(&self.state).addresses;
                    for address in task_output(found).unwrap_or_default() {
                        addresses.add(address.into(), Origin::Seed);
                    }
                }
                _ = ticks.tick() => {}
            }
            let mut state = lock(&self.state);
            if let Err(error) = tend(&mut state) {
                log.warn(Error::HeaderFile(error));
            }
            let mut is_out_of_addresses = false;
            while connections.len() < wanted && !is_out_of_addresses {
                match state.addresses.take() {
                    Some(address) => {
                        next_id += 1;
                        state.dialling += 1;
                        connections.spawn(self.connect_to(next_id, address, state.preset));
                    }
                    None => is_out_of_addresses = true,
                }
            }
            // The seeds are spared while the remembered peers will do.
            let needs_seeds = is_out_of_addresses
                || (state.peers.len() < 2 && self.started.elapsed() > START_GRACE);
            if needs_seeds
                && !state.addresses.is_closed
                && seeds_asked.is_none_or(|at| at.elapsed() > ASK_SEEDS_EVERY)
            {
                seeds_asked = Some(Instant::now());
                for seed in self.settings.seeds.names.iter().cloned() {
                    if self.settings.proxy.is_some() {
                        // A look-up would go past the proxy, so the proxy picks one of the seed's
                        // peers.
                        state.addresses.add(seed, Origin::Seed);
                    } else {
                        lookups.spawn((self.settings.seeds.resolver)(seed));
                    }
                }
            }
        }
    }

    fn connect_to(
        &self,
        id: PeerId,
        address: HostPort,
        preset: Preset,
    ) -> impl Future<Output = Ended> + use<> {
        let proxy = self.settings.proxy.clone();
        let connection = Connection {
            state: self.state.clone(),
            id,
            address,
            magic: bitcoin_network(preset).magic(),
            proxy,
        };
        async move {
            let started = Instant::now();
            let fault = connection.run().await;
            Ended {
                id,
                address: connection.address,
                fault,
                lasted: started.elapsed(),
            }
        }
    }

    fn note_end(
        &self,
        Ended {
            id,
            address,
            fault,
            lasted,
        }: Ended,
        log: &mut ThrottledLog,
    ) {
        let mut state = lock(&self.state);
        state.peers.remove(&id);
        state.addresses.release(&address, &fault, lasted);
        let message = format_args!("the Bitcoin peer {address} is dropped: {}", fault.cause);
        match fault.blame {
            Blame::Lied => log.warn_on(&format!("{address} lied"), message),
            Blame::Useless if state.addresses.is_closed => {
                log.warn_on(&address.to_string(), message)
            }
            _ => tracing::debug!("{message}"),
        }
        let forgotten = match fault.blame {
            Blame::None => Ok(()),
            Blame::Useless | Blame::Lied => state.forget_cheap_headers(),
        };
        if let Err(error) = forgotten.and_then(|()| state.choose_chain()) {
            log.warn(Error::HeaderFile(error));
        }
    }

    /// Replaces found peers that are of no use: too many pruned ones, or any while the chain stands
    /// still.
    async fn rotate(&self) -> Infallible {
        let mut last_rotated = Instant::now();
        loop {
            sleep(SAVE_EVERY).await;
            let mut state = lock(&self.state);
            if state.addresses.is_closed {
                continue;
            }
            for pruned in state
                .peers
                .values_mut()
                .filter(|peer| peer.is_pruned)
                .skip(MAX_PRUNED_PEERS)
            {
                pruned.disconnect(Fault::new(
                    Blame::Useless,
                    "it is pruned, and so are enough others",
                ));
            }
            let is_stuck =
                state.peers.len() >= WANTED_PEERS && matches!(state.tip_age(), Ok(Some(_)));
            if is_stuck && last_rotated.elapsed() > ROTATE_EVERY {
                last_rotated = Instant::now();
                if let Some(oldest) = state.peers.values_mut().min_by_key(|peer| peer.connected) {
                    oldest.disconnect(Fault::new(
                        Blame::Useless,
                        "it has announced no block for hours",
                    ));
                }
            }
        }
    }

    /// Writes the peers that have served us to a file, for the next run.
    async fn remember(&self) -> Infallible {
        let path = self.folder.join(REMEMBERED_FILE);
        let mut saved = lock(&self.state).addresses.to_text();
        loop {
            sleep(SAVE_EVERY).await;
            let text = lock(&self.state).addresses.to_text();
            // If this fails or is cut short, the next run asks the seeds.
            if text != saved && tokio::fs::write(&path, &text).await.is_ok() {
                saved = text;
            }
        }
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
        answer.await.unwrap_or(Err(Error::NoPeerServes(height)))
    }
}

/// All that time alone makes necessary.
fn tend(state: &mut State) -> io::Result<()> {
    for peer in state.peers.values_mut() {
        if peer.silence() > PING_AFTER && peer.last_pinged.elapsed() > PING_AFTER {
            peer.last_pinged = Instant::now();
            peer.send(NetworkMessage::Ping(fastrand::u64(..)));
        }
        if peer.silence() > SILENCE_TIMEOUT {
            peer.disconnect(Fault::new(Blame::None, "it fell silent"));
        }
    }
    state.drop_stalled_peers();
    state.request_blocks();
    state.request_headers()?;
    state.request_branches()
}

#[async_trait]
impl BlockSource for Peers {
    async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.keep_connected() => never,
            never = self.rotate() => never,
            never = self.remember() => never,
        }
    }

    async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Every header has been checked against the preset already.
    async fn connect(&self, _: Preset) -> Result<(), Error> {
        Ok(())
    }

    async fn best_chain(&self) -> Result<BestChain, Error> {
        while !lock(&self.state).is_ready() && self.started.elapsed() < START_GRACE {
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

    async fn transactions(&self, txids: &[LedgerHash]) -> Vec<Parent> {
        self.electrum.transactions(txids).await
    }

    async fn inclusion(
        &self,
        height: Height,
        hash: LedgerHash,
        txid: LedgerHash,
    ) -> Result<Option<Inclusion>, Error> {
        match self.block(height, hash, TxFilter::Txid(txid)).await {
            Ok(mut block) => Ok(block.marked.pop().map(|found| found.inclusion)),
            Err(Error::NoPeerServes(_))
                if lock(&self.state)
                    .peers
                    .values()
                    .any(|peer| !peer.keeps(height)) =>
            {
                Err(Error::Pruned(height))
            }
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
