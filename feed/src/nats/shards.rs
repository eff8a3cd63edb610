//! Writes states into their buckets, and keeps each bucket's mark.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::consumer::pull::OrderedConfig;
use bytes::Bytes;
use futures::StreamExt;
use sidelight_index::Index;
use sidelight_protocol::{AnchorNumber, Suffix, sha256};
use sidelight_resolver::{When, look_up};

use super::connect::{Message, Nats};
use super::layout::{Bucket, OPERATION_HEADER, PARTS_HEADER, UNBORN_HEADER};
use super::marks::{Fit, Mark};
use super::publisher::WINDOW;
use super::{Error, blocking};

/// Room in a message for its subject and headers.
const OVERHEAD: usize = 512;
/// No more states are read for one round of publishing once they take this much.
const ROUND_BYTES: usize = 8 << 20;

enum Value {
    State(Bytes),
    Unborn(AnchorNumber, String),
    Absent,
}

type Header = Option<(&'static str, String)>;

pub(super) struct Shards<'a> {
    nats: &'a Nats,
    index: &'a Index,
    owner: String,
    /// While writes are under way, `keys` is only the least that a bucket should hold.
    pub marks: Vec<Mark>,
    /// The DIDs that are stored in parts.
    large: HashSet<Suffix>,
}

impl<'a> Shards<'a> {
    pub fn new(nats: &'a Nats, index: &'a Index, marks: Vec<Mark>) -> Shards<'a> {
        Shards { nats, index, owner: index.id(), marks, large: HashSet::new() }
    }

    /// Marks `count` buckets anew, and deletes from them what the index does not have.
    pub async fn reconcile(nats: &'a Nats, index: &'a Index, count: u32) -> Result<Shards<'a>, Error> {
        let mut shards = Shards::new(nats, index, Vec::new());
        for bucket in (0..count).map(Bucket::States) {
            // Whatever the former owner got past the fence stands before this key.
            let (subject, payload) = (bucket.inlet(&shards.owner, "owner"), shards.owner.clone().into());
            let first = nats.publish([Message { subject, headers: HeaderMap::new(), payload }]).await?;
            shards.marks.push(Mark { first, last: first, keys: 1 });
        }
        for shard in 0..count {
            shards.delete_strays(shard).await?;
        }
        shards.count_keys().await.map(|()| shards)
    }

    async fn delete_strays(&mut self, shard: u32) -> Result<(), Error> {
        let (name, end) = (Bucket::States(shard).stream(), self.marks[shard as usize].first);
        let stream = self.nats.0.get_stream(&name).await?;
        let consumer = stream.create_consumer(OrderedConfig { headers_only: true, ..OrderedConfig::default() }).await?;
        let (mut keys, mut listed, mut at) = (consumer.messages().await?, BTreeSet::new(), 0);
        while at < end {
            let stalled = || Error::Unreachable(format!("listing {name} stalled"));
            let key = tokio::time::timeout(Duration::from_secs(30), keys.next()).await;
            let key = key.ok().flatten().ok_or_else(stalled)??;
            at = key.info().map_err(|_| stalled())?.stream_sequence;
            let mut tokens = key.subject.split('.').skip(2);
            if let Some(suffix) = tokens.next().and_then(Suffix::parse) {
                self.large.extend(tokens.next().map(|_| suffix));
                let deleted = key.headers.as_ref().is_some_and(|headers| headers.get(OPERATION_HEADER).is_some());
                listed.extend((!deleted && self.index.state(suffix)?.is_none()).then_some(suffix));
            }
            if listed.len() == WINDOW || at >= end {
                self.put(std::mem::take(&mut listed)).await?;
            }
        }
        Ok(())
    }

    /// Completes the marks after writing. It fails if a bucket holds less than was written to it.
    pub async fn count_keys(&mut self) -> Result<(), Error> {
        for (shard, mark) in (0..).zip(&mut self.marks) {
            let found = self.nats.measure(Bucket::States(shard)).await?;
            let whole = found.filter(|found| found.last == mark.last && found.keys >= mark.keys);
            mark.keys = whole.filter(|_| mark.fit(found) != Fit::Lost).ok_or(Error::Lost)?.keys;
        }
        Ok(())
    }

    /// Goes on from writes that were cut off, whose events will be followed again.
    pub async fn resume(&mut self) -> Result<(), Error> {
        for (shard, mark) in (0..).zip(&mut self.marks) {
            let found = self.nats.measure(Bucket::States(shard)).await?;
            let whole = found.filter(|found| found.keys >= mark.keys && mark.fit(Some(*found)) != Fit::Lost);
            *mark = Mark { first: mark.first, ..whole.ok_or(Error::Lost)? };
        }
        Ok(())
    }

    /// Writes these DIDs as the index has them now.
    pub async fn put(&mut self, mut suffixes: BTreeSet<Suffix>) -> Result<(), Error> {
        let room = self.nats.0.client().server_info().max_payload.saturating_sub(OVERHEAD).max(OVERHEAD);
        while !suffixes.is_empty() {
            let index = self.index.clone();
            let (rest, values) = blocking(move || read(&index, suffixes)).await?;
            suffixes = rest;
            let (mut heads, mut outdated) = (Vec::new(), Vec::new());
            for (suffix, value) in values {
                let (was_large, mut first_part) = (self.large.remove(&suffix), None);
                heads.push(match value {
                    Value::State(bytes) if bytes.len() > room => {
                        let (first, key, parts) = self.put_parts(suffix, &bytes, room).await?;
                        first_part = Some(first);
                        (suffix, Some((PARTS_HEADER, parts.to_string())), key.into())
                    }
                    Value::State(bytes) => (suffix, None, bytes),
                    Value::Unborn(number, reason) => (suffix, Some((UNBORN_HEADER, number.to_string())), reason.into()),
                    Value::Absent => (suffix, Some((OPERATION_HEADER, "DEL".to_owned())), Bytes::new()),
                });
                outdated.extend((was_large || first_part.is_some()).then_some((suffix, first_part)));
            }
            let messages: Vec<Message> = heads
                .into_iter()
                .map(|(suffix, header, payload)| self.message(suffix, suffix, header, payload))
                .collect();
            self.nats.publish(messages).await?;
            for (suffix, first_kept) in outdated {
                self.purge_parts(suffix, first_kept).await?;
            }
        }
        Ok(())
    }

    /// Stores the parts under keys of their own, so that the old ones serve until the head is replaced. Returns the
    /// first part's sequence number, their common key, and how many there are.
    async fn put_parts(&mut self, suffix: Suffix, bytes: &Bytes, room: usize) -> Result<(u64, String, usize), Error> {
        let key = format!("{suffix}.{}-{room}", hex::encode(&sha256(bytes)[..16]));
        let first = self.mark_of(suffix).last + 1;
        for (at, part) in bytes.chunks(room).enumerate() {
            let message = self.message(suffix, format!("{key}.{at}"), None, bytes.slice_ref(part));
            self.nats.publish([message]).await?;
        }
        self.large.insert(suffix);
        Ok((first, key, bytes.len().div_ceil(room)))
    }

    async fn purge_parts(&mut self, suffix: Suffix, first_kept: Option<u64>) -> Result<(), Error> {
        let bucket = self.bucket_of(suffix);
        let purge = self.nats.0.get_stream(bucket.stream()).await?.purge();
        let purge = purge.filter(bucket.subject(format_args!("{suffix}.>")));
        let response = match first_kept {
            Some(sequence) => purge.sequence(sequence).await?,
            None => purge.await?,
        };
        let mark = self.mark_of(suffix);
        mark.keys = mark.keys.saturating_sub(response.purged);
        Ok(())
    }

    fn bucket_of(&self, suffix: Suffix) -> Bucket {
        Bucket::of(suffix, self.marks.len() as u32)
    }

    fn mark_of(&mut self, suffix: Suffix) -> &mut Mark {
        let shard = Bucket::shard_of(suffix, self.marks.len() as u32);
        &mut self.marks[shard as usize]
    }

    /// The next message for a DID's bucket. NATS refuses it if the bucket has lost the one before.
    fn message(&mut self, suffix: Suffix, key: impl Display, header: Header, payload: Bytes) -> Message {
        let (mut headers, mark) = (HeaderMap::new(), self.mark_of(suffix));
        headers.insert(NATS_EXPECTED_LAST_SEQUENCE, mark.last.to_string());
        mark.last += 1;
        if let Some((name, value)) = header {
            headers.insert(name, value);
        }
        Message { subject: self.bucket_of(suffix).inlet(&self.owner, key), headers, payload }
    }
}

type Values = Vec<(Suffix, Value)>;

/// Reads one round's worth of `suffixes`, and returns the rest with them.
fn read(index: &Index, mut suffixes: BTreeSet<Suffix>) -> Result<(BTreeSet<Suffix>, Values), Error> {
    let (view, mut values, mut size) = (index.view(), Vec::new(), 0);
    while values.len() < WINDOW
        && size < ROUND_BYTES
        && let Some(suffix) = suffixes.pop_first()
    {
        let value = match view.state_bytes(suffix)? {
            Some(bytes) => {
                size += bytes.len();
                Value::State(bytes.into())
            }
            None => match look_up(index, Some(suffix), When::Now)?.0.err().and_then(|absence| absence.create) {
                Some((number, reason)) => Value::Unborn(number, reason),
                None => Value::Absent,
            },
        };
        values.push((suffix, value));
    }
    // A state that a power cut took back would have no event to correct it.
    index.durable_events()?;
    Ok((suffixes, values))
}
