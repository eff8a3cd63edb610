//! Publishes the feed. Each event names its place in the stream, and NATS refuses it at any other. That place is its
//! `seq`, unless other clients have put messages of their own there.

use std::convert::Infallible;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{Config, Info};
use futures::{StreamExt, stream};
use sidelight_index::Index;

use super::connect::{Message, Nats};
use super::layout::OWNER;
use super::publisher::{Follower, WINDOW, next_commit};
use super::{Error, Settings, blocking};
use crate::{Filter, Line, page};

const STREAM: &str = "SIDELIGHT_EVENTS";
/// Only what events use, so that the stream takes nothing else that is said on `sidelight.*`.
const SUBJECTS: [&str; 3] = ["sidelight.did.*", "sidelight.anchor.*", "sidelight.fork"];
/// The stream metadata that counts the places that hold no event, for when the events before them have been removed.
const FOREIGN: &str = "sidelight.foreign";
const READS_AT_ONCE: usize = 32;

/// An event's `seq`, and a message's number in the stream.
#[derive(Clone, Copy, Default)]
struct Place {
    seq: u64,
    sequence: u64,
}

fn messages(lines: Vec<Line>, end: Place) -> impl Iterator<Item = Message> {
    (end.sequence..).zip(lines).map(|(before, Line { kind, detail, json, .. })| {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_LAST_SEQUENCE, before.to_string());
        let subject = ["sidelight", kind].into_iter().chain(detail).collect::<Vec<_>>().join(".");
        Message { subject, headers, payload: json.into() }
    })
}

/// The `seq` of the event in a message, if an observer wrote it there. A copy that was sent again names another place.
fn event_in(message: &StreamMessage) -> Option<u64> {
    let before: u64 = message.headers.get(NATS_EXPECTED_LAST_SEQUENCE)?.as_str().parse().ok()?;
    let seq = serde_json::from_slice::<serde_json::Value>(&message.payload).ok()?["seq"].as_u64()?;
    (before.checked_add(1) == Some(message.sequence) && (1..=message.sequence).contains(&seq)).then_some(seq)
}

/// The stream, if it is this index's. It is made if there is none.
async fn held(nats: &Nats, index: &Index, settings: &Settings) -> Result<Info, Error> {
    let Some(info) = nats.info(STREAM).await? else {
        let config = Config {
            name: STREAM.to_owned(),
            subjects: SUBJECTS.map(String::from).into(),
            num_replicas: settings.replicas,
            metadata: [(OWNER.to_owned(), index.id())].into(),
            ..Config::default()
        };
        return Ok(nats.0.create_stream(config).await?.cached_info().clone());
    };
    match info.config.metadata.get(OWNER) {
        Some(owner) if *owner == index.id() => Ok(info),
        owner => Err(Error::ForeignFeed(owner.cloned().unwrap_or_else(|| "unknown".into()))),
    }
}

async fn lines(index: &Index, after: u64, limit: usize) -> Result<Vec<Line>, Error> {
    let index = index.clone();
    blocking(move || Ok(page(&index, after, limit, &Filter::default())?.lines)).await
}

/// The end of the stream, as far back as one round of publishing reaches.
#[derive(Default)]
struct Tail {
    /// The newest first.
    events: Vec<Place>,
    /// The number of the earliest message of another client that has taken an event's place.
    displaced_at: Option<u64>,
}

/// A round is sent without waiting, so a message that slips in makes NATS refuse one event, and take the later ones.
/// `Nats-Expected-Last-Msg-Id` would prevent that, but a mismatch of it puts a replicated stream out of service.
async fn read_tail(nats: &Nats, index: &Index, info: &Info) -> Result<Tail, Error> {
    let sequences = (info.state.first_sequence.max(1)..=info.state.last_sequence).rev();
    let mut messages = stream::iter(sequences).map(|at| nats.message_at(STREAM, at)).buffered(READS_AT_ONCE);
    let (mut tail, mut foreign_at) = (Tail::default(), None);
    while tail.events.len() <= WINDOW {
        let place = match messages.next().await.transpose()? {
            Some(Some(message)) => {
                let Some(seq) = event_in(&message) else {
                    foreign_at = Some(message.sequence);
                    continue;
                };
                let is_last = tail.events.is_empty();
                if is_last && lines(index, seq - 1, 1).await?.pop().is_none_or(|ours| ours.json != message.payload) {
                    return Err(diverged());
                }
                Place { seq, sequence: message.sequence }
            }
            Some(None) => continue,
            None if info.state.first_sequence <= 1 => Place::default(),
            None => break,
        };
        let skips = tail.events.last().is_some_and(|next| next.seq > place.seq + 1);
        tail.displaced_at = foreign_at.take().filter(|_| skips).or(tail.displaced_at);
        tail.events.push(place);
        if place.sequence == 0 {
            break;
        }
    }
    Ok(tail)
}

/// A copy of a data folder has the same id, and may have gone another way since.
fn diverged() -> Error {
    Error::ForeignFeed("a copy of this data folder that went another way".into())
}

/// The last event that follows all those before it. Any that were stored after a gap are deleted, to be sent again.
async fn last_event(nats: &Nats, index: &Index, info: &Info) -> Result<u64, Error> {
    let Tail { events, displaced_at } = read_tail(nats, index, info).await?;
    for Place { seq, sequence } in events {
        if displaced_at.is_none_or(|gap| sequence < gap) {
            return Ok(seq);
        }
        nats.0.get_stream_no_info(STREAM).await?.delete_message(sequence).await?;
    }
    let foreign: u64 = info.config.metadata.get(FOREIGN).and_then(|count| count.parse().ok()).unwrap_or(0);
    let seq = info.state.first_sequence.saturating_sub(1).min(info.state.last_sequence.saturating_sub(foreign));
    if seq <= index.totals().events { Ok(seq) } else { Err(diverged()) }
}

/// The stream's last event, and its last message.
async fn find_end(nats: &Nats, index: &Index, info: Info) -> Result<Place, Error> {
    let end = Place { seq: last_event(nats, index, &info).await?, sequence: info.state.last_sequence };
    let mut config = info.config.clone();
    // An older release made the stream with this one subject.
    if config.subjects == ["sidelight.>"] {
        config.subjects = SUBJECTS.map(String::from).into();
    }
    if end.sequence > end.seq || config.metadata.contains_key(FOREIGN) {
        config.metadata.insert(FOREIGN.to_owned(), (end.sequence - end.seq).to_string());
    }
    if config != info.config {
        nats.0.update_stream(config).await?;
    }
    Ok(end)
}

pub(super) async fn publish(
    nats: &Nats,
    index: &Index,
    settings: &Settings,
    follower: &Follower,
) -> Result<Infallible, Error> {
    let mut end = find_end(nats, index, held(nats, index, settings).await?).await?;
    loop {
        follower.reached(end.seq);
        let next = lines(index, end.seq, WINDOW).await?;
        if let Some(seq) = next.last().map(|last| last.seq) {
            end = Place { seq, sequence: nats.publish(messages(next, end)).await? };
            continue;
        }
        next_commit(index, end.seq).await;
        // While nothing was sent, the stream may have been deleted, started over, added to, or cut short by a crash.
        let info = held(nats, index, settings).await?;
        if info.state.last_sequence != end.sequence {
            end = find_end(nats, index, info).await?;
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
