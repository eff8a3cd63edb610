//! Bounds the memory of large answers that wait for slow clients.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::http::header::CONTENT_LENGTH;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::{Stream, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::limits::{BACKLOG_BYTES, SMALL_ANSWER_BYTES, busy};

/// The room that all such answers share.
#[derive(Clone)]
pub(crate) struct Backlog(Arc<Semaphore>);

/// Some of that room, until it is dropped.
pub(crate) type Room = Option<OwnedSemaphorePermit>;

impl Backlog {
    pub fn new() -> Backlog {
        Backlog(Arc::new(Semaphore::new(BACKLOG_BYTES)))
    }

    /// For an answer that has begun, and so has to wait its turn.
    pub async fn wait_for(&self, bytes: usize) -> Room {
        self.0
            .clone()
            .acquire_many_owned(bytes.min(BACKLOG_BYTES) as u32)
            .await
            .ok()
    }

    /// The answer as it is if it is small or a stream. A large one holds room until it is sent, or
    /// is refused.
    pub async fn admit(&self, response: Response) -> Response {
        let size = response.body().size_hint().exact().unwrap_or(0) as usize;
        if size <= SMALL_ANSWER_BYTES {
            return response;
        }
        let Ok(room) = self
            .0
            .clone()
            .try_acquire_many_owned(size.min(BACKLOG_BYTES) as u32)
        else {
            return busy("large answers").into_response();
        };
        let (mut head, body) = response.into_parts();
        let bytes = axum::body::to_bytes(body, usize::MAX)
            .await
            .unwrap_or_default();
        head.headers.insert(CONTENT_LENGTH, bytes.len().into());
        Response::from_parts(
            head,
            Body::from_stream(in_pieces::<Infallible>(bytes, Some(room))),
        )
    }
}

/// The server copies what it is given into the connection's buffer, so it is given a little at a
/// time.
pub(crate) fn in_pieces<E>(mut bytes: Bytes, room: Room) -> impl Stream<Item = Result<Bytes, E>> {
    stream::iter(std::iter::from_fn(move || {
        let _held = &room;
        let piece = bytes.split_to(bytes.len().min(SMALL_ANSWER_BYTES / 2));
        (!piece.is_empty()).then_some(Ok(piece))
    }))
}
