//! The feed, as JSON Lines or as server-sent events. A consumer is given its next page only when it
//! has taken the last, and all that is kept for it is a position.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{ACCEPT, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{AppendHeaders, IntoResponse};
use futures::{StreamExt, TryStreamExt, stream};
use sidelight_feed::{Documents, Filter, Line, Lost, Start, page, survey};
use sidelight_resolver::check_staleness;
use tokio::sync::OwnedSemaphorePermit;

use crate::context::Node;
use crate::freshness::dated;
use crate::limits::{BULK_ANSWER_BYTES, PAGE, stream_place};
use crate::params::Params;
use crate::reply::{Problem, Reply, negotiated};

const EVENT_STREAM: &str = "text/event-stream";
const KEEP_ALIVE: Duration = Duration::from_secs(15);
/// Events held for one consumer at a time.
const PIECE: usize = 250;
/// A request with a cursor looks at no more events than this. One with `after` has no such bound,
/// since its client may take an empty answer for the end of the feed.
const SCANNED_BY_CURSOR: u64 = 100_000;

struct Consumer {
    node: Arc<Node>,
    filter: Arc<Filter>,
    position: u64,
    /// How many more events it wants.
    wanted: usize,
    live: bool,
    /// A live stream has cursors for its ids, and not sequence numbers.
    uses_cursors: bool,
    at_end: bool,
    _place: Option<OwnedSemaphorePermit>,
}

/// What an answer that is no live stream will hold.
struct Extent {
    /// The `seq` of its first event.
    first: Option<u64>,
    count: usize,
    /// The last event that it looks at.
    end: Start,
}

/// Finds that out beforehand, so that the answer's headers can tell it.
async fn extent(
    node: &Node,
    start: Start,
    limit: usize,
    filter: &Arc<Filter>,
) -> Result<Extent, Problem> {
    let furthest = match start {
        Start::Cursor(_) => start.seq() + SCANNED_BY_CURSOR,
        Start::After(_) => node.api.index.totals().events,
    };
    let mut extent = Extent {
        first: None,
        count: 0,
        end: start,
    };
    let mut bytes = 0;
    loop {
        let (index, filter) = (node.api.index.clone(), filter.clone());
        let (after, wanted) = (extent.end.seq(), limit - extent.count);
        let read = node
            .feed
            .run_patiently(move || survey(&index, after, wanted, &filter));
        let page = read.await??;
        extent.first = extent.first.or(page.lines.first().copied());
        extent.count += page.lines.len();
        if page.cursor.is_some() {
            extent.end = Start::Cursor(page.cursor);
        }
        bytes += page.document_bytes;
        let is_full = extent.count == limit || bytes >= BULK_ANSWER_BYTES;
        if page.at_end || is_full || page.position >= furthest {
            return Ok(extent);
        }
    }
}

/// `Last-Event-ID` wins, since a browser sends it with the URL that it began with.
fn start_of(params: &Params<'_>, headers: &HeaderMap) -> Result<Start, Problem> {
    let cursor = params.read("cursor", "an event's cursor, or empty", Start::at_cursor)?;
    let asked = match (cursor, params.number("after")?) {
        (Some(_), Some(_)) => return Err(Problem::invalid("give cursor or after, and not both")),
        (cursor, after) => cursor.unwrap_or(Start::After(after.unwrap_or(0))),
    };
    let Some(id) = headers.get("last-event-id") else {
        return Ok(asked);
    };
    let id = id.to_str().unwrap_or_default();
    let resumed = match id.parse() {
        Ok(seq) if cursor.is_none() => Some(Start::After(seq)),
        _ => Start::at_cursor(id).filter(|_| !id.is_empty()),
    };
    resumed.ok_or_else(|| Problem::invalid("Last-Event-ID must be an id that this stream sent"))
}

pub(crate) async fn events(State(node): State<Arc<Node>>, uri: Uri, headers: HeaderMap) -> Reply {
    let index = node.api.index.clone();
    let params = Params::of(
        &uri,
        &[
            "after",
            "cursor",
            "seen",
            "limit",
            "type",
            "did",
            "didType",
            "documents",
            "indexId",
        ],
    )?;
    let mut filter = Filter::default();
    for name in ["type", "did", "didType"] {
        params
            .all(name)
            .try_for_each(|list| filter.add(name, list, index.network()))
            .map_err(Problem::invalid)?;
    }
    let choices = [
        ("true", Documents::All),
        ("latest", Documents::Latest),
        ("false", Documents::None),
    ];
    filter.documents = params.choice("documents", choices)?.unwrap_or_default();
    if filter.documents != Documents::None {
        check_staleness(index.freshness().stale.as_ref(), node.api.max_staleness)
            .map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", error))?;
    }
    let start = start_of(&params, &headers)?;
    if params.all("indexId").any(|id| id != index.id()) {
        let message = format!(
            "the index was rebuilt and is now {}; its feed starts again from 1",
            index.id()
        );
        return Err(Problem::new(StatusCode::CONFLICT, "index_rebuilt", message));
    }
    let seen = params.read("seen", "a cursor, or empty", Start::at_cursor)?;
    let checked = index.clone();
    let lost = node.feed.run_patiently(move || {
        let view = checked.view();
        let mut checks = [start]
            .into_iter()
            .chain(seen)
            .map(|place| place.check(&view));
        checks.find_map(Result::transpose).transpose()
    });
    if let Some(lost) = lost.await?? {
        let code = match lost {
            Lost::PastTheEnd { .. } => "past_the_end",
            Lost::OtherHistory => "other_history",
        };
        return Err(Problem::new(StatusCode::CONFLICT, code, lost));
    }
    let live = headers.get_all(ACCEPT).iter().any(|accept| {
        accept
            .to_str()
            .is_ok_and(|accept| accept.contains(EVENT_STREAM))
    });
    let limit = params.limit()?;
    let mut consumer = Consumer {
        filter: Arc::new(filter),
        position: start.seq(),
        uses_cursors: matches!(start, Start::Cursor(_)),
        wanted: limit.unwrap_or(usize::MAX),
        live,
        at_end: false,
        _place: live.then(|| stream_place(&node.streams)).transpose()?,
        node,
    };
    let mut reach = Vec::new();
    if !live {
        let Extent { first, count, end } = extent(
            &consumer.node,
            start,
            limit.unwrap_or(PAGE),
            &consumer.filter,
        )
        .await?;
        consumer.position = first.map_or(end.seq(), |first| first - 1);
        consumer.wanted = count;
        reach.push(("sidelight-scanned", end.seq().to_string()));
        if let Start::Cursor(Some(cursor)) = end {
            reach.push(("sidelight-cursor", cursor.to_string()));
        }
    }
    let headers = [
        (
            CONTENT_TYPE.as_str(),
            if live {
                EVENT_STREAM
            } else {
                "application/x-ndjson"
            }
            .to_owned(),
        ),
        ("sidelight-index-id", index.id()),
        ("sidelight-last-seq", index.totals().events.to_string()),
        // Keeps nginx from holding a live stream back.
        ("x-accel-buffering", "no".to_owned()),
    ];
    // A browser cannot read a stream's headers, so the first comment names the index too.
    let greeting = stream::iter(
        live.then(|| Ok::<_, io::Error>(format!(": index {}\n\n", index.id()).into())),
    );
    let backlog = consumer.node.backlog.clone();
    let pages = stream::try_unfold(consumer, Consumer::next);
    let pieces = pages
        .map_ok(move |text| backlog.send(text.into()))
        .try_flatten();
    let body = Body::from_stream(greeting.chain(pieces));
    Ok(dated(
        negotiated((headers, AppendHeaders(reach), body).into_response()),
        Some(&index.freshness()),
    ))
}

impl Consumer {
    async fn next(mut self) -> io::Result<Option<(String, Consumer)>> {
        loop {
            if self.wanted == 0 || (self.at_end && !self.live) {
                return Ok(None);
            }
            if self.at_end {
                let (mut progress, position) = (self.node.api.index.watch(), self.position);
                let news = tokio::time::timeout(KEEP_ALIVE, async move {
                    progress
                        .wait_for(|now| now.totals.events > position)
                        .await
                        .is_ok()
                });
                match self.node.stop.run_until_cancelled(news).await {
                    Some(Ok(true)) => {}
                    Some(Err(_)) => return Ok(Some((":\n\n".to_owned(), self))),
                    _ => return Ok(None),
                }
            }
            let (index, filter, position, limit) = (
                self.node.api.index.clone(),
                self.filter.clone(),
                self.position,
                self.wanted.min(PIECE),
            );
            let read = self
                .node
                .feed
                .run_patiently(move || page(&index, position, limit, &filter))
                .await;
            let page = read
                .map_err(|problem| io::Error::other(problem.message))?
                .map_err(io::Error::other)?;
            (self.position, self.at_end, self.wanted) =
                (page.position, page.at_end, self.wanted - page.lines.len());
            let mut text: String = page.lines.iter().map(|line| self.frame(line)).collect();
            // An id alone is no event, and moves the place that a client resumes from.
            if let (true, Some(cursor)) = (self.live && self.uses_cursors, page.cursor)
                && page.lines.last().is_none_or(|line| line.cursor != cursor)
            {
                text += &format!("id: {cursor}\n\n");
            }
            if !text.is_empty() {
                return Ok(Some((text, self)));
            }
        }
    }

    fn frame(
        &self,
        Line {
            seq, cursor, json, ..
        }: &Line,
    ) -> String {
        match (self.live, self.uses_cursors) {
            (true, true) => format!("id: {cursor}\ndata: {json}\n\n"),
            (true, false) => format!("id: {seq}\ndata: {json}\n\n"),
            (false, _) => format!("{json}\n"),
        }
    }
}
