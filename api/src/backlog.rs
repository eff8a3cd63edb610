//! Bounds the memory of large answers that wait for slow clients. When it is full, the answer whose
//! client has taken nothing for the longest time is cut short.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};

use axum::body::{Body, HttpBody};
use axum::http::header::CONTENT_LENGTH;
use axum::response::Response;
use bytes::Bytes;
use futures::{Stream, stream};
use sidelight_base::lock;

use crate::limits::{BACKLOG_BYTES, SMALL_ANSWER_BYTES};

/// The server copies what it is given into the connection's buffer, so it is given this much at a
/// time.
const PIECE_BYTES: usize = SMALL_ANSWER_BYTES / 2;

#[derive(Clone, Default)]
pub(crate) struct Backlog(Arc<Mutex<Waiting>>);

#[derive(Default)]
struct Waiting {
    /// By when a piece was last taken.
    answers: BTreeMap<u64, Bytes>,
    next_id: u64,
    bytes: usize,
}

impl Waiting {
    fn add(&mut self, answer: Bytes) -> u64 {
        while self.bytes + answer.len() > BACKLOG_BYTES
            && let Some((_, oldest)) = self.answers.pop_first()
        {
            self.bytes -= oldest.len();
        }
        self.bytes += answer.len();
        self.put_last(answer)
    }

    fn put_last(&mut self, answer: Bytes) -> u64 {
        self.next_id += 1;
        self.answers.insert(self.next_id, answer);
        self.next_id
    }
}

/// One answer's pieces. Dropping it frees the answer.
struct Pieces {
    backlog: Backlog,
    id: u64,
    sent: usize,
    size: usize,
}

impl Iterator for Pieces {
    type Item = io::Result<Bytes>;

    fn next(&mut self) -> Option<io::Result<Bytes>> {
        let range = self.sent..self.size.min(self.sent + PIECE_BYTES);
        if range.is_empty() {
            return None;
        }
        self.sent = range.end;
        let mut waiting = lock(&self.backlog.0);
        let Some(answer) = waiting.answers.remove(&self.id) else {
            return Some(Err(io::Error::other("the client is too slow")));
        };
        let piece = answer.slice(range);
        self.id = waiting.put_last(answer);
        Some(Ok(piece))
    }
}

impl Drop for Pieces {
    fn drop(&mut self) {
        let mut waiting = lock(&self.backlog.0);
        if waiting.answers.remove(&self.id).is_some() {
            waiting.bytes -= self.size;
        }
    }
}

impl Backlog {
    /// It ends in an error if the answer has had to make room.
    pub fn send(&self, answer: Bytes) -> impl Stream<Item = io::Result<Bytes>> + use<> {
        let size = answer.len();
        let id = lock(&self.0).add(answer);
        stream::iter(Pieces {
            backlog: self.clone(),
            id,
            sent: 0,
            size,
        })
    }

    /// Leaves a small answer or a stream as it is.
    pub async fn admit(&self, response: Response) -> Response {
        let size = response.body().size_hint().exact().unwrap_or(0);
        if size <= SMALL_ANSWER_BYTES as u64 {
            return response;
        }
        let (mut head, body) = response.into_parts();
        let bytes = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap_or_default();
        head.headers.insert(CONTENT_LENGTH, size.into());
        Response::from_parts(head, Body::from_stream(self.send(bytes)))
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, StreamExt};

    use super::*;

    #[test]
    fn a_client_that_reads_outlasts_those_that_do_not() {
        let (backlog, answer) = (Backlog::default(), Bytes::from(vec![0; BACKLOG_BYTES / 3]));
        let mut streams = vec![backlog.send(answer.clone())];
        for _ in 0..5 {
            streams.push(backlog.send(answer.clone()));
            assert!(matches!(
                streams[0].next().now_or_never(),
                Some(Some(Ok(_)))
            ));
        }
        assert!(matches!(
            streams[1].next().now_or_never(),
            Some(Some(Err(_)))
        ));
    }
}
