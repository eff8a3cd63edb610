//! The IPFS blocks that the index holds, served as a trustless gateway serves them.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_DISPOSITION};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::IntoResponse;
use sidelight_cas::parse_cid;
use sidelight_resolver::parameters;

use crate::context::Node;
use crate::params::segment;
use crate::reply::{Problem, Reply, negotiated, respond};

const RAW: &str = "application/vnd.ipld.raw";

pub(crate) async fn block(State(node): State<Arc<Node>>, uri: Uri, headers: HeaderMap) -> Reply {
    let cid = parse_cid(&segment(&uri, 1))
        .ok_or_else(|| Problem::invalid("the path must be /ipfs/CID"))?;
    let wants_raw =
        match parameters(uri.query().unwrap_or_default()).find(|(name, _)| name == "format") {
            Some((_, format)) => format == "raw",
            None => headers
                .get_all(ACCEPT)
                .iter()
                .any(|accept| accept.to_str().is_ok_and(|accept| accept.contains(RAW))),
        };
    if !wants_raw {
        return Err(Problem::invalid(format!(
            "this gateway serves single blocks: add ?format=raw, or accept {RAW}"
        )));
    }
    // An identity CID holds its own block. Clients probe a gateway with the empty one.
    let inline = (cid.hash().code() == 0).then(|| cid.hash().digest().to_vec());
    let index = node.api.index.clone();
    let stored = node
        .feed
        .run_patiently(move || index.view().file_block(&cid.hash().to_bytes()))
        .await??;
    let bytes = inline
        .or(stored)
        .ok_or_else(|| Problem::not_found("this node does not hold that block"))?;
    let headers = [
        (
            CACHE_CONTROL,
            "public, max-age=29030400, immutable".to_owned(),
        ),
        (
            CONTENT_DISPOSITION,
            format!("attachment; filename=\"{cid}.bin\""),
        ),
    ];
    Ok(negotiated(
        (headers, respond(StatusCode::OK, RAW, bytes)).into_response(),
    ))
}
