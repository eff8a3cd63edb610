//! Keeps the node's report up to date on what neither the scan nor the fetch would notice.

use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::{ThrottledLog, spawn_blocking};
use sidelight_cas::Sources;
use sidelight_index::{Index, PeerReport, PeersReport};
use sidelight_ledger::BlockSource;
use sidelight_protocol::Preset;
use tokio::time::{sleep, timeout};

use crate::context::Context;

const HEARTBEAT: Duration = Duration::from_secs(1);
const PROBE_EVERY: Duration = Duration::from_secs(1);
const COUNT_PEERS_EVERY: Duration = Duration::from_secs(15);

/// Marks the index as stale when it is dropped, since a resolver may outlive its node.
struct StopGuard<'a>(&'a Index);

impl Drop for StopGuard<'_> {
    fn drop(&mut self) {
        self.0.report(|report| report.stopped = true);
    }
}

pub(crate) async fn run(context: &Context) -> Infallible {
    let _guard = StopGuard(&context.index);
    tokio::select! {
        never = send_heartbeats(&context.index) => never,
        never = make_checkpoints(&context.index) => never,
        never = watch_sources(context) => never,
        never = watch_peers(context) => never,
        never = report_connections(context) => never,
    }
}

async fn send_heartbeats(index: &Index) -> Infallible {
    loop {
        sleep(HEARTBEAT).await;
        index.heartbeat();
    }
}

async fn make_checkpoints(index: &Index) -> Infallible {
    loop {
        sleep(HEARTBEAT).await;
        let index = index.clone();
        // The next commit reports whatever is wrong with the disk.
        _ = spawn_blocking(move || index.checkpoint()).await;
    }
}

/// Reports an outage, from a try that no source answered or a rest of them all, until one answers.
async fn watch_sources(context: &Context) -> Infallible {
    loop {
        let was_unanswered = timeout(PROBE_EVERY, context.unanswered.notified())
            .await
            .is_ok();
        let mut is_in_doubt = was_unanswered || context.sources.are_all_resting();
        while is_in_doubt {
            let outage = context.sources.outage().await;
            is_in_doubt = outage.is_some();
            context.index.report(|report| report.source_fault = outage);
            sleep(PROBE_EVERY).await;
        }
    }
}

async fn report_connections(context: &Context) -> Infallible {
    while let Some(connections) = context.ledger.connections() {
        let connected = connections.peers.into_iter().map(|peer| PeerReport {
            address: peer.address,
            user_agent: peer.user_agent,
            height: peer.height,
            pruned: peer.is_pruned,
        });
        let peers = PeersReport {
            connected: connected.collect(),
            bytes_received: connections.bytes_received,
        };
        context.index.report(|report| report.peers = Some(peers));
        sleep(HEARTBEAT / 4).await;
    }
    std::future::pending().await
}

async fn watch_peers(context: &Context) -> Infallible {
    let mut log = ThrottledLog::default();
    let mut known = Vec::new();
    loop {
        let mut warnings = isolated_daemons(&context.sources).await;
        warnings.extend(isolated_ledger(&*context.ledger, context.index.network().preset).await);
        for warning in warnings.iter().filter(|warning| !known.contains(*warning)) {
            log.warn_on(warning, warning);
        }
        known.clone_from(&warnings);
        context.index.report(|report| report.warnings = warnings);
        sleep(COUNT_PEERS_EVERY).await;
    }
}

/// Says so if the Bitcoin node has no peers. It then answers well, and learns nothing new.
pub async fn isolated_ledger(ledger: &dyn BlockSource, preset: Preset) -> Option<String> {
    // A source that has its own peers cannot answer without them.
    let is_a_node = preset != Preset::Regtest && ledger.connections().is_none();
    let warning = "Bitcoin Core has no peers, so it hears of no new block; check its network";
    (is_a_node && matches!(ledger.peer_count().await, Ok(0))).then(|| warning.to_owned())
}

/// The same for each IPFS daemon.
pub async fn isolated_daemons(sources: &Sources) -> Vec<String> {
    let mut warnings = Vec::new();
    for source in sources.all().iter() {
        if let Some(kubo) = source.daemon()
            && matches!(kubo.peers().await, Ok(Some(0)))
        {
            let name = source.endpoint();
            warnings.push(format!(
                "the IPFS daemon at {name} has no peers, so it has only the files that it holds; check its network"
            ));
        }
    }
    warnings
}
