//! Keeps the node's report up to date on what neither the scan nor the fetch would notice.

use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::{ThrottledLog, spawn_blocking};
use sidelight_cas::Sources;
use sidelight_index::Index;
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

async fn watch_peers(context: &Context) -> Infallible {
    let mut log = ThrottledLog::default();
    let mut known = Vec::new();
    loop {
        let warnings = isolation_warnings(
            &*context.ledger,
            context.index.network().preset,
            &context.sources,
        )
        .await;
        for warning in warnings.iter().filter(|warning| !known.contains(*warning)) {
            log.warn_on(warning, warning);
        }
        known.clone_from(&warnings);
        context.index.report(|report| report.warnings = warnings);
        sleep(COUNT_PEERS_EVERY).await;
    }
}

/// Names the Bitcoin node and each IPFS daemon that has no peers. Such a one answers well, and
/// learns nothing new.
pub async fn isolation_warnings(
    ledger: &dyn BlockSource,
    preset: Preset,
    sources: &Sources,
) -> Vec<String> {
    let mut warnings = Vec::new();
    if preset != Preset::Regtest && matches!(ledger.peer_count().await, Ok(0)) {
        warnings.push(
            "the Bitcoin node has no peers, so it hears of no new block; check its network"
                .to_owned(),
        );
    }
    for source in sources.all() {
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
