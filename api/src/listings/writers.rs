//! One writer's totals and locks.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use serde_json::json;
use sidelight_index::Ranking;
use sidelight_protocol::{Height, typed};
use sidelight_resolver::{locks_of, parse_writer, writer_address};

use crate::context::Node;
use crate::params::segment;
use crate::reply::{Problem, Reply, json};

pub(super) const WRITER_RULE: &str =
    "a key hash of 40 hex digits, or its P2PKH address on this network";

pub(crate) async fn one(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let writer = parse_writer(typed::pasted(&segment(&uri, 1)), node.api.index.network())
        .ok_or_else(|| Problem::invalid(format!("a writer is {WRITER_RULE}")))?;
    node.query(move |view| {
        let score = view.score(Ranking::Writers, &writer.to_string())?;
        if score.anchors == 0 {
            return Err(Problem::not_found(
                "no scanned block has an anchor of this writer",
            ));
        }
        let tip = view.totals()?.tip.map_or(Height(0), |tip| tip.height);
        let locks = locks_of(view, &[writer])?.into_iter().map(|(_, lock)| {
            let expires = lock.expires(view.network());
            json!({
                "txid": lock.id.txid.to_string(),
                "height": lock.height,
                "amount": lock.amount,
                "buys": lock.operations(),
                "expires": expires,
                "inForce": lock.outlasts(tip, view.network()),
            })
        });
        json(&json!({
            "writer": writer.to_string(),
            "address": writer_address(writer, view.network()),
            "anchors": score.anchors,
            "operations": score.count,
            "fees": score.fees,
            "locks": locks.collect::<Vec<_>>(),
        }))
    })
    .await
}
