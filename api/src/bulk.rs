//! Resolves many DIDs from one snapshot.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use serde::Deserialize;
use sidelight_index::{Stale, View};
use sidelight_protocol::json::quote;
use sidelight_protocol::{Did, typed};
use sidelight_resolver::{
    Absence, Answer, Error, Resolved, When, ion_error, ion_result, look_up_in,
};

use crate::context::Node;
use crate::limits::{BULK_ANSWER_BYTES, BULK_BODY_BYTES, PAGE};
use crate::params::body_within;
use crate::reply::{JSON, Problem, Reply, respond};

#[derive(Deserialize)]
#[serde(untagged)]
enum Asked {
    Named { dids: Vec<String> },
    Bare(Vec<String>),
}

fn resolve_one(node: &Node, view: &View<'_>, text: &str, stale: Option<&Stale>) -> Answer {
    let index = &node.api.index;
    let mut stale = stale.cloned();
    let mut resolve = || -> Result<Resolved<'_>, Error> {
        let did = Did::parse(typed::pasted(text), &index.network().method)?;
        let Some(suffix) = did.suffix else {
            return Resolved::new(did, When::Now, Err(Absence::default()));
        };
        if stale.is_none() {
            stale = view.doubt_about(suffix)?;
        }
        let mut lookup = look_up_in(index, view, suffix, When::Now)?;
        node.note_if_queued(suffix, &mut lookup);
        Resolved::new(did, When::Now, lookup)
    };
    match resolve() {
        Ok(resolved) => ion_result(&resolved, stale.as_ref()),
        Err(error) => ion_error(&error, stale.as_ref()),
    }
}

pub(crate) async fn resolve(State(node): State<Arc<Node>>, request: Request) -> Reply {
    let body = body_within(request.into_body(), BULK_BODY_BYTES).await?;
    let (Asked::Named { dids } | Asked::Bare(dids)) = serde_json::from_slice(&body)
        .map_err(|_| Problem::invalid(r#"the body must be {"dids": ["did:…", …]}"#))?;
    if dids.len() > PAGE {
        return Err(Problem::invalid(format!(
            "one request takes at most {PAGE} DIDs"
        )));
    }
    let reader = node.clone();
    let read = move |view: &View<'_>, stale: Option<&Stale>| {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for did in &dids {
            let Answer { status, body, .. } = resolve_one(&reader, view, did, stale);
            bytes += body.len();
            if bytes > BULK_ANSWER_BYTES {
                let (limit, fit) = (BULK_ANSWER_BYTES >> 20, items.len());
                let message = format!("these documents pass {limit} MiB; the first {fit} fit");
                return Err(Problem::new(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    "answer_too_large",
                    message,
                ));
            }
            let did = quote(did);
            items.push(format!(
                r#"{{"did":{did},"status":{status},"result":{body}}}"#
            ));
        }
        let body = format!(r#"{{"items":[{}]}}"#, items.join(","));
        Ok(respond(StatusCode::OK, JSON, body))
    };
    node.query_with_staleness(None, node.api.max_staleness, read)
        .await
}
