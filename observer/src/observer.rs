//! Runs the two halves of the pipeline, which meet only in the index.

use std::sync::Arc;
use std::time::Duration;

use prometheus::Registry;
use sidelight_cas::{Kubo, Sources};
use sidelight_index::{Committer, Index, StaleReason};
use sidelight_ledger::{Ledger, genesis_hash};
use sidelight_protocol::{Height, Preset};
use tokio::sync::{Notify, watch};

use crate::metrics::Stages;
use crate::{Complaints, Inbox};

const FIRST_REOPEN_PAUSE: Duration = Duration::from_secs(1);
const MAX_REOPEN_PAUSE: Duration = Duration::from_secs(4);

#[derive(Clone, Debug)]
pub struct Settings {
    pub poll_interval: Duration,
    pub retry_after: Duration,
    pub max_retry_after: Duration,
    /// Where to pin what is read.
    pub pin: Option<Kubo>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "the Bitcoin node is on the chain {found:?}, and network.preset is {preset}; change the preset or bitcoin.url"
    )]
    WrongChain { found: String, preset: Preset },
    #[error(transparent)]
    Ledger(#[from] sidelight_ledger::Error),
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error("the Bitcoin node is still syncing (block {height} of {headers})")]
    NodeSyncing { height: Height, headers: Height },
    #[error("the Bitcoin node is at block {node}, behind this index at {tip}; waiting for it to catch up")]
    NodeBehind { node: Height, tip: Height },
    #[error("block {0} is not what it should be: {1}")]
    BadBlock(Height, &'static str),
}

impl Error {
    /// What it means for answers when this stops the scan.
    pub(crate) fn stale_reason(&self) -> StaleReason {
        match self {
            Error::NodeSyncing { .. } | Error::NodeBehind { .. } => StaleReason::LedgerBehind,
            Error::Ledger(error) if error.is_outage() => StaleReason::LedgerUnreachable,
            _ => StaleReason::ScanFailed,
        }
    }
}

pub struct Observer {
    pub(crate) index: Index,
    pub(crate) ledger: Arc<Ledger>,
    pub(crate) sources: Arc<Sources>,
    pub(crate) inbox: Inbox,
    pub(crate) settings: Settings,
    pub(crate) stages: Stages,
    /// Counts forks, since anchor numbers mean something else after one.
    pub(crate) forks: watch::Sender<u64>,
    /// Told of each try that no source answered.
    pub(crate) unanswered: Notify,
}

/// Refuses a node whose first block is not the preset's.
pub async fn check_chain(ledger: &Ledger, preset: Preset) -> Result<(), Error> {
    match genesis_hash(preset) {
        Some(expected) if ledger.hash_at(Height(0)).await? != expected => {
            Err(Error::WrongChain { found: ledger.info().await?.chain, preset })
        }
        _ => Ok(()),
    }
}

impl Observer {
    pub fn new(
        index: Index,
        ledger: Arc<Ledger>,
        sources: Arc<Sources>,
        inbox: Inbox,
        settings: Settings,
        registry: &Registry,
    ) -> Arc<Observer> {
        _ = registry.register(Box::new(sources.errors()));
        let stages = Stages::new(registry);
        index.heartbeat();
        let (forks, unanswered) = (watch::Sender::new(0), Notify::new());
        Arc::new(Observer { index, ledger, sources, inbox, settings, stages, forks, unanswered })
    }

    /// Follows the network until it is dropped, which is safe at any point. It returns only what waiting cannot cure.
    pub async fn run(self: Arc<Self>) -> Error {
        tokio::select! {
            error = self.ingest() => error,
            never = self.monitor() => match never {},
        }
    }

    async fn ingest(self: &Arc<Self>) -> Error {
        let mut complaints = Complaints::default();
        loop {
            let Err(error) = tokio::select! {
                stopped = self.follow() => stopped,
                stopped = self.fetch() => stopped,
                stopped = self.pin() => stopped,
            };
            if !matches!(&error, Error::Index(error) if error.is_failed_write()) {
                return error;
            }
            // All that counts is in the index, so starting over from it loses nothing.
            complaints.warn("disk", &error);
            self.index.report(|report| report.store_fault = Some(error.to_string()));
            self.reopen_store().await;
            self.index.report(|report| report.store_fault = None);
        }
    }

    async fn reopen_store(&self) {
        let mut pause = FIRST_REOPEN_PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            let index = self.index.clone();
            match joined(tokio::task::spawn_blocking(move || index.reopen()).await) {
                Ok(()) => return,
                Err(error) => tracing::debug!("the store cannot be written yet: {error}"),
            }
            pause = (pause * 2).min(MAX_REOPEN_PAUSE);
        }
    }

    /// Makes one commit, off the threads that serve requests.
    pub(crate) fn commit<T: Send + 'static, F>(&self, make: F) -> impl Future<Output = Result<T, Error>> + use<T, F>
    where
        F: FnOnce(Committer<'_>) -> sidelight_index::Result<T> + Send + 'static,
    {
        let (index, timer) = (self.index.clone(), self.stages.commit.start_timer());
        let task = tokio::task::spawn_blocking(move || {
            let _timer = timer;
            make(index.committer()?)
        });
        async move { Ok(joined(task.await)?) }
    }
}

/// A task's result. Its panic is ours.
pub(crate) fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| {
        std::panic::resume_unwind(error.try_into_panic().unwrap_or_else(|_| Box::new("cancelled")))
    })
}
