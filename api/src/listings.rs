//! Lists of DIDs, operations and anchors, and what is known of one.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use serde::Serialize;
use serde_json::json;
use sidelight_archive::Proof;
use sidelight_index::{AnchorFilter, StoredState, View};
use sidelight_protocol::{AnchorNumber, Outcome, Suffix, Writer, is_did_type};
use sidelight_resolver::{AnchorReport, TransactionReport, find_transaction};

use crate::context::Node;
use crate::params::{Params, segment, suffix};
use crate::reply::{Problem, Reply, json};

/// `{items, next}`. One row more than the page is read, so that `next` is null on the last.
fn list<T: Serialize>(
    rows: impl Iterator<Item = sidelight_index::Result<T>>,
    limit: usize,
    cursor: impl Fn(&T) -> String,
) -> Reply {
    #[derive(Serialize)]
    struct List<T> {
        items: Vec<T>,
        next: Option<String>,
    }
    let mut items: Vec<T> = rows.take(limit + 1).collect::<Result<_, _>>()?;
    let more = items.len() > limit;
    items.truncate(limit);
    json(&List {
        next: items.last().filter(|_| more).map(cursor),
        items,
    })
}

fn after_number(params: &Params<'_>) -> Result<AnchorNumber, Problem> {
    Ok(params
        .number("after")?
        .map_or(AnchorNumber::FIRST, |after| AnchorNumber(after).next()))
}

fn after_did(params: &Params<'_>) -> Result<Option<Suffix>, Problem> {
    params.read("after", "the `next` of the page before", |text| {
        Suffix::parse(text.rsplit(':').next()?)
    })
}

pub(crate) async fn dids(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["after", "limit", "type"])?;
    let did_type = params.read(
        "type",
        "one to four base64url characters, such as 0005",
        |text| is_did_type(text).then(|| text.to_owned()),
    )?;
    let (after, limit) = (after_did(&params)?, params.page_size()?);
    node.query(move |view| {
        let rows = view.states(did_type.as_deref(), after).map(|row| {
            let (suffix, StoredState { state, digest }) = row?;
            Ok(json!({
                "did": view.network().did(suffix),
                "didType": state.did_type,
                "versionId": state.version().to_string(),
                "deactivated": state.is_deactivated(),
                "digest": hex::encode(digest),
            }))
        });
        list(rows, limit, |item| {
            item["did"].as_str().unwrap_or_default().to_owned()
        })
    })
    .await
}

pub(crate) async fn operations(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["after", "limit"])?;
    let (suffix, from, limit) = (
        suffix(&segment(&uri, 1), node.api.index.network())?,
        after_number(&params)?,
        params.page_size()?,
    );
    node.query_about(Some(suffix), None, move |view| {
        list(
            sidelight_resolver::operations(view, suffix, from)?,
            limit,
            |item| item.anchor.to_string(),
        )
    })
    .await
}

pub(crate) async fn proof(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let suffix = suffix(&segment(&uri, 1), node.api.index.network())?;
    node.query_about(
        Some(suffix),
        node.api.max_staleness,
        move |view| match Proof::of(view, suffix) {
            Ok(Some(proof)) => json(&proof),
            Ok(None) => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "did_not_found",
                "DID Not Found: only a published DID has a proof",
            )),
            Err(error @ sidelight_archive::Error::ProofTooLarge(_)) => Err(Problem::new(
                StatusCode::UNPROCESSABLE_ENTITY,
                "proof_too_large",
                error,
            )),
            Err(error) => Err(Problem::internal(error)),
        },
    )
    .await
}

pub(crate) async fn anchors(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["after", "limit", "writer", "outcome"])?;
    let outcomes = format!("one of {}", Outcome::ALL.map(Outcome::name).join(", "));
    let filter = AnchorFilter {
        writer: params.read("writer", "a key hash of 40 hex digits", Writer::parse)?,
        outcome: params.read("outcome", &outcomes, |name| {
            Outcome::ALL
                .into_iter()
                .find(|outcome| outcome.name() == name)
        })?,
    };
    let (from, limit) = (after_number(&params)?, params.page_size()?);
    node.query(move |view| {
        list(
            view.anchors(filter, from)
                .map(|anchor| AnchorReport::of(view, anchor?)),
            limit,
            |item| item.number.to_string(),
        )
    })
    .await
}

fn transaction(view: &View<'_>, id: &str) -> Result<TransactionReport, Problem> {
    let found = find_transaction(view, id).ok_or_else(|| {
        Problem::invalid("give an anchor number, or a transaction id of 64 hex digits")
    })?;
    found?.ok_or_else(|| {
        Problem::not_found(
            "no scanned block has a transaction with the prefix by that id or number",
        )
    })
}

pub(crate) async fn anchor(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    node.query(move |view| json(&transaction(view, &segment(&uri, 1))?))
        .await
}

pub(crate) async fn anchor_dids(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["after", "limit"])?;
    let (after, limit) = (after_did(&params)?, params.page_size()?);
    node.query(move |view| {
        let number = match transaction(view, &segment(&uri, 1))? {
            TransactionReport::Anchor(anchor) => anchor.number,
            TransactionReport::Ignored(ignored) => ignored.number,
            TransactionReport::Undecided(undecided) => undecided.number,
        };
        let rows = view.dids_of(number)?.into_iter().filter(|suffix| Some(*suffix) > after).map(|suffix| {
            Ok(json!({"did": view.network().did(suffix), "type": view.operation(suffix, number)?.map(|found| found.operation.kind())}))
        });
        list(rows, limit, |item| item["did"].as_str().unwrap_or_default().to_owned())
    })
    .await
}
