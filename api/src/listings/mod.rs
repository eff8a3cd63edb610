//! Lists of DIDs, operations and anchors, and what is known of one.

pub(crate) mod anchors;
pub(crate) mod blocks;
pub(crate) mod dids;
pub(crate) mod files;
pub(crate) mod search;
pub(crate) mod writers;

use serde::Serialize;
use sidelight_index::Result;
use sidelight_protocol::Suffix;

use crate::params::Params;
use crate::reply::{Problem, Reply, json};

/// A filter that no index serves looks at no more rows than this for one page.
const SCANNED: usize = 20_000;

/// `{items, next}`. Each row comes with its place in the listing, and has no item if a filter
/// rules it out. One row more than the page is read, so that `next` is null on the last.
fn list<P: ToString, T: Serialize>(
    rows: impl Iterator<Item = Result<(P, Option<T>)>>,
    limit: usize,
) -> Reply {
    #[derive(Serialize)]
    struct List<T> {
        items: Vec<T>,
        next: Option<String>,
    }
    let (mut items, mut last) = (Vec::new(), None);
    for (seen, row) in rows.enumerate() {
        let (place, item) = row?;
        if seen == SCANNED || (items.len() == limit && item.is_some()) {
            let next = last.as_ref().map(P::to_string);
            return json(&List { items, next });
        }
        items.extend(item);
        last = Some(place);
    }
    json(&List { items, next: None })
}

fn after_did(params: &Params<'_>) -> std::result::Result<Option<Suffix>, Problem> {
    params.read("after", "the `next` of the page before", |text| {
        Suffix::parse(text.rsplit(':').next()?)
    })
}
