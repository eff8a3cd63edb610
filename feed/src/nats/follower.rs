//! What the two followers of the feed have in common: a position, and going on after a failure.

use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use serde::Serialize;
use sidelight_base::{ThrottledLog, lock};
use sidelight_index::Index;

use super::Error;

/// Messages in flight at once, for each follower.
pub(super) const WINDOW: usize = 2000;
const HEARTBEAT: Duration = Duration::from_millis(500);
/// The wait after a failure.
pub(super) const PAUSE: Duration = Duration::from_millis(500);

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
    pub fn lock(&self) -> MutexGuard<'_, Lag> {
        lock(&self.0)
    }

    pub fn reached(&self, seq: u64) {
        *self.lock() = Lag {
            seq,
            ..Lag::default()
        };
    }

    pub async fn keep<F: Future<Output = Result<Infallible, Error>>>(
        &self,
        follow: impl Fn() -> F,
    ) -> Infallible {
        let mut log = ThrottledLog::default();
        loop {
            let Err(error) = follow().await;
            self.failed(&error, &mut log);
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub fn failed(&self, error: &Error, log: &mut ThrottledLog) {
        log.warn(error);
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
