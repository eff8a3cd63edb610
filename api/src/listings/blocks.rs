//! One scanned Bitcoin block.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use serde_json::{Value, json};
use sidelight_index::{AnchorFilter, Result, View};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, typed};
use sidelight_resolver::{TransactionReport, find_transaction, time};

use crate::context::Node;
use crate::params::segment;
use crate::reply::{Problem, Reply, json};

const LISTED_OTHERS: usize = 100;

/// No index has blocks by their hash, so this reads them all.
pub(super) fn height_of(view: &View<'_>, hash: LedgerHash) -> Result<Option<Height>> {
    for row in view.blocks(Height(0)) {
        let (height, block) = row?;
        if block.hash == hash {
            return Ok(Some(height));
        }
    }
    Ok(None)
}

/// The block's first transactions that carry the prefix and are no anchor, or not yet.
fn others(view: &View<'_>, height: Height) -> Result<Vec<Value>> {
    let mut others = Vec::new();
    for number in view
        .non_anchors(AnchorNumber::new(height, 0))
        .take(LISTED_OTHERS)
    {
        let number = number?;
        if number.height() != height {
            break;
        }
        let report = find_transaction(view, &number.to_string())
            .transpose()?
            .flatten();
        let (txid, anchor, outcome, reason) = match report {
            Some(TransactionReport::Ignored(one)) => {
                (one.txid, one.anchor, one.outcome, one.reason)
            }
            Some(TransactionReport::Undecided(one)) => {
                (one.txid, one.anchor, one.outcome.name(), one.reason)
            }
            _ => continue,
        };
        others.push(json!({
            "number": number, "txid": txid, "anchor": anchor, "outcome": outcome, "reason": reason,
        }));
    }
    Ok(others)
}

fn count_anchors(view: &View<'_>, height: Height) -> Result<usize> {
    let mut count = 0;
    for anchor in view.anchors(AnchorFilter::default(), AnchorNumber::new(height, 0)) {
        if anchor?.number().height() != height {
            break;
        }
        count += 1;
    }
    Ok(count)
}

pub(crate) async fn one(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    node.query(move |view| {
        let id = segment(&uri, 1);
        let id = typed::pasted(&id);
        let height = match (LedgerHash::parse(id), id.parse()) {
            (Some(hash), _) => height_of(view, hash)?,
            (None, Ok(height)) => Some(Height(height)),
            _ => {
                return Err(Problem::invalid(
                    "give a height, or a block hash of 64 hex digits",
                ));
            }
        };
        let (first, last) = (
            view.network().genesis_height,
            view.totals()?.tip.map(|tip| tip.height),
        );
        let block = height
            .map(|height| view.block(height))
            .transpose()?
            .flatten();
        let Some((height, block)) = height.zip(block) else {
            return Err(Problem::not_found(match last {
                Some(last) => format!("that is none of the scanned blocks, {first} to {last}"),
                None => "no block has been scanned yet".to_owned(),
            }));
        };
        json(&json!({
            "height": height,
            "hash": block.hash.to_string(),
            "time": time::format(block.time),
            "transactions": block.transactions,
            "normalizedFee": block.normalized_fee as u64,
            "previous": (height > first).then(|| height.minus(1)),
            "next": (Some(height) < last).then(|| height.plus(1)),
            "anchors": count_anchors(view, height)?,
            "others": others(view, height)?,
        }))
    })
    .await
}
