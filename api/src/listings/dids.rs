//! The DIDs, and one DID's keys, operations and proof.

use std::sync::Arc;

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use serde::Serialize;
use serde_json::json;
use sidelight_archive::Proof;
use sidelight_index::StoredState;
use sidelight_protocol::{self as protocol, AnchorNumber, Did, Entry, Suffix, is_did_type, typed};
use sidelight_resolver::{
    Absence, EntryReport, Error, Options, Resolved, ion_error, look_up_in, time,
};

use super::{after_did, list};
use crate::context::Node;
use crate::params::{Params, segment, suffix};
use crate::reply::{Problem, Reply, answer, json};

/// The filters of `/dids` that no index serves.
struct Wanted {
    is_untyped: Option<bool>,
    thumbprint: Option<String>,
    commitment: Option<String>,
}

impl Wanted {
    fn of(params: &Params<'_>) -> Result<Wanted, Problem> {
        let base64url = |text: &str| {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
            (!text.is_empty() && text.bytes().all(is_plain)).then(|| text.to_owned())
        };
        Ok(Wanted {
            is_untyped: params.flag("untyped")?,
            thumbprint: params.read("thumbprint", "43 base64url characters", |text| {
                base64url(text).filter(|text| text.len() == 43)
            })?,
            commitment: params.read("commitment", "a multihash in base64url", base64url)?,
        })
    }

    fn is_met_by(&self, state: &protocol::State) -> bool {
        let has_key = |wanted: &String| {
            let mut keys = state.document.keys.iter();
            keys.any(|key| key.thumbprint().as_ref() == Some(wanted))
        };
        let has_commitment = |wanted: &String| {
            let mut own = state
                .update_commitment
                .iter()
                .chain(&state.recovery_commitment);
            own.any(|commitment| commitment.to_string() == *wanted)
        };
        self.is_untyped
            .is_none_or(|is_untyped| is_untyped == state.did_type.is_none())
            && self.thumbprint.as_ref().is_none_or(has_key)
            && self.commitment.as_ref().is_none_or(has_commitment)
    }
}

pub(crate) async fn all(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let known = [
        "after",
        "limit",
        "type",
        "untyped",
        "thumbprint",
        "commitment",
    ];
    let params = Params::of(&uri, &known)?;
    let did_type = params.read(
        "type",
        "one to four base64url characters, such as 0005",
        |text| is_did_type(text).then(|| text.to_owned()),
    )?;
    let wanted = Wanted::of(&params)?;
    let (after, limit) = (after_did(&params)?, params.page_size()?);
    node.query(move |view| {
        let rows = view.states(did_type.as_deref(), after).map(|row| {
            let (suffix, StoredState { state, digest }) = row?;
            let did = view.network().did(suffix);
            let item = wanted.is_met_by(&state).then(|| {
                json!({
                    "did": did,
                    "didType": state.did_type,
                    "versionId": state.version().to_string(),
                    "deactivated": state.is_deactivated(),
                    "digest": hex::encode(digest),
                    "created": time::format(state.created.time),
                    "updated": state.amended.then(|| time::format(state.updated.time)),
                })
            });
            Ok((did, item))
        });
        list(rows, limit)
    })
    .await
}

pub(crate) async fn keys(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    #[derive(Serialize)]
    struct Keys {
        items: Vec<NamedKey>,
    }
    #[derive(Serialize)]
    struct NamedKey {
        id: String,
        #[serde(flatten)]
        key: EntryReport,
    }
    let names = ["versionId", "versionTime"];
    let (params, mut options) = (Params::of(&uri, &names)?, Options::default());
    for name in names {
        for value in params.all(name) {
            options.set(name, value).map_err(Problem::invalid)?;
        }
    }
    let (index, when) = (node.api.index.clone(), options.when);
    let text = typed::pasted(&segment(&uri, 1)).to_owned();
    let text = Suffix::parse(&text).map_or(text, |suffix| index.network().did(suffix));
    let suffix = Did::parse(&text, &index.network().method)
        .ok()
        .and_then(|did| did.suffix);
    node.query_with_staleness(suffix, node.api.max_staleness, move |view, stale| {
        let resolve = || -> Result<Resolved<'_>, Error> {
            let did = Did::parse(&text, &index.network().method)?;
            let lookup = match suffix {
                Some(suffix) => look_up_in(&index, view, suffix, when)?,
                None => Err(Absence::default()),
            };
            Resolved::new(did, when, lookup)
        };
        let keys = match resolve() {
            Ok(resolved) => resolved.state.document.keys,
            Err(error) => return Ok(answer(ion_error(&error, stale))),
        };
        let items = keys.into_iter().map(|key| NamedKey {
            id: key.id.clone(),
            key: EntryReport::of(&Entry::Key(key)),
        });
        json(&Keys {
            items: items.collect(),
        })
    })
    .await
}

pub(crate) async fn operations(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["after", "limit"])?;
    let suffix = suffix(&segment(&uri, 1), node.api.index.network())?;
    let after = params.number("after")?.map(AnchorNumber);
    let (from, limit) = (
        after.map_or(AnchorNumber::FIRST, AnchorNumber::next),
        params.page_size()?,
    );
    node.query_about(Some(suffix), None, move |view| {
        let reports = sidelight_resolver::operations(view, suffix, from, limit + 1)?;
        list(
            reports.map(|row| row.map(|report| (report.anchor, Some(report)))),
            limit,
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
