//! The files of one batch.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use serde::Serialize;
use serde_json::json;
use sidelight_cas::{Multihashes, read_file};
use sidelight_index::{Anchor, Result, View};
use sidelight_protocol::files::{Fetched, FileKind, Step};
use sidelight_protocol::{AnchorString, Reason};
use sidelight_resolver::time;

use super::anchors::transaction;
use crate::context::Node;
use crate::params::segment;
use crate::reply::{Reply, json};

#[derive(Serialize)]
pub(super) struct FileReport {
    file: String,
    pub cid: String,
    /// `stored`, `missing`, `invalid`, or `unread` if the node has not looked for it.
    status: &'static str,
    size: Option<usize>,
    reason: Option<String>,
}

fn report(anchor: &Anchor, kind: FileKind, cid: String, fetched: &Fetched) -> FileReport {
    let size = match fetched {
        Fetched::File(bytes) => Some(bytes.len()),
        _ => None,
    };
    let (status, reason) = match &anchor.verdict.reason {
        Some(Reason::Invalid { file, rule, .. }) if *file == kind => {
            ("invalid", Some(rule.clone()))
        }
        _ if size.is_some() => ("stored", None),
        Some(Reason::Missing { file, .. }) if *file == kind => ("missing", None),
        _ => ("unread", None),
    };
    FileReport {
        file: kind.to_string(),
        cid,
        status,
        size,
        reason,
    }
}

/// The files that the anchor string and the stored index files name. It checks no signature.
pub(super) fn files_of(view: &View<'_>, anchor: &Anchor) -> Result<Vec<FileReport>> {
    let read = |kind, uri: &str| {
        read_file(kind, uri, &mut Multihashes::new(), |multihash| {
            view.file_block(multihash)
        })
    };
    let mut reports = Vec::new();
    if AnchorString::parse(&anchor.text).is_none() {
        return Ok(reports);
    }
    let mut reader = anchor.batch_reader(view.network());
    loop {
        let mut known = reader.known_files();
        let names_more = |kind| matches!(kind, FileKind::CoreIndex | FileKind::ProvisionalIndex);
        let may_name_more = known.iter().any(|(kind, _)| names_more(*kind));
        let (kind, uri) = known.remove(0);
        let fetched = read(kind, &uri)?;
        let first = report(anchor, kind, uri, &fetched);
        let goes_on = may_name_more && first.status == "stored";
        reports.push(first);
        if goes_on && let Step::More(next) = reader.feed(fetched) {
            reader = next;
            continue;
        }
        for (kind, uri) in known {
            let fetched = read(kind, &uri)?;
            reports.push(report(anchor, kind, uri, &fetched));
        }
        return Ok(reports);
    }
}

pub(crate) async fn of_anchor(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    node.query(move |view| {
        let number = transaction(view, &segment(&uri, 1))?.number();
        let (files, arrival) = match view.possible_anchor(number)? {
            Some(anchor) => (files_of(view, &anchor)?, view.arrival_of(&anchor)?),
            None => Default::default(),
        };
        json(&json!({
            "anchor": number,
            "items": files,
            "firstMissed": arrival.first_missed.map(time::format),
            "received": arrival.received.map(time::format),
        }))
    })
    .await
}
