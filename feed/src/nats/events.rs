//! Publishes the feed. An event's number in the stream is its `seq`, and NATS refuses it at any other place.

use std::convert::Infallible;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::stream::Config;
use sidelight_index::Index;

use super::connect::{Message, Nats};
use super::layout::OWNER;
use super::publisher::{Follower, WINDOW, next_commit};
use super::{Error, Settings, blocking};
use crate::{Filter, Line, page};

const STREAM: &str = "SIDELIGHT_EVENTS";

fn message(Line { seq, kind, detail, json }: Line) -> Message {
    let mut headers = HeaderMap::new();
    headers.insert(NATS_EXPECTED_LAST_SEQUENCE, (seq - 1).to_string());
    let subject = ["sidelight", kind].into_iter().chain(detail).collect::<Vec<_>>().join(".");
    Message { subject, headers, payload: json.into() }
}

async fn create(nats: &Nats, index: &Index, settings: &Settings) -> Result<(), Error> {
    let config = Config {
        name: STREAM.to_owned(),
        subjects: vec!["sidelight.>".to_owned()],
        num_replicas: settings.replicas,
        metadata: [(OWNER.to_owned(), index.id().to_owned())].into(),
        ..Config::default()
    };
    Ok(nats.0.create_stream(config).await.map(drop)?)
}

/// The last event that the stream holds, if the stream is this index's.
async fn held(nats: &Nats, index: &Index, settings: &Settings) -> Result<u64, Error> {
    let Some(info) = nats.info(STREAM).await? else { return create(nats, index, settings).await.map(|()| 0) };
    match info.config.metadata.get(OWNER) {
        Some(owner) if owner == index.id() => Ok(info.state.last_sequence),
        owner => Err(Error::ForeignFeed(owner.cloned().unwrap_or_else(|| "unknown".into()))),
    }
}

async fn lines(index: &Index, after: u64, limit: usize) -> Result<Vec<Line>, Error> {
    let index = index.clone();
    blocking(move || Ok(page(&index, after, limit, &Filter::default())?.lines)).await
}

pub(super) async fn publish(
    nats: &Nats,
    index: &Index,
    settings: &Settings,
    follower: &Follower,
) -> Result<Infallible, Error> {
    // A copy of a data folder has the same id, and may have gone another way since.
    let mut position = held(nats, index, settings).await?;
    let last = nats.last(STREAM, "sidelight.>").await?;
    let diverged = match last {
        Some(last) => lines(index, last.sequence.saturating_sub(1), 1)
            .await?
            .first()
            .is_none_or(|ours| ours.json.as_bytes() != last.payload),
        None => position > index.totals().events,
    };
    if diverged {
        return Err(Error::ForeignFeed("a copy of this data folder that went another way".into()));
    }
    loop {
        follower.reached(position);
        let next = lines(index, position, WINDOW).await?;
        if next.is_empty() {
            next_commit(index, position).await;
            // The stream may have been deleted, or started over by another index, while nothing was sent.
            position = held(nats, index, settings).await?;
        } else {
            position = nats.publish(next.into_iter().map(message)).await?;
        }
    }
}

/// Deletes the stream of events, and makes an empty one for this index.
pub async fn start_over(index: &Index, settings: &Settings) -> Result<(), Error> {
    let nats = Nats::connect(settings).await?;
    // The former owner makes the stream anew if it finds none, and may get there first.
    for _ in 0..5 {
        if nats.info(STREAM).await?.is_some() {
            nats.0.delete_stream(STREAM).await?;
        }
        if held(&nats, index, settings).await.is_ok() {
            return Ok(());
        }
    }
    held(&nats, index, settings).await.map(drop)
}
