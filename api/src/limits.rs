//! What the server allows a client. `docs/http.md` states the same figures.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::reply::Problem;

/// A long form at the delta's full size takes 1,700, and three times that if every character is
/// percent-encoded.
pub const URL_BYTES: usize = 8 << 10;
pub const HEAD_BYTES: usize = 64 << 10;
pub const BODY_BYTES: usize = 16 << 10;
/// For `POST /identifiers`: room for a page of long forms, and the most that it answers.
pub const BULK_BODY_BYTES: usize = 2 << 20;
pub const BULK_ANSWER_BYTES: usize = 16 << 20;
/// Larger answers share the backlog until their clients have taken them.
pub const SMALL_ANSWER_BYTES: usize = 64 << 10;
pub const BACKLOG_BYTES: usize = 128 << 20;
/// The largest resolution that is cached, and the size of the cache.
pub const CACHED_ANSWER_BYTES: usize = 16 << 10;
pub const CACHED_ANSWERS_BYTES: usize = 80 << 20;
pub const PAGE: usize = 1000;
pub const CONNECTIONS: usize = 2048;
pub const STREAMS: usize = 256;
/// For a request's head, for its body, and for a client that takes nothing of an answer.
pub const IDLE: Duration = Duration::from_secs(30);
/// Requests that read more than a row or two run this many at once, off the threads that resolve.
pub const COSTLY: usize = 4;
pub const COSTLY_WAITING: usize = 128;
pub const COSTLY_WAIT: Duration = Duration::from_secs(5);
/// Archives that are sent at once. Short ones without files have places of their own, so that no
/// download keeps a follower from a new block.
pub const ARCHIVES: usize = 4;
pub const SHORT_ARCHIVES: usize = 16;
pub const SHORT_ARCHIVE_BLOCKS: u32 = 100;
/// After this time, a client must have taken an archive at so many bytes a second.
pub const ARCHIVE_GRACE: Duration = Duration::from_secs(30);
pub const MIN_ARCHIVE_RATE: u64 = 16 << 10;

fn busy(what: &str) -> Problem {
    Problem::new(
        StatusCode::SERVICE_UNAVAILABLE,
        "busy",
        format!("the node is serving as many {what} as it allows; try again shortly"),
    )
}

/// A place for work that blocks, with a short line before it.
pub(crate) struct Lane {
    what: &'static str,
    working: Arc<Semaphore>,
    admitted: Semaphore,
}

impl Lane {
    pub fn new(what: &'static str) -> Lane {
        Lane {
            what,
            working: Arc::new(Semaphore::new(COSTLY)),
            admitted: Semaphore::new(COSTLY + COSTLY_WAITING),
        }
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let _admitted = self.admitted.try_acquire().map_err(|_| busy(self.what))?;
        tokio::time::timeout(COSTLY_WAIT, self.working.clone().acquire_owned())
            .await
            .map_or_else(
                |_| Err(busy(self.what)),
                |place| Ok(Lane::spawn(place.ok(), work)),
            )?
            .await
    }

    /// For work that has been admitted elsewhere, and so may wait its turn for as long as it takes.
    pub async fn run_patiently<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        Lane::spawn(self.working.clone().acquire_owned().await.ok(), work).await
    }

    /// The place is held until the work ends, even if the client has gone.
    async fn spawn<T: Send + 'static>(
        place: Option<OwnedSemaphorePermit>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Problem> {
        let task = tokio::task::spawn_blocking(move || {
            let _place = place;
            work()
        });
        task.await.map_err(Problem::internal)
    }
}

pub(crate) fn stream_place(streams: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Problem> {
    streams
        .clone()
        .try_acquire_owned()
        .map_err(|_| busy("streams of events"))
}

pub(crate) async fn archive_place(
    places: &Arc<Semaphore>,
) -> Result<OwnedSemaphorePermit, Problem> {
    let place = tokio::time::timeout(COSTLY_WAIT, places.clone().acquire_owned()).await;
    place
        .ok()
        .and_then(Result::ok)
        .ok_or_else(|| busy("archives"))
}
