//! `/stats`, from the counters that commits keep.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use serde_json::{Value, json};
use sidelight_index::{Ranking, Tally};
use sidelight_protocol::{Kind, Writer};
use sidelight_resolver::{time, writer_address};

use crate::context::Node;
use crate::reply::{Reply, json};

const WRITERS: usize = 20;
const TYPES: usize = 100;

fn describe(tally: &Tally) -> Value {
    let operations = Kind::ALL.map(|kind| {
        (
            kind.name(),
            tally.get(&format!("operations/{}", kind.name())),
        )
    });
    json!({
        "anchors": tally.get("anchors"),
        "fees": tally.get("fees"),
        "dids": tally.group("dids").values().sum::<i64>(),
        "operations": BTreeMap::from(operations),
        "didsByType": tally.group("dids"),
        "outcomes": tally.group("outcomes"),
        "rejections": tally.group("rejections"),
    })
}

pub(crate) async fn stats(State(node): State<Arc<Node>>) -> Reply {
    node.query(|view| {
        let daily = view.daily_tallies().map(|row| {
            row.map(|(start, tally)| {
                let mut day = describe(&tally);
                day["date"] = time::format(start).split('T').next().into();
                day
            })
        });
        let writers = view.ranking(Ranking::Writers).take(WRITERS).map(|row| {
            row.map(|(writer, score)| {
                json!({
                    "address": Writer::parse(&writer).map(|one| writer_address(one, view.network())),
                    "writer": writer,
                    "operations": score.count,
                    "anchors": score.anchors,
                    "fees": score.fees,
                })
            })
        });
        let types = view.ranking(Ranking::Types).take(TYPES);
        let types = types.map(|row| row.map(|(name, score)| json!({"didType": name, "dids": score.count})));
        json(&json!({
            "totals": describe(&view.tally()?),
            "daily": daily.collect::<Result<Value, _>>()?,
            "writers": writers.collect::<Result<Value, _>>()?,
            "types": types.collect::<Result<Value, _>>()?,
        }))
    })
    .await
}
