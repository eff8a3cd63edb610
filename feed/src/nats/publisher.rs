//! Runs the two followers of the feed. They read from the index at their own pace, so NATS never slows the observer.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use serde::Serialize;
use sidelight_index::Index;
use sidelight_observer::Complaints;

use super::connect::Nats;
use super::{Error, Settings, events, states};

/// Messages in flight at once, for each follower.
pub(super) const WINDOW: usize = 2000;
const HEARTBEAT: Duration = Duration::from_millis(500);
const PAUSE: Duration = Duration::from_millis(500);

/// How far a follower is behind the index.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Lag {
    /// The last event that NATS is known to reflect.
    pub seq: u64,
    pub lag: u64,
    pub error: Option<String>,
}

#[derive(Debug, Default)]
pub(super) struct Follower(Mutex<Lag>);

impl Follower {
    fn lock(&self) -> MutexGuard<'_, Lag> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn reached(&self, seq: u64) {
        *self.lock() = Lag { seq, ..Lag::default() };
    }

    async fn keep<F: Future<Output = Result<Infallible, Error>>>(&self, follow: impl Fn() -> F) -> Infallible {
        let mut complaints = Complaints::default();
        loop {
            let Err(error) = follow().await;
            self.failed(&error, &mut complaints);
            tokio::time::sleep(PAUSE).await;
        }
    }

    fn failed(&self, error: &Error, complaints: &mut Complaints) {
        complaints.warn_of(error);
        self.lock().error = Some(error.to_string());
    }
}

/// Waits for an event after `seq`, or for the next heartbeat.
pub(super) async fn next_commit(index: &Index, seq: u64) {
    let mut progress = index.watch();
    if progress.borrow_and_update().totals.events <= seq {
        _ = tokio::time::timeout(HEARTBEAT, progress.changed()).await;
        // Commits come in bursts, and many of them have no event.
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

pub struct Publisher {
    index: Index,
    settings: Settings,
    events: Follower,
    states: Follower,
}

impl Publisher {
    pub fn new(index: Index, settings: Settings) -> Arc<Publisher> {
        Arc::new(Publisher { index, settings, events: Follower::default(), states: Follower::default() })
    }

    /// The lag of the stream of events, and of the buckets.
    pub fn lags(&self) -> [(&'static str, Lag); 2] {
        let last = self.index.totals().events;
        [("events", &self.events), ("states", &self.states)].map(|(name, follower)| {
            let known = follower.lock().clone();
            (name, Lag { lag: last.saturating_sub(known.seq), ..known })
        })
    }

    /// Publishes until it is dropped.
    pub async fn run(self: Arc<Self>) -> Infallible {
        let Publisher { index, settings, events, states } = &*self;
        let mut complaints = Complaints::default();
        let nats = loop {
            match Nats::connect(settings).await {
                Ok(nats) => break nats,
                Err(error) => {
                    [events, states].into_iter().for_each(|follower| follower.failed(&error, &mut complaints))
                }
            }
            tokio::time::sleep(PAUSE).await;
        };
        tokio::select! {
            never = events.keep(|| events::publish(&nats, index, settings, events)) => never,
            never = states.keep(|| states::mirror(&nats, index, settings, states)) => never,
        }
    }
}
