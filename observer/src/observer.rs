//! Runs the loops, and starts them anew after a failed write.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus::Registry;
use sidelight_base::OwnThreads;
use sidelight_base::{ThrottledLog, now, spawn_blocking};
use sidelight_cas::{Inbox, Sources};
use sidelight_index::Pending;
use sidelight_ledger::BlockSource;
use sidelight_protocol::AnchorNumber;
use tokio::sync::{Notify, watch};

use crate::context::{Context, Settings};
use crate::error::Error;
use crate::metrics::Stages;
use crate::scan::mend::Mender;
use crate::{fetch, monitor, pin, scan};

const FIRST_REOPEN_PAUSE: Duration = Duration::from_secs(1);
const MAX_REOPEN_PAUSE: Duration = Duration::from_secs(4);
/// [`Observer::make_due_retries`] waits for this many times `ipfs.timeout` for each source,
/// which is more than the longest search.
const DUE_RETRIES_TIMEOUTS: u32 = 20;

/// Follows the network into an index. It is cheap to clone.
#[derive(Clone)]
pub struct Observer(Arc<Context>);

impl Observer {
    pub fn new(
        mender: Mender,
        ledger: Arc<dyn BlockSource>,
        sources: Arc<Sources>,
        inbox: Inbox,
        settings: Settings,
        registry: &Registry,
    ) -> Observer {
        _ = registry.register(Box::new(sources.errors()));
        let index = mender.index.clone();
        index.heartbeat();
        Observer(Arc::new(Context {
            index,
            ledger,
            sources,
            inbox,
            settings,
            commit_thread: OwnThreads::new("commit", 1),
            stages: Stages::new(registry),
            mender,
            parents_collected_at: watch::Sender::new(None),
            unanswered: Notify::new(),
            asked_parents: Mutex::default(),
            parents_tried_at: watch::Sender::new(None),
            woken: watch::Sender::default(),
        }))
    }

    /// Follows the network until it is dropped, which is safe at any point. It returns only what
    /// waiting cannot cure.
    pub async fn run(self) -> Error {
        tokio::select! {
            error = self.ingest() => error,
            never = monitor::run(&self.0) => match never {},
            never = self.0.ledger.run() => match never {},
        }
    }

    async fn ingest(&self) -> Error {
        let context = &self.0;
        let mut log = ThrottledLog::default();
        loop {
            let Err(error) = tokio::select! {
                stopped = scan::run(context) => stopped,
                stopped = scan::decide::run(context) => stopped,
                stopped = scan::decide::watch_inbox(context) => stopped,
                stopped = scan::collect::run(context) => stopped,
                stopped = fetch::run(context) => stopped,
                stopped = pin::run(context) => stopped,
            };
            if !matches!(&error, Error::Index(error) if error.is_failed_write()) {
                return error;
            }
            // All that counts is in the index, so starting over from it loses nothing.
            log.warn_on("disk", &error);
            context
                .index
                .report(|report| report.store_fault = Some(error.to_string()));
            self.reopen_store().await;
            context.index.report(|report| report.store_fault = None);
        }
    }

    async fn reopen_store(&self) {
        let mut pause = FIRST_REOPEN_PAUSE;
        loop {
            tokio::time::sleep(pause).await;
            let index = self.0.index.clone();
            match spawn_blocking(move || index.reopen()).await {
                Ok(()) => return,
                Err(error) => tracing::debug!("the store cannot be written yet: {error}"),
            }
            pause = (pause * 2).min(MAX_REOPEN_PAUSE);
        }
    }

    /// Has these anchors tried at once, if they are pending.
    pub fn wake(&self, numbers: Vec<AnchorNumber>) {
        self.0.wake(numbers);
    }

    /// Has a running observer ask for the missing parents, and make every retry that is due. It
    /// waits for them within a bound, and only while a source answers. Returns how many were not
    /// made.
    pub async fn make_due_retries(&self) -> Result<usize, Error> {
        let Context {
            index, settings, ..
        } = &*self.0;
        let timeouts = DUE_RETRIES_TIMEOUTS * self.0.sources.all().len().max(1) as u32;
        let deadline = tokio::time::Instant::now() + settings.ipfs_timeout * timeouts;
        for done_at in [&self.0.parents_tried_at, &self.0.parents_collected_at] {
            let mut done_at = done_at.subscribe();
            let done = done_at.wait_for(|tip| *tip == index.totals().tip);
            _ = tokio::time::timeout_at(deadline, done).await;
        }
        let started = now();
        let mut due: Vec<(AnchorNumber, Pending)> = Vec::new();
        for row in index.view().all_pending(AnchorNumber::FIRST) {
            let (number, pending) = row?;
            if fetch::due_time(pending, settings, started) <= started {
                due.push((number, pending));
            }
        }
        self.0.wake(due.iter().map(|(number, _)| *number).collect());

        loop {
            // Every try that reaches a source changes the anchor's schedule, or ends it.
            let is_unchanged = |(number, pending): &(AnchorNumber, Pending)| {
                index
                    .view()
                    .pending(*number)
                    .is_ok_and(|now| now == Some(*pending))
            };
            due.retain(is_unchanged);
            let has_no_source = index.watch().borrow().report.source_fault.is_some()
                && !self.0.sources.are_all_resting();
            if due.is_empty() || has_no_source || tokio::time::Instant::now() >= deadline {
                return Ok(due.len());
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}
