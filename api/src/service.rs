//! Joins the routes to what they work with.

use std::sync::Arc;

use axum::Router;
use prometheus::Registry;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::answer_cache::AnswerCache;
use crate::backlog::Backlog;
use crate::context::{FleetApi, Node, NodeApi};
use crate::limits::{ARCHIVES, Lane, SHORT_ARCHIVES, STREAMS};
use crate::metrics::Latency;
use crate::routes;

/// Routes that are ready to be served.
#[derive(Clone)]
pub struct Service {
    pub(crate) router: Router,
    /// A fleet caches states instead.
    pub(crate) answers: Option<Arc<AnswerCache>>,
    pub(crate) latency: Arc<Latency>,
    pub(crate) backlog: Backlog,
    pub(crate) scope: Scope,
    pub(crate) stop: CancellationToken,
}

/// Which of the routes one address serves.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    All,
    Public,
    Monitoring,
}

impl Scope {
    /// Why the path is not served here, if it is not.
    pub fn refusal(self, path: &str) -> Option<&'static str> {
        match (self, path) {
            (Scope::Public, "/metrics") => Some("/metrics is served only at metrics_listen"),
            (Scope::All | Scope::Public, _)
            | (Scope::Monitoring, "/metrics" | "/health" | "/ready") => None,
            (Scope::Monitoring, _) => {
                Some("this is metrics_listen, which serves /metrics, /health and /ready")
            }
        }
    }
}

impl Service {
    pub fn node(api: NodeApi, stop: CancellationToken) -> Service {
        let latency = Arc::new(Latency::new(&api.registry));
        let [costly, writes, feed] =
            ["costly requests", "operations", "pages of events"].map(Lane::new);
        let backlog = Backlog::default();
        let answers = Arc::new(AnswerCache::new(api.index.clone()));
        let node = Node {
            api,
            answers: answers.clone(),
            backlog: backlog.clone(),
            costly,
            writes,
            feed,
            streams: Arc::new(Semaphore::new(STREAMS)),
            archives: Arc::new(Semaphore::new(ARCHIVES)),
            short_archives: Arc::new(Semaphore::new(SHORT_ARCHIVES)),
            stop: stop.clone(),
        };
        Service {
            router: routes::router(routes::of_node()).with_state(Arc::new(node)),
            answers: Some(answers),
            latency,
            backlog,
            scope: Scope::All,
            stop,
        }
    }

    pub fn fleet(api: FleetApi, stop: CancellationToken) -> Service {
        let registry = Registry::new();
        let latency = Arc::new(Latency::new(&registry));
        Service {
            router: routes::router(routes::of_fleet(registry)).with_state(Arc::new(api)),
            answers: None,
            latency,
            backlog: Backlog::default(),
            scope: Scope::All,
            stop,
        }
    }
}
