//! Says what a hash, a CID or an address names.

use std::sync::Arc;

use axum::extract::State;
use axum::http::Uri;
use serde::Serialize;
use sidelight_cas::parse_cid;
use sidelight_index::{Anchor, AnchorFilter, Ranking, Result, View};
use sidelight_protocol::files::FileKind;
use sidelight_protocol::{AnchorNumber, LedgerHash, Reason, Writer};
use sidelight_resolver::{all_locks, parse_writer};

use super::blocks::height_of;
use super::files::files_of;
use crate::context::Node;
use crate::params::Params;
use crate::reply::{Problem, Reply, json};

#[derive(Serialize)]
#[serde(tag = "type", content = "id", rename_all = "lowercase")]
enum Found {
    Anchor(String),
    Files(String),
    Block(String),
    Writer(String),
}

fn by_hash(view: &View<'_>, hash: LedgerHash) -> Result<Option<Found>> {
    if let Some(number) = view.number_of(hash)? {
        return Ok(Some(Found::Anchor(number.to_string())));
    }
    if let Some(height) = height_of(view, hash)? {
        return Ok(Some(Found::Block(height.to_string())));
    }
    for locks in all_locks(view) {
        if let Some((writer, _)) = locks?.iter().find(|(_, lock)| lock.id.txid == hash) {
            return Ok(Some(Found::Writer(writer.to_string())));
        }
    }
    Ok(None)
}

fn by_writer(view: &View<'_>, writer: Writer) -> Result<Option<Found>> {
    let name = writer.to_string();
    let score = view.score(Ranking::Writers, &name)?;
    Ok((score.anchors > 0).then_some(Found::Writer(name)))
}

/// The URIs that an anchor may name, although it uses no block of theirs.
fn unread_uris(view: &View<'_>, anchor: &Anchor) -> Result<Vec<String>> {
    let (file, uri) = match &anchor.verdict.reason {
        None => return Ok(Vec::new()),
        Some(Reason::Missing { file, uri } | Reason::Invalid { file, uri, .. }) => (*file, &**uri),
        Some(_) => (FileKind::CoreIndex, anchor.claim().uri),
    };
    // An index file names the one after a proof file too.
    Ok(match file {
        FileKind::CoreProof | FileKind::ProvisionalProof => files_of(view, anchor)?
            .into_iter()
            .map(|file| file.cid)
            .collect(),
        _ => vec![uri.to_owned()],
    })
}

fn by_file(view: &View<'_>, multihash: &[u8]) -> Result<Option<Found>> {
    if let Some(number) = view.first_anchor_using(multihash)? {
        return Ok(Some(Found::Files(number.to_string())));
    }
    let is_it = |uri: &String| parse_cid(uri).is_some_and(|cid| cid.hash().to_bytes() == multihash);
    for anchor in view.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
        let anchor = anchor?;
        if unread_uris(view, &anchor)?.iter().any(is_it) {
            return Ok(Some(Found::Files(anchor.number().to_string())));
        }
    }
    Ok(None)
}

pub(crate) async fn find(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let asked = Params::of(&uri, &["q"])?.read("q", "text", |text| Some(text.to_owned()))?;
    let text = asked.ok_or_else(|| Problem::invalid("give what to look for as q"))?;
    node.query(move |view| {
        let (found, otherwise) = if let Some(hash) = LedgerHash::parse(&text) {
            (
                by_hash(view, hash)?,
                "no scanned block, transaction with the prefix, or lock has this hash",
            )
        } else if let Some(writer) = parse_writer(&text, view.network()) {
            (
                by_writer(view, writer)?,
                "no scanned block has an anchor of this writer",
            )
        } else if let Some(cid) = parse_cid(&text) {
            (
                by_file(view, &cid.hash().to_bytes())?,
                "no batch that this node knows names this file",
            )
        } else {
            (
                None,
                "that is no txid, block hash, CID, key hash or P2PKH address of this network",
            )
        };
        json(&found.ok_or_else(|| Problem::not_found(otherwise))?)
    })
    .await
}
