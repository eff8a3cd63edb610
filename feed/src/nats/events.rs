//! Publishes the feed. Each event names its place in the stream, and NATS refuses it at any other.
//! That place is its `seq`, unless other clients have put messages of their own there.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::{Config, Info};
use futures::{StreamExt, TryStreamExt, stream};
use sidelight_index::Index;

use super::connect::{Message, Nats, REQUESTS_AT_ONCE, is_observers};
use super::follower::{Follower, WINDOW, next_commit};
use super::layout::OWNER;
use super::{Error, Settings, blocking};
use crate::{Filter, Line, page};

const STREAM: &str = "SIDELIGHT_EVENTS";
/// Only what events use, so that the stream takes nothing else that is said on `sidelight.*`.
const SUBJECTS: [&str; 3] = ["sidelight.did.*", "sidelight.anchor.*", "sidelight.fork"];
/// The stream metadata that counts the places that hold no event, for when the events before them
/// have been removed.
const FOREIGN: &str = "sidelight.foreign";
/// For this long after another client has written to the stream, events are sent one at a time,
/// which leaves no gap.
const CAUTION: Duration = Duration::from_secs(30);

/// An event's `seq`, and a message's number in the stream.
#[derive(Clone, Copy, Default)]
struct Place {
    seq: u64,
    sequence: u64,
}

fn messages(lines: Vec<Line>, end: Place) -> impl Iterator<Item = Message> {
    (end.sequence..).zip(lines).map(
        |(
            before,
            Line {
                kind, detail, json, ..
            },
        )| {
            let mut headers = HeaderMap::new();
            headers.insert(NATS_EXPECTED_LAST_SEQUENCE, before.to_string());
            let subject = ["sidelight", kind]
                .into_iter()
                .chain(detail)
                .collect::<Vec<_>>()
                .join(".");
            Message {
                subject,
                headers,
                payload: json.into(),
            }
        },
    )
}

/// The `seq` of the event in a message, unless it is another client's.
fn event_in(message: &StreamMessage) -> Option<u64> {
    let seq =
        serde_json::from_slice::<serde_json::Value>(&message.payload).ok()?["seq"].as_u64()?;
    (is_observers(message) && (1..=message.sequence).contains(&seq)).then_some(seq)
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
        owner => Err(Error::ForeignFeed(
            owner.cloned().unwrap_or_else(|| "unknown".into()),
        )),
    }
}

async fn lines(index: &Index, after: u64, limit: usize) -> Result<Vec<Line>, Error> {
    let index = index.clone();
    blocking(move || Ok(page(&index, after, limit, &Filter::default())?.lines)).await
}

/// The end of the stream, the oldest first: its last `count` events and one more, and the messages
/// after that one. Another client's message has no `seq`.
async fn read_tail(
    nats: &Nats,
    index: &Index,
    info: &Info,
    count: usize,
) -> Result<Vec<(u64, Option<u64>)>, Error> {
    let mut messages = nats.messages_at(
        STREAM,
        (info.state.first_sequence.max(1)..=info.state.last_sequence).rev(),
    );
    let (mut tail, mut events) = (Vec::new(), 0);
    while events <= count
        && let Some(message) = messages.try_next().await?
    {
        let seq = event_in(&message);
        if let Some(seq) = seq.filter(|_| events == 0)
            && lines(index, seq - 1, 1)
                .await?
                .pop()
                .is_none_or(|ours| !ours.is_same_event(&message.payload))
        {
            return Err(diverged());
        }
        events += usize::from(seq.is_some());
        tail.push((message.sequence, seq));
    }
    if events <= count && info.state.first_sequence <= 1 {
        tail.push((0, Some(0)));
    }
    tail.reverse();
    Ok(tail)
}

/// A copy of a data folder has the same id, and may have gone another way since.
fn diverged() -> Error {
    Error::ForeignFeed("a copy of this data folder that went another way".into())
}

/// The last event that follows all those before it. Any that were stored after a gap are deleted,
/// to be sent again.
///
/// A round is sent without waiting, so a message that slips in makes NATS refuse one event, and
/// take the later ones. `Nats-Expected-Last-Msg-Id` would prevent that, but a mismatch of it puts a
/// replicated stream out of service.
async fn last_event(nats: &Nats, index: &Index, info: &Info, round: usize) -> Result<u64, Error> {
    let (mut last, mut after_foreign, mut misplaced) = (None, false, Vec::new());
    for (sequence, seq) in read_tail(nats, index, info, round).await? {
        let skips = after_foreign && last.zip(seq).is_some_and(|(last, seq)| seq > last + 1);
        match seq {
            Some(_) if skips || !misplaced.is_empty() => misplaced.push(sequence),
            Some(_) => last = seq,
            None => {}
        }
        after_foreign = seq.is_none();
    }
    let handle = nats.0.get_stream_no_info(STREAM).await?;
    let deletions = stream::iter(misplaced).map(|sequence| handle.delete_message(sequence));
    deletions
        .buffered(REQUESTS_AT_ONCE)
        .try_collect::<Vec<_>>()
        .await?;
    if let Some(seq) = last {
        return Ok(seq);
    }
    let foreign: u64 = info
        .config
        .metadata
        .get(FOREIGN)
        .and_then(|count| count.parse().ok())
        .unwrap_or(0);
    let seq = info
        .state
        .first_sequence
        .saturating_sub(1)
        .min(info.state.last_sequence.saturating_sub(foreign));
    if seq <= index.totals().events {
        Ok(seq)
    } else {
        Err(diverged())
    }
}

/// The stream's last event, and its last message. `round` is the most events that may have been
/// sent at once.
async fn find_end(nats: &Nats, index: &Index, info: Info, round: usize) -> Result<Place, Error> {
    let end = Place {
        seq: last_event(nats, index, &info, round).await?,
        sequence: info.state.last_sequence,
    };
    let mut config = info.config.clone();
    // An older release made the stream with this one subject.
    if config.subjects == ["sidelight.>"] {
        config.subjects = SUBJECTS.map(String::from).into();
    }
    if end.sequence > end.seq || config.metadata.contains_key(FOREIGN) {
        config
            .metadata
            .insert(FOREIGN.to_owned(), (end.sequence - end.seq).to_string());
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
    let mut end = find_end(nats, index, held(nats, index, settings).await?, WINDOW).await?;
    let mut cautious_until = Instant::now();
    loop {
        follower.reached(end.seq);
        let next = lines(
            index,
            end.seq,
            if Instant::now() < cautious_until {
                1
            } else {
                WINDOW
            },
        )
        .await?;
        let (round, mut failure) = (next.len(), None);
        if let Some(seq) = next.last().map(|last| last.seq) {
            match nats.publish(messages(next, end)).await {
                Ok(sequence) => {
                    end = Place { seq, sequence };
                    continue;
                }
                Err(error) => failure = Some(error),
            }
        } else {
            next_commit(index, end.seq).await;
        }
        // The stream may have been deleted, started over, added to, or cut short by a crash.
        let info = held(nats, index, settings).await?;
        if info.state.last_sequence != end.sequence {
            // What is left of a round that failed may be stored only now, so the look back reaches
            // over that too.
            let depth = round
                .max(info.state.last_sequence.abs_diff(end.sequence) as usize)
                .min(WINDOW);
            let found = find_end(nats, index, info, depth).await?;
            if found.sequence - found.seq > end.sequence - end.seq {
                cautious_until = Instant::now() + CAUTION;
            }
            end = found;
        } else if let Some(error) = failure {
            return Err(error);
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
