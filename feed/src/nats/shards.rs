//! Writes states into their buckets, and keeps each bucket's mark.

use std::collections::{BTreeSet, HashSet};
use std::fmt::Display;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_LAST_SEQUENCE;
use async_nats::jetstream::consumer::pull::OrderedConfig;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use sidelight_index::{Event, Index};
use sidelight_protocol::{AnchorNumber, Suffix, sha256};
use sidelight_resolver::{When, look_up};

use super::connect::{Message, Nats, is_observers};
use super::follower::WINDOW;
use super::layout::{Bucket, Mark, OPERATION_HEADER, PARTS_HEADER, UNBORN_HEADER};
use super::marks::Fit;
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

struct Key {
    suffix: Suffix,
    is_part: bool,
    is_deleted: bool,
}

type Header = Option<(&'static str, String)>;

pub(super) struct Shards<'a> {
    nats: &'a Nats,
    index: &'a Index,
    owner: String,
    /// `last` follows each write, and `keys` each call of [`Shards::count_keys`].
    pub marks: Vec<Mark>,
    /// How many keys each bucket should have gained since then.
    gains: Vec<i64>,
    /// The DIDs that are stored in parts.
    large: HashSet<Suffix>,
    /// The DIDs with no state that this has given a key all the same.
    stateless: HashSet<Suffix>,
    /// A bucket has gained fewer keys than expected. Either some were there before, or others have
    /// been purged.
    pub needs_audit: bool,
}

impl<'a> Shards<'a> {
    pub fn new(nats: &'a Nats, index: &'a Index, marks: Vec<Mark>) -> Shards<'a> {
        let (gains, large, stateless) = (vec![0; marks.len()], HashSet::new(), HashSet::new());
        Shards {
            nats,
            index,
            owner: index.id(),
            marks,
            gains,
            large,
            stateless,
            needs_audit: false,
        }
    }

    /// Marks `count` buckets anew, and deletes from them what the index does not have.
    pub async fn reconcile(
        nats: &'a Nats,
        index: &'a Index,
        count: u32,
    ) -> Result<Shards<'a>, Error> {
        let (owner, mut marks) = (index.id(), Vec::new());
        for bucket in (0..count).map(Bucket::States) {
            // Whatever the former owner got past the fence stands before this key.
            let (subject, payload) = (bucket.inlet(&owner, "owner"), owner.clone().into());
            let first = nats
                .publish([Message {
                    subject,
                    headers: HeaderMap::new(),
                    payload,
                }])
                .await?;
            marks.push(Mark {
                first,
                last: first,
                keys: 1,
            });
        }
        let mut shards = Shards::new(nats, index, marks);
        for shard in 0..count {
            let (mut strays, mut large) = (BTreeSet::new(), Vec::new());
            let listing = shards.list(shard, |key| {
                large.extend(key.is_part.then_some(key.suffix));
                strays.extend(
                    (!key.is_deleted && index.state(key.suffix)?.is_none()).then_some(key.suffix),
                );
                Ok(())
            });
            listing.await?;
            shards.large.extend(large);
            shards.put(strays).await?;
        }
        shards.count_keys().await.map(|()| shards)
    }

    /// Gives each DID's key in a bucket, up to its mark.
    async fn list(
        &self,
        shard: u32,
        mut take: impl FnMut(Key) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (name, end) = (
            Bucket::States(shard).stream(),
            self.marks[shard as usize].last,
        );
        let stream = self.nats.0.get_stream(&name).await?;
        let consumer = stream
            .create_consumer(OrderedConfig {
                headers_only: true,
                ..OrderedConfig::default()
            })
            .await?;
        let (mut keys, mut at) = (consumer.messages().await?, 0);
        while at < end {
            let stalled = || Error::Unreachable(format!("listing {name} stalled"));
            let key = tokio::time::timeout(Duration::from_secs(30), keys.next()).await;
            let key = key.ok().flatten().ok_or_else(stalled)??;
            let info = key.info().map_err(|_| stalled())?;
            at = if info.pending == 0 {
                end
            } else {
                info.stream_sequence
            };
            let mut tokens = key.subject.split('.').skip(2);
            if let Some(suffix) = tokens.next().and_then(Suffix::parse) {
                let is_deleted = key
                    .headers
                    .as_ref()
                    .is_some_and(|headers| headers.get(OPERATION_HEADER).is_some());
                take(Key {
                    suffix,
                    is_part: tokens.next().is_some(),
                    is_deleted,
                })?;
            }
        }
        Ok(())
    }

    /// Notes that these DIDs, about to be written, had no state before. As a rule each is a new
    /// key.
    pub fn expect_new(&mut self, suffixes: impl IntoIterator<Item = Suffix>) {
        for suffix in suffixes {
            let is_new = !self.stateless.remove(&suffix);
            *self.gain_of(suffix) += i64::from(is_new);
        }
    }

    /// Completes the marks after writing. It fails if a bucket does not end in the last write.
    pub async fn count_keys(&mut self) -> Result<(), Error> {
        for (shard, (mark, gain)) in (0..).zip(self.marks.iter_mut().zip(&mut self.gains)) {
            let found = self.nats.measure(Bucket::States(shard)).await?;
            let found = found
                .filter(|found| found.last == mark.last && mark.fit(Some(*found)) != Fit::Lost);
            let keys = found.ok_or(Error::Lost)?.keys;
            self.needs_audit |= keys != mark.keys.saturating_add_signed(std::mem::take(gain));
            mark.keys = keys;
        }
        Ok(())
    }

    /// Fails unless every DID in the index has a key, apart from those that events after `seq` will
    /// write.
    pub async fn audit(&mut self, seq: u64) -> Result<(), Error> {
        let count = self.marks.len() as u32;
        for shard in 0..count {
            let mut held = HashSet::new();
            let listing = self.list(shard, |key| {
                held.extend((!key.is_part && !key.is_deleted).then(|| short(key.suffix)));
                Ok(())
            });
            listing.await?;
            let index = self.index.clone();
            let is_lacking = move |suffix| {
                Bucket::shard_of(suffix, count) == shard && !held.contains(&short(suffix))
            };
            if blocking(move || lacks_a_did(&index, seq, is_lacking)).await? {
                return Err(Error::Lost);
            }
        }
        self.needs_audit = false;
        Ok(())
    }

    /// Goes on from writes that were cut off, whose events will be followed again.
    pub async fn resume(&mut self) -> Result<(), Error> {
        for (shard, mark) in (0..).zip(&mut self.marks) {
            let found = self.nats.measure(Bucket::States(shard)).await?;
            let found = found
                .filter(|found| mark.fit(Some(*found)) != Fit::Lost)
                .ok_or(Error::Lost)?;
            let name = Bucket::States(shard).stream();
            let later = self.nats.messages_at(&name, mark.last + 1..=found.last);
            if later
                .try_any(|message| std::future::ready(!is_observers(&message)))
                .await?
            {
                return Err(Error::Lost);
            }
            self.needs_audit |= found.keys != mark.keys;
            *mark = Mark {
                first: mark.first,
                ..found
            };
        }
        Ok(())
    }

    /// Writes these DIDs as the index has them now.
    pub async fn put(&mut self, mut suffixes: BTreeSet<Suffix>) -> Result<(), Error> {
        let room = self
            .nats
            .0
            .client()
            .server_info()
            .max_payload
            .saturating_sub(OVERHEAD)
            .max(OVERHEAD);
        while !suffixes.is_empty() {
            let index = self.index.clone();
            let (rest, values) = blocking(move || read(&index, suffixes)).await?;
            suffixes = rest;
            let (mut heads, mut outdated) = (Vec::new(), Vec::new());
            for (suffix, value) in values {
                let (was_large, mut first_part) = (self.large.remove(&suffix), None);
                self.stateless
                    .extend((!matches!(value, Value::State(_))).then_some(suffix));
                heads.push(match value {
                    Value::State(bytes) if bytes.len() > room => {
                        let (first, key, parts) = self.put_parts(suffix, &bytes, room).await?;
                        first_part = Some(first);
                        (suffix, Some((PARTS_HEADER, parts.to_string())), key.into())
                    }
                    Value::State(bytes) => (suffix, None, bytes),
                    Value::Unborn(number, reason) => (
                        suffix,
                        Some((UNBORN_HEADER, number.to_string())),
                        reason.into(),
                    ),
                    Value::Absent => (
                        suffix,
                        Some((OPERATION_HEADER, "DEL".to_owned())),
                        Bytes::new(),
                    ),
                });
                outdated
                    .extend((was_large || first_part.is_some()).then_some((suffix, first_part)));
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

    /// Stores the parts under keys of their own, so that the old ones serve until the head is
    /// replaced. Returns the first part's sequence number, their common key, and how many there
    /// are.
    async fn put_parts(
        &mut self,
        suffix: Suffix,
        bytes: &Bytes,
        room: usize,
    ) -> Result<(u64, String, usize), Error> {
        let key = format!("{suffix}.{}-{room}", hex::encode(&sha256(bytes)[..16]));
        let first = self.mark_of(suffix).last + 1;
        for (at, part) in bytes.chunks(room).enumerate() {
            let message = self.message(suffix, format!("{key}.{at}"), None, bytes.slice_ref(part));
            self.nats.publish([message]).await?;
        }
        self.large.insert(suffix);
        *self.gain_of(suffix) += bytes.len().div_ceil(room) as i64;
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
        *self.gain_of(suffix) -= response.purged as i64;
        Ok(())
    }

    fn bucket_of(&self, suffix: Suffix) -> Bucket {
        Bucket::of(suffix, self.marks.len() as u32)
    }

    fn gain_of(&mut self, suffix: Suffix) -> &mut i64 {
        let shard = Bucket::shard_of(suffix, self.marks.len() as u32);
        &mut self.gains[shard as usize]
    }

    fn mark_of(&mut self, suffix: Suffix) -> &mut Mark {
        let shard = Bucket::shard_of(suffix, self.marks.len() as u32);
        &mut self.marks[shard as usize]
    }

    /// The next message for a DID's bucket. NATS refuses it if the bucket has lost the one before.
    fn message(
        &mut self,
        suffix: Suffix,
        key: impl Display,
        header: Header,
        payload: Bytes,
    ) -> Message {
        let (mut headers, mark) = (HeaderMap::new(), self.mark_of(suffix));
        headers.insert(NATS_EXPECTED_LAST_SEQUENCE, mark.last.to_string());
        mark.last += 1;
        if let Some((name, value)) = header {
            headers.insert(name, value);
        }
        Message {
            subject: self.bucket_of(suffix).inlet(&self.owner, key),
            headers,
            payload,
        }
    }
}

/// Enough of a suffix to tell it from the others, in a quarter of the memory.
fn short(suffix: Suffix) -> [u8; 8] {
    std::array::from_fn(|at| suffix.0[24 + at])
}

fn lacks_a_did(
    index: &Index,
    seq: u64,
    is_lacking: impl Fn(Suffix) -> bool,
) -> Result<bool, Error> {
    let (view, mut lacking) = (index.view(), HashSet::new());
    for row in view.states(None, None) {
        lacking.extend(Some(row?.0).filter(|suffix| is_lacking(*suffix)));
    }
    for row in view.events_after(seq) {
        if let (_, Event::Did { suffix, .. }) = row? {
            lacking.remove(&suffix);
        }
    }
    Ok(!lacking.is_empty())
}

type Values = Vec<(Suffix, Value)>;

/// Reads one round's worth of `suffixes`, and returns the rest with them.
fn read(
    index: &Index,
    mut suffixes: BTreeSet<Suffix>,
) -> Result<(BTreeSet<Suffix>, Values), Error> {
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
            None => match look_up(index, Some(suffix), When::Now)?
                .0
                .err()
                .and_then(|absence| absence.create)
            {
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
