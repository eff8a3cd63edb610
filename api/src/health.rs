//! Status, readiness and version.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::{Value, json};
use sidelight_index::{Index, Status};
use sidelight_resolver::{check_staleness, describe_stale, time};

use crate::FleetApi;
use crate::context::Node;
use crate::freshness::dated;
use crate::reply::{Problem, Reply, json};

const VERSION: &str = env!("CARGO_PKG_VERSION");
const LISTED_PARENTS: usize = 100;

/// ION's clients look for these two names.
pub(crate) async fn version() -> Reply {
    json(
        &["core", "bitcoin"]
            .map(|name| json!({"name": name, "version": VERSION, "implementation": "sidelight"})),
    )
}

pub(crate) async fn alive() -> Reply {
    json(&json!({"alive": true}))
}

/// The part of `/status` that the index alone can tell, which the command line prints too.
pub fn node_status(index: &Index) -> Value {
    let Status {
        synced,
        totals,
        node_height,
        waiting,
        stale,
        ..
    } = index.status();
    let peers = index.peers();
    // A fault of the store shows among the warnings.
    let trust = index.view().trust().unwrap_or_default();
    let report = index.watch().borrow().report.clone();
    let missing_parents: Vec<Value> = index
        .view()
        .missing_parents()
        .map_while(Result::ok)
        .take(LISTED_PARENTS)
        .map(|(txid, spender)| json!({"txid": txid.to_string(), "anchor": spender.anchor.number()}))
        .collect();
    json!({
        "current": stale.is_none(),
        "stale": stale.as_ref().map(describe_stale),
        "warnings": index.warnings().unwrap_or_else(|error| vec![error.to_string()]),
        "synced": synced,
        "tip": totals.tip.map(|tip| json!({"height": tip.height, "hash": tip.hash.to_string(), "time": time::format(tip.time)})),
        "nodeHeight": node_height,
        "waiting": waiting,
        "peers": peers.as_ref().map(|peers| &peers.connected),
        "bytesReceived": peers.as_ref().map(|peers| peers.bytes_received),
        "missingParents": missing_parents,
        "following": report.followed,
        "hops": report.hops,
        "mends": trust.mends,
        "trusted": trust.ranges,
        "audit": {
            "running": report.is_auditing,
            "blocksDone": trust.audited,
            "blocksLeft": trust.trusted_blocks(),
        },
        "findings": trust.findings,
        "disputes": trust.disputes,
        "anchors": totals.anchors,
        "pending": totals.pending,
        "untried": totals.untried,
        "operations": totals.operations,
        "dids": totals.dids,
        "seq": totals.events,
        "indexId": index.id(),
        "network": index.network().preset,
        "method": index.network().method,
        "genesisHeight": index.network().genesis_height,
        "version": VERSION,
    })
}

pub(crate) async fn status(State(node): State<Arc<Node>>) -> Reply {
    let mut status = node_status(&node.api.index);
    if let Some(publisher) = &node.api.publisher {
        let lags = publisher.lags();
        status["nats"] = json!({"lag": lags.iter().map(|(_, follower)| follower.lag).max()});
        lags.into_iter()
            .for_each(|(name, follower)| status["nats"][name] = json!(follower));
    }
    if let Some(writer) = node.api.writer.clone() {
        let writer = node.writes.run_patiently(move || writer.status()).await?;
        let writer = writer.map_err(Problem::internal)?;
        if let Some(warnings) = status["warnings"].as_array_mut() {
            warnings.extend(writer.warnings.iter().map(|warning| json!(warning)));
        }
        status["writer"] = json!(writer);
    }
    json(&status)
}

fn unready(why: impl ToString) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", why)
}

pub(crate) async fn ready(State(node): State<Arc<Node>>) -> Reply {
    let freshness = node.api.index.freshness();
    let reply = match &freshness.stale {
        Some(stale) => Err(unready(&stale.message)),
        None => json(&json!({"ready": true})),
    };
    Ok(dated(reply.into_response(), Some(&freshness)))
}

pub(crate) async fn fleet_status(State(api): State<Arc<FleetApi>>) -> Reply {
    let status = api
        .fleet
        .status()
        .await
        .map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error))?;
    let stale = status.freshness(api.max_age).stale;
    json(&json!({
        "current": stale.is_none(),
        "stale": stale.as_ref().map(describe_stale),
        "synced": status.synced && status.age() <= api.max_age,
        "tip": status.tip.as_ref().map(|(height, hash)| json!({"height": height, "hash": hash})),
        "dids": status.dids,
        "seq": status.seq,
        "indexId": status.index_id,
        "network": status.network.preset,
        "method": status.network.method,
        "ageSeconds": status.age().as_secs(),
        "version": VERSION,
    }))
}

/// An observer that falls silent is borne for `max_age`, so that its restart does not take a whole
/// fleet out.
pub(crate) async fn fleet_ready(State(api): State<Arc<FleetApi>>) -> Reply {
    let status = api.fleet.status().await.map_err(unready)?;
    let freshness = status.freshness(api.max_age);
    let reply = if status.fresh_at > 0 && status.age() > api.max_age {
        Err(unready(format!(
            "the states were last current {} s ago",
            status.age().as_secs()
        )))
    } else if let Some(stale) = &status.stale {
        Err(unready(&stale.message))
    } else if status.fresh_at == 0 {
        Err(unready("the observer is on its first sync"))
    } else {
        let allowed = check_staleness(freshness.stale.as_ref(), api.max_staleness).map_err(unready);
        allowed.and_then(|()| json(&json!({"ready": true})))
    };
    Ok(dated(reply.into_response(), Some(&freshness)))
}
