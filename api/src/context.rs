//! What the routes work with: a node's index, or a fleet's buckets.

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::response::IntoResponse;
use prometheus::Registry;
use sidelight_feed::nats::{Fleet, Publisher};
use sidelight_index::{Index, Stale, View};
use sidelight_protocol::Suffix;
use sidelight_resolver::{Lookup, check_staleness};
use sidelight_writer::Writer;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::answer_cache::AnswerCache;
use crate::backlog::Backlog;
use crate::freshness::dated;
use crate::guard::Guard;
use crate::limits::Lane;
use crate::reply::{Problem, Reply};

pub struct NodeApi {
    pub index: Index,
    pub registry: Registry,
    pub writer: Option<Arc<Writer>>,
    pub guard: Guard,
    pub publisher: Option<Arc<Publisher>>,
    pub max_staleness: Option<Duration>,
}

pub struct FleetApi {
    pub fleet: Arc<Fleet>,
    pub http: reqwest::Client,
    /// A node that answers requests for the past.
    pub history: Option<Url>,
    pub max_age: Duration,
    pub max_staleness: Option<Duration>,
}

pub(crate) struct Node {
    pub api: NodeApi,
    pub costly: Lane,
    /// Writes and the feed have lanes of their own, so that slow queries cannot crowd them out.
    pub writes: Lane,
    pub feed: Lane,
    pub answers: Arc<AnswerCache>,
    pub backlog: Backlog,
    pub streams: Arc<Semaphore>,
    pub archives: Arc<Semaphore>,
    pub short_archives: Arc<Semaphore>,
    pub stop: CancellationToken,
}

impl Node {
    /// Lets "not found" say that the DID's create waits in this node's writer.
    pub fn note_if_queued(&self, suffix: Suffix, lookup: &mut Lookup) {
        if let (Err(absence), Some(writer)) = (lookup, &self.api.writer) {
            absence.is_queued = writer.holds_create(suffix);
        }
    }

    /// Reads from one snapshot, off the threads that resolve.
    pub async fn query(&self, read: impl FnOnce(&View<'_>) -> Reply + Send + 'static) -> Reply {
        self.query_about(None, None, read).await
    }

    /// The same for an answer about one DID. It refuses if the node has not been current for
    /// `max_staleness`.
    pub async fn query_about(
        &self,
        suffix: Option<Suffix>,
        max_staleness: Option<Duration>,
        read: impl FnOnce(&View<'_>) -> Reply + Send + 'static,
    ) -> Reply {
        let read = move |view: &View<'_>, _: Option<&Stale>| read(view);
        self.query_with_staleness(suffix, max_staleness, read).await
    }

    /// The same for an answer that says in its body why it is stale.
    pub async fn query_with_staleness(
        &self,
        suffix: Option<Suffix>,
        max_staleness: Option<Duration>,
        read: impl FnOnce(&View<'_>, Option<&Stale>) -> Reply + Send + 'static,
    ) -> Reply {
        let index = self.api.index.clone();
        let work = move || {
            let (view, freshness) = match suffix {
                Some(suffix) => index.view_about(suffix)?,
                None => index.view_with_freshness()?,
            };
            let reply = check_staleness(freshness.stale.as_ref(), max_staleness)
                .map_err(|error| {
                    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error)
                })
                .and_then(|()| read(&view, freshness.stale.as_ref()));
            Ok(dated(reply.into_response(), Some(&freshness)))
        };
        self.costly.run(work).await?
    }
}
