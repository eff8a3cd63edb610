//! Every route, in one table that a test holds against `openapi.json`.

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::routing::{MethodRouter, get, post};
use prometheus::Registry;

use crate::context::Node;
use crate::reply::{JSON, Problem, respond};
use crate::states::States;
use crate::{
    FleetApi, archive, bulk, events, explorer, gateway, health, identifiers, listings, metrics,
    operations, stats,
};

const OPENAPI: &str = include_str!("../openapi.json");

type Routes<S> = Vec<(&'static str, MethodRouter<Arc<S>>)>;

fn common<S: States>() -> Routes<S> {
    vec![
        ("/identifiers/{*did}", get(identifiers::ion::<S>)),
        (
            "/1.0/identifiers/{*did}",
            get(identifiers::w3c::<S>).post(identifiers::w3c::<S>),
        ),
        ("/identifiersdid:{*did}", get(identifiers::for_did_ion::<S>)),
        ("/version", get(health::version)),
        ("/health", get(health::alive)),
        (
            "/openapi.json",
            get(async || respond(StatusCode::OK, JSON, OPENAPI)),
        ),
    ]
}

pub(crate) fn of_node() -> Routes<Node> {
    let mut routes = common();
    routes.extend([
        ("/", get(explorer::page)),
        ("/explorer/{file}", get(explorer::asset)),
        ("/identifiers", post(bulk::resolve)),
        ("/status", get(health::status)),
        ("/ready", get(health::ready)),
        ("/metrics", get(metrics::of_node)),
        ("/events", get(events::events)),
        ("/stats", get(stats::stats)),
        ("/dids", get(listings::dids::all)),
        ("/dids/{did}/keys", get(listings::dids::keys)),
        ("/dids/{did}/operations", get(listings::dids::operations)),
        ("/dids/{did}/proof", get(listings::dids::proof)),
        ("/anchors", get(listings::anchors::all)),
        ("/anchors/{id}", get(listings::anchors::one)),
        ("/anchors/{id}/dids", get(listings::anchors::dids)),
        ("/anchors/{id}/files", get(listings::files::of_anchor)),
        ("/blocks/{id}", get(listings::blocks::one)),
        ("/writers/{id}", get(listings::writers::one)),
        ("/search", get(listings::search::find)),
        ("/archive", get(archive::archive)),
        ("/archive/digest", get(archive::digest)),
        ("/ipfs/{cid}", get(gateway::block)),
        ("/operations", post(operations::submit)),
        ("/api/v1.0/operations", post(operations::submit)),
        (
            "/api/v1.0/proof-of-work-challenge",
            get(operations::challenge),
        ),
        ("/operations/{did}", get(operations::report)),
        ("/monitor/operation-queue-size", get(operations::queue_size)),
        (
            "/monitor/writer-max-batch-size",
            get(operations::max_batch_size),
        ),
    ]);
    routes
}

pub(crate) fn of_fleet(registry: Registry) -> Routes<FleetApi> {
    let mut routes = common();
    routes.extend([
        ("/status", get(health::fleet_status)),
        ("/ready", get(health::fleet_ready)),
        (
            "/metrics",
            get(move |state| metrics::of_fleet(state, registry.clone())),
        ),
    ]);
    routes
}

pub(crate) fn router<S: Send + Sync + 'static>(routes: Routes<S>) -> Router<Arc<S>> {
    let router = routes
        .into_iter()
        .fold(Router::new(), |router, (path, handlers)| {
            match path
                .strip_suffix("{*did}")
                .filter(|bare| bare.ends_with('/'))
            {
                // An empty DID is an invalid one, not an unknown route.
                Some(bare) => router.route(bare, handlers.clone()).route(path, handlers),
                None => router.route(path, handlers),
            }
        });
    router
        .fallback(async || Problem::not_found("no such route; /openapi.json lists them"))
        .method_not_allowed_fallback(async || {
            Problem::new(
                StatusCode::METHOD_NOT_ALLOWED,
                "method_not_allowed",
                "this route does not take that method",
            )
        })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn openapi_describes_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(super::OPENAPI).unwrap();
        let described: BTreeSet<_> = document["paths"]
            .as_object()
            .unwrap()
            .keys()
            .cloned()
            .collect();
        let served: BTreeSet<_> = super::of_node()
            .iter()
            .map(|(path, _)| path.replace('*', ""))
            .collect();
        assert_eq!(described, served);
    }
}
