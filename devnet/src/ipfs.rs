//! Kubo's RPC and a trustless gateway on one port, with the faults that a source can have.

use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{DefaultBodyLimit, State};
use axum::http::header::CONTENT_LENGTH;
use axum::http::{StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::stream;
use sidelight_base::lock;
use sidelight_cas::{Block, parse_cid};

use crate::link::Link;
use crate::state::Shared;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Fault {
    #[default]
    None,
    Down,
    /// It never answers.
    Silent,
    /// Like a real daemon, it searches for a missing block until it appears or the client gives up.
    Searching,
    Endless,
    CutOff,
    RateLimited,
    Lying,
    /// It serves what it has, and has no peers.
    Isolated,
    /// It answers "not found" to everything.
    Empty,
    /// A proxy whose server is gone.
    BadGateway,
    /// It answers 403 for a block that is withheld.
    Forbidding,
    /// It answers 403 for every block that it does not hold, the empty one too.
    ListedOnly,
    /// It answers 503 with `Retry-After` for a block that is withheld.
    Deferring,
    /// It serves blocks, and refuses to pin.
    NoPins,
}

/// One server of the network's files.
pub struct Source {
    pub url: String,
    pub link: Arc<Link>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) fault: Mutex<Fault>,
    pub(crate) requests: AtomicU64,
}

impl Source {
    pub fn set_fault(&self, fault: Fault) {
        *lock(&self.fault) = fault;
    }

    /// Those for its peers do not count.
    pub fn requests(&self) -> u64 {
        self.requests.load(Ordering::Relaxed)
    }
}

pub(crate) fn router(source: Arc<Source>) -> Router {
    Router::new()
        .fallback(answer)
        .layer(DefaultBodyLimit::disable())
        .with_state(source)
}

fn refusal(message: &str) -> Response {
    (
        StatusCode::INTERNAL_SERVER_ERROR,
        format!(r#"{{"Message":"{message}","Code":0,"Type":"error"}}"#),
    )
        .into_response()
}

async fn answer(State(source): State<Arc<Source>>, uri: Uri, body: Bytes) -> Response {
    let counts_peers = uri.path() == "/api/v0/swarm/peers";
    source
        .requests
        .fetch_add((!counts_peers).into(), Ordering::Relaxed);
    let fault = *lock(&source.fault);
    match fault {
        Fault::Down => return StatusCode::SERVICE_UNAVAILABLE.into_response(),
        Fault::RateLimited => {
            return (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response();
        }
        Fault::Silent => return std::future::pending().await,
        Fault::BadGateway => return StatusCode::BAD_GATEWAY.into_response(),
        Fault::Empty => return StatusCode::NOT_FOUND.into_response(),
        Fault::Isolated if counts_peers => return r#"{"Peers":null}"#.into_response(),
        _ if counts_peers => return r#"{"Peers":[{"Peer":"simulated"}]}"#.into_response(),
        _ => {}
    }
    let by_gateway = uri.path().strip_prefix("/ipfs/");
    let named = by_gateway.or_else(|| {
        uri.query()?
            .split('&')
            .find_map(|pair| pair.strip_prefix("arg="))
    });
    let multihash = named
        .and_then(parse_cid)
        .map(|cid| cid.hash().to_bytes())
        .unwrap_or_default();
    // An identity multihash holds its own block.
    let inline = multihash
        .strip_prefix(&[0])
        .map(|rest| Bytes::copy_from_slice(rest.get(1..).unwrap_or_default()));
    let inline = inline.filter(|_| fault != Fault::ListedOnly);
    let block = inline.or_else(|| source.shared.files().get(&multihash));
    match (uri.path(), block) {
        ("/api/v0/version", _) => r#"{"Version":"devnet"}"#.into_response(),
        ("/api/v0/block/put", _) => {
            source.shared.files().add(Block::hashed(part(&body)));
            "{}".into_response()
        }
        ("/api/v0/pin/add", _) if fault == Fault::NoPins => refusal("no space left on device"),
        ("/api/v0/pin/add", Some(_)) => {
            source.shared.files().pinned.insert(multihash);
            "{}".into_response()
        }
        (_, Some(block)) => serve(block, fault),
        (_, None) if fault == Fault::Searching => {
            search(&source.shared, &multihash).await.into_response()
        }
        (_, None) if matches!(fault, Fault::Forbidding | Fault::ListedOnly) => {
            StatusCode::FORBIDDEN.into_response()
        }
        (_, None) if fault == Fault::Deferring => {
            (StatusCode::SERVICE_UNAVAILABLE, [("retry-after", "1")]).into_response()
        }
        (_, None) if by_gateway.is_some() => StatusCode::NOT_FOUND.into_response(),
        (_, None) => refusal("context deadline exceeded"),
    }
}

async fn search(shared: &Shared, multihash: &[u8]) -> Bytes {
    loop {
        tokio::time::sleep(Duration::from_millis(200)).await;
        if let Some(block) = shared.files().get(multihash) {
            return block;
        }
    }
}

fn serve(block: Bytes, fault: Fault) -> Response {
    match fault {
        Fault::Lying => block
            .iter()
            .map(|byte| !byte)
            .collect::<Vec<u8>>()
            .into_response(),
        Fault::Endless => Body::from_stream(stream::repeat(Ok::<_, Infallible>(Bytes::from(
            vec![0; 1 << 16],
        ))))
        .into_response(),
        Fault::CutOff => {
            let cut = async {
                tokio::time::sleep(Duration::from_millis(5)).await;
                Err(std::io::Error::other("cut off"))
            };
            let half = futures::StreamExt::chain(
                stream::iter([Ok(block.slice(..block.len() / 2))]),
                stream::once(cut),
            );
            ([(CONTENT_LENGTH, block.len())], Body::from_stream(half)).into_response()
        }
        _ => block.into_response(),
    }
}

/// The one part of a multipart body: what lies between the blank line and the closing boundary.
fn part(body: &Bytes) -> Bytes {
    let find = |text: &[u8]| {
        body.windows(text.len())
            .position(|window| window == text)
            .unwrap_or(0)
    };
    let (start, boundary) = (find(b"\r\n\r\n") + 4, find(b"\r\n"));
    body.get(start..body.len().saturating_sub(boundary + 6))
        .map(|part| body.slice_ref(part))
        .unwrap_or_default()
}
