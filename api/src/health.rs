//! Status, readiness and version.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use serde_json::{Value, json};
use sidelight_index::{Index, Status};
use sidelight_resolver::time;

use crate::FleetApi;
use crate::reply::{Problem, Reply, json};
use crate::service::Node;

const VERSION: &str = env!("CARGO_PKG_VERSION");
/// A node stays ready while it is no further than this many blocks behind.
const READY_LAG: u32 = 2;

/// ION's clients look for these two names.
pub(crate) async fn version() -> Reply {
    json(&["core", "bitcoin"].map(|name| json!({"name": name, "version": VERSION, "implementation": "sidelight"})))
}

pub(crate) async fn alive() -> Reply {
    json(&json!({"alive": true}))
}

/// The part of `/status` that the index alone can tell, which the command line prints too.
pub fn node_status(index: &Index) -> Value {
    let Status { synced, totals, node_height, waiting, .. } = index.status();
    json!({
        "synced": synced,
        "tip": totals.tip.map(|tip| json!({"height": tip.height, "hash": tip.hash.to_string(), "time": time::format(tip.time)})),
        "nodeHeight": node_height,
        "waiting": waiting,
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
        lags.into_iter().for_each(|(name, follower)| status["nats"][name] = json!(follower));
    }
    if let Some(writer) = node.api.writer.clone() {
        status["writer"] = json!(node.writes.run_patiently(move || writer.status()).await?.map_err(Problem::internal)?);
    }
    json(&status)
}

fn unready(why: impl ToString) -> Problem {
    Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", why)
}

/// Ready once it has caught up, and for as long as its scan keeps up. Files play no part after that, since anyone can
/// anchor one that never comes.
pub(crate) async fn ready(State(node): State<Arc<Node>>) -> Reply {
    let index = &node.api.index;
    let Status { totals, node_height, waiting, .. } = index.status();
    let behind =
        node_height.map_or(0, |height| height.0.saturating_sub(totals.tip.map_or(height.0, |tip| tip.height.0)));
    match waiting {
        Some(why) => Err(unready(why)),
        None if behind > READY_LAG => Err(unready(format!("the scan is {behind} blocks behind the Bitcoin node"))),
        None if !index.has_caught_up() => Err(unready("the node is on its first sync")),
        None => json(&json!({"ready": true})),
    }
}

pub(crate) async fn fleet_status(State(api): State<Arc<FleetApi>>) -> Reply {
    let status = api
        .fleet
        .status()
        .await
        .map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error))?;
    json(&json!({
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

pub(crate) async fn fleet_ready(State(api): State<Arc<FleetApi>>) -> Reply {
    match api.fleet.status().await.map_err(unready)? {
        status if status.fresh_at == 0 => Err(unready("the observer is on its first sync")),
        status if status.age() > api.max_age => {
            Err(unready(format!("the states were last current {} s ago", status.age().as_secs())))
        }
        _ => json(&json!({"ready": true})),
    }
}
