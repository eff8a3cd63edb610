//! Keeps the node's report up to date on what neither the scan nor the fetch would notice.

use std::convert::Infallible;
use std::time::Duration;

use sidelight_cas::Sources;
use sidelight_index::Index;
use sidelight_ledger::Ledger;
use sidelight_protocol::Preset;

use crate::{Complaints, Observer};

const HEARTBEAT: Duration = Duration::from_secs(1);
const PROBE_EVERY: Duration = Duration::from_secs(1);
const COUNT_PEERS_EVERY: Duration = Duration::from_secs(15);

/// Marks the index as stale when it is dropped, since a resolver may outlive its node.
struct Running<'a>(&'a Index);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.report(|report| report.stopped = true);
    }
}

impl Observer {
    pub(crate) async fn monitor(&self) -> Infallible {
        let _running = Running(&self.index);
        tokio::select! {
            never = self.beat() => never,
            never = self.keep_durable() => never,
            never = self.watch_sources() => never,
            never = self.watch_peers() => never,
        }
    }

    async fn beat(&self) -> Infallible {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            self.index.heartbeat();
        }
    }

    async fn keep_durable(&self) -> Infallible {
        loop {
            tokio::time::sleep(HEARTBEAT).await;
            let index = self.index.clone();
            // The next commit reports whatever is wrong with the disk.
            _ = tokio::task::spawn_blocking(move || index.checkpoint()).await;
        }
    }

    /// From a try that no source answered until one does.
    async fn watch_sources(&self) -> Infallible {
        loop {
            self.unanswered.notified().await;
            loop {
                let outage = self.sources.outage().await;
                self.index.report(|report| report.source_fault.clone_from(&outage));
                tokio::time::sleep(PROBE_EVERY).await;
                if outage.is_none() {
                    break;
                }
            }
        }
    }

    async fn watch_peers(&self) -> Infallible {
        let mut complaints = Complaints::default();
        loop {
            let warnings = isolation_warnings(&self.ledger, self.index.network().preset, &self.sources).await;
            for warning in warnings.iter().filter(|new| !self.index.watch().borrow().report.warnings.contains(new)) {
                complaints.warn(warning, warning);
            }
            self.index.report(|report| report.warnings = warnings);
            tokio::time::sleep(COUNT_PEERS_EVERY).await;
        }
    }
}

/// Names the Bitcoin node and each IPFS daemon that has no peers. Such a one answers well, and learns nothing new.
pub async fn isolation_warnings(ledger: &Ledger, preset: Preset, sources: &Sources) -> Vec<String> {
    let mut warnings = Vec::new();
    if preset != Preset::Regtest && matches!(ledger.peers().await, Ok(0)) {
        warnings.push("the Bitcoin node has no peers, so it hears of no new block; check its network".to_owned());
    }
    for source in sources.all() {
        if let Some(kubo) = source.daemon()
            && matches!(kubo.peers().await, Ok(Some(0)))
        {
            let name = &source.endpoint;
            warnings.push(format!(
                "the IPFS daemon at {name} has no peers, so it has only the files that it holds; check its network"
            ));
        }
    }
    warnings
}
