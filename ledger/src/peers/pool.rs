//! Keeps enough useful peers connected.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bitcoin::p2p::message::NetworkMessage;
use sidelight_base::{ThrottledLog, lock, task_output};
use sidelight_protocol::Preset;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, sleep};
use url::Url;

use super::addresses::{Origin, Seeds};
use super::connection::Connection;
use super::dial::HostPort;
use super::electrum_session::ElectrumServer;
use super::peer::{Blame, Fault, HeaderSync};
use super::state::{PeerId, State};
use crate::Error;
use crate::header::bitcoin_network;

/// How many found peers are kept connected, and how many of them may be pruned.
const WANTED_PEERS: usize = 8;
const MAX_PRUNED_PEERS: usize = 2;
/// A found peer that lacks more blocks than this is replaced.
const FAR_BEHIND: u32 = 6;
pub(super) const TICK: Duration = Duration::from_millis(100);
const PING_AFTER: Duration = Duration::from_secs(5);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(40);
const ASK_SEEDS_EVERY: Duration = Duration::from_secs(60);
/// While the best header is old, one found peer is replaced this often.
const ROTATE_EVERY: Duration = Duration::from_secs(60);
const SAVE_EVERY: Duration = Duration::from_secs(5);
/// At the start, the scan waits this long for peers before it says that there are none.
pub(super) const START_GRACE: Duration = Duration::from_secs(5);
pub(super) const REMEMBERED_FILE: &str = "peers.txt";

#[derive(Clone)]
pub struct PeersSettings {
    /// If there are any, only these are dialled.
    pub peers: Vec<HostPort>,
    pub seeds: Seeds,
    pub electrum: Vec<ElectrumServer>,
    pub proxy: Option<Url>,
}

pub(super) struct Pool {
    pub state: Arc<Mutex<State>>,
    pub settings: PeersSettings,
    pub folder: PathBuf,
    pub started: Instant,
}

/// A connection that has ended.
struct Ended {
    id: PeerId,
    address: HostPort,
    fault: Fault,
    lasted: Duration,
}

impl Pool {
    pub async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.keep_connected() => never,
            never = self.rotate() => never,
            never = self.remember() => never,
        }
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
            mut fault,
            lasted,
        }: Ended,
        log: &mut ThrottledLog,
    ) {
        let mut state = lock(&self.state);
        let owed = state
            .peers
            .remove(&id)
            .and_then(|peer| peer.in_flight.front().map(|first| first.block.0));
        let others = state.peers.values().filter(|other| other.is_live());
        let others_height = others.map(|other| other.height).max();
        if let (Blame::None, Some(owed), Some(others_height)) = (fault.blame, owed, others_height)
            && owed > others_height
        {
            let cause = format!(
                "{}, and owed block {owed}, which no other peer has",
                fault.cause
            );
            fault = Fault::new(Blame::Useless, cause);
        }
        state.addresses.release(&address, &fault, lasted);
        let message = format_args!("the Bitcoin peer {address} is dropped: {}", fault.cause);
        match fault.blame {
            Blame::Lied => log.warn_on(&format!("{address} lied"), message),
            Blame::Useless if state.addresses.is_closed => {
                log.warn_on(&address.to_string(), message)
            }
            _ => tracing::debug!("{message}"),
        }
        let has_had_its_chance =
            fault.blame != Blame::None && state.addresses.has_offended_again(&address);
        let forgotten = state.forget_cheap_headers(has_had_its_chance);
        if let Err(error) = forgotten.and_then(|()| state.choose_chain()) {
            log.warn(Error::HeaderFile(error));
        }
    }

    /// Replaces found peers that are of no use: too many pruned ones, those that are far behind, or
    /// any while the chain stands still.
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
            let (scanned, tip) = (
                state.scanned_height().unwrap_or_default(),
                state.chain.tip().0,
            );
            // Only mainnet's headers are reason enough to drop a peer that lacks them.
            let needed = match state.preset {
                Preset::Mainnet => scanned.plus(1).min(tip.minus(FAR_BEHIND)),
                _ => scanned.minus(FAR_BEHIND),
            };
            for peer in state.peers.values_mut() {
                if peer.header_sync == HeaderSync::Done
                    && !peer.has_news
                    && peer.best_height() < needed
                {
                    peer.disconnect(Fault::new(Blame::Useless, "it is far behind"));
                }
            }
            let is_stuck = scanned == tip
                && state.peers.len() >= WANTED_PEERS
                && matches!(state.tip_age(), Ok(Some(_)));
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
    state.forget_cheap_headers(false)?;
    state.request_blocks();
    state.request_headers()?;
    state.request_branches()
}
