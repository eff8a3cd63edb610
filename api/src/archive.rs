//! The node's archive, from any height, and the digest of its ledger.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::http::{Method, Uri};
use axum::response::IntoResponse;
use bytes::Bytes;
use serde_json::json;
use sidelight_archive::Extent;
use sidelight_protocol::Height;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use crate::context::Node;
use crate::freshness::dated;
use crate::limits::{ARCHIVE_GRACE, MIN_ARCHIVE_RATE, SHORT_ARCHIVE_BLOCKS, archive_place};
use crate::params::Params;
use crate::reply::{Problem, Reply, json};

const PIECE_BYTES: usize = 64 << 10;
/// The greatest height that can be asked for, which is the greatest that a setting can name.
const MAX_HEIGHT: u32 = 100_000_000;

fn height(params: &Params<'_>, name: &str) -> Result<Option<Height>, Problem> {
    params.read(name, "a block's height", |text| {
        text.parse()
            .ok()
            .filter(|height| *height <= MAX_HEIGHT)
            .map(Height)
    })
}

pub(crate) async fn archive(State(node): State<Arc<Node>>, method: Method, uri: Uri) -> Reply {
    let params = Params::of(&uri, &["from", "to", "files"])?;
    let index = node.api.index.clone();
    let genesis = index.network().genesis_height;
    let from = height(&params, "from")?.unwrap_or(genesis).max(genesis);
    let to = height(&params, "to")?.unwrap_or(Height(MAX_HEIGHT));
    if to < from {
        return Err(Problem::invalid(
            "to must be at least from, and the network's first block",
        ));
    }
    let with_files = params
        .read("files", "true or false", |text| text.parse().ok())?
        .unwrap_or(true);
    let freshness = index.freshness();
    let is_short = !with_files && to.min(freshness.height) < from.plus(SHORT_ARCHIVE_BLOCKS);
    let place = archive_place(if is_short {
        &node.short_archives
    } else {
        &node.archives
    })
    .await?;

    let (sender, mut pieces) = mpsc::channel(2);
    let mut pipe = Pipe {
        sender: sender.clone(),
        runtime: Handle::current(),
        started: Instant::now(),
        sent: 0,
    };
    let stop = node.stop.clone();
    if method != Method::HEAD {
        tokio::task::spawn_blocking(move || {
            let _place = place;
            let out = BufWriter::with_capacity(PIECE_BYTES, &mut pipe);
            let extent = Extent {
                heights: from..=to,
                with_files,
            };
            if let Err(error) =
                sidelight_archive::create(&index.view(), &extent, out, &mut |_, _| {
                    !stop.is_cancelled()
                })
            {
                // If the client takes nothing more, the archive is cut short, which it can tell
                // too.
                _ = sender.try_send(Err(io::Error::other(error)));
            }
        });
    }
    let body = Body::from_stream(futures::stream::poll_fn(move |context| {
        pieces.poll_recv(context)
    }));
    let headers = [
        (CONTENT_TYPE, "application/octet-stream"),
        (
            CONTENT_DISPOSITION,
            "attachment; filename=\"sidelight.archive\"",
        ),
    ];
    Ok(dated((headers, body).into_response(), Some(&freshness)))
}

/// Hands bytes to the connection, for as long as the client takes them fast enough.
struct Pipe {
    sender: mpsc::Sender<io::Result<Bytes>>,
    runtime: Handle,
    started: Instant,
    sent: u64,
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        let allowed = ARCHIVE_GRACE + Duration::from_secs(self.sent / MIN_ARCHIVE_RATE);
        let patience = allowed.saturating_sub(self.started.elapsed());
        let send = self
            .sender
            .send_timeout(Ok(Bytes::copy_from_slice(piece)), patience);
        self.runtime
            .block_on(send)
            .map_err(|_| io::ErrorKind::BrokenPipe)?;
        self.sent += piece.len() as u64;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) async fn digest(State(node): State<Arc<Node>>, uri: Uri) -> Reply {
    let asked = height(&Params::of(&uri, &["height"])?, "height")?;
    node.query(move |view| {
        let tip = view.totals()?.tip.map(|tip| tip.height);
        let height = asked.or(tip).unwrap_or_default();
        let block = view
            .block(height)?
            .ok_or_else(|| Problem::not_found("no block at that height has been scanned"))?;
        let at_tip = (tip == Some(height))
            .then(|| view.ledger_digest())
            .transpose()?;
        json(&json!({
            "height": height,
            "hash": block.hash.to_string(),
            "digest": hex::encode(view.ledger_digest_to(height)?),
            "ledgerDigest": at_tip.map(hex::encode),
        }))
    })
    .await
}
