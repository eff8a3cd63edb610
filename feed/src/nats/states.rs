//! Keeps the buckets equal to the index. The feed says which DIDs to look at, and the index what they are now.

use std::collections::{BTreeSet, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::jetstream::consumer::pull::OrderedConfig;
use bytes::Bytes;
use futures::StreamExt;
use sidelight_index::{Event, Index};
use sidelight_observer::now;
use sidelight_protocol::{AnchorNumber, Suffix, sha256};
use sidelight_resolver::{When, look_up};

use super::connect::{Message, Nats};
use super::layout::{Bucket, FORMAT, FleetStatus, OPERATION_HEADER, PARTS_HEADER, UNBORN_HEADER};
use super::publisher::{Follower, WINDOW, next_commit};
use super::{Error, Settings, blocking};

/// Room in a message for its subject and headers.
const OVERHEAD: usize = 512;
/// No more states are read for one round of publishing once they take this much.
const ROUND_BYTES: usize = 8 << 20;

enum Value {
    State(Bytes),
    Unborn(AnchorNumber, String),
    Absent,
}

struct Mirror<'a> {
    nats: &'a Nats,
    index: &'a Index,
    status: FleetStatus,
    /// The DIDs that are stored in parts.
    large: HashSet<Suffix>,
}

pub(super) async fn mirror(
    nats: &Nats,
    index: &Index,
    settings: &Settings,
    follower: &Follower,
) -> Result<Infallible, Error> {
    let found = nats.claim(index, settings, false).await?;
    let ours = found.clone().filter(|status| status.index_id == index.id() && status.seq <= index.totals().events);
    let empty = FleetStatus {
        format: FORMAT,
        index_id: String::new(),
        network: index.network().clone(),
        shards: settings.shards,
        seq: 0,
        tip: None,
        synced: false,
        dids: 0,
        fresh_at: found.as_ref().map_or(0, |status| status.fresh_at),
    };
    let mut mirror = Mirror { nats, index, status: ours.clone().unwrap_or(empty), large: HashSet::new() };
    if ours.is_none() {
        // A standby that is still syncing would delete DIDs that it has merely not seen yet.
        while found.as_ref().is_some_and(|status| status.tip.is_some()) && !index.status().synced {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        mirror.reconcile().await?;
    }
    let mut checked = now();
    loop {
        let (goal, seen_at) = (index.status(), now());
        while mirror.status.seq < goal.totals.events {
            mirror.follow_feed().await?;
            follower.reached(mirror.status.seq);
        }
        let status = &mut mirror.status;
        status.tip = goal.totals.tip.map(|tip| (tip.height, tip.hash.to_string()));
        (status.synced, status.dids) = (goal.synced, goal.totals.dids);
        status.fresh_at = if goal.scanned && index.has_caught_up() { seen_at } else { status.fresh_at };
        nats.report(index, status).await?;
        follower.reached(status.seq);
        if index.status() == goal {
            next_commit(index, status.seq).await;
        }
        // Someone may have deleted a bucket that no write has gone to since.
        if now().abs_diff(checked) > 10_000 {
            checked = now();
            nats.claim(index, settings, false).await?.ok_or(Error::Empty)?;
        }
    }
}

impl Mirror<'_> {
    /// Deletes what the index does not have. Following the feed from its start then writes all that it has.
    async fn reconcile(&mut self) -> Result<(), Error> {
        self.nats.report(self.index, &self.status).await?;
        for bucket in (0..self.status.shards).map(Bucket::States) {
            // Whatever the former owner got past the fence stands before this mark.
            let end =
                self.nats.publish([self.message(bucket, "owner", None, self.index.id().to_owned().into())]).await?;
            let stream = self.nats.0.get_stream(bucket.stream()).await?;
            let consumer =
                stream.create_consumer(OrderedConfig { headers_only: true, ..OrderedConfig::default() }).await?;
            let (mut keys, mut listed, mut at) = (consumer.messages().await?, BTreeSet::new(), 0);
            while at < end {
                let stalled = || Error::Unreachable(format!("listing {} stalled", bucket.stream()));
                let key = tokio::time::timeout(Duration::from_secs(30), keys.next())
                    .await
                    .ok()
                    .flatten()
                    .ok_or_else(stalled)??;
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
        }
        self.status.index_id = self.index.id().to_owned();
        Ok(())
    }

    async fn follow_feed(&mut self) -> Result<(), Error> {
        let (index, mut position) = (self.index.clone(), self.status.seq);
        let (touched, position) = blocking(move || {
            let mut touched = BTreeSet::new();
            for row in index.view().events_after(position).take(WINDOW * 4) {
                let (seq, event) = row?;
                match event {
                    Event::Did { suffix, .. } => _ = touched.insert(suffix),
                    Event::Anchor { unborn, .. } => touched.extend(unborn),
                    Event::Fork { .. } => {}
                }
                position = seq;
                if touched.len() >= WINDOW * 4 {
                    break;
                }
            }
            Ok((touched, position))
        })
        .await?;
        // States that change are no longer those of the tip that the status names.
        if std::mem::take(&mut self.status.synced) {
            self.nats.report(self.index, &self.status).await?;
        }
        self.put(touched).await?;
        self.status.seq = position;
        self.nats.report(self.index, &self.status).await
    }

    async fn put(&mut self, mut suffixes: BTreeSet<Suffix>) -> Result<(), Error> {
        let room = self.nats.0.client().server_info().max_payload.saturating_sub(OVERHEAD).max(OVERHEAD);
        while !suffixes.is_empty() {
            let index = self.index.clone();
            let (rest, values) = blocking(move || read(&index, suffixes)).await?;
            suffixes = rest;
            let (mut messages, mut outdated) = (Vec::new(), Vec::new());
            for (suffix, value) in values {
                let bucket = Bucket::of(suffix, self.status.shards);
                let was_large = self.large.remove(&suffix);
                let (header, payload) = match value {
                    Value::State(bytes) if bytes.len() > room => {
                        let (first, head) = self.put_parts(bucket, suffix, &bytes, room).await?;
                        outdated.push((bucket, suffix, Some(first)));
                        messages.push(head);
                        continue;
                    }
                    Value::State(bytes) => (None, bytes),
                    Value::Unborn(number, reason) => (Some((UNBORN_HEADER, number.to_string())), reason.into()),
                    Value::Absent => (Some((OPERATION_HEADER, "DEL".to_owned())), Bytes::new()),
                };
                outdated.extend(was_large.then_some((bucket, suffix, None)));
                messages.push(self.message(bucket, suffix, header, payload));
            }
            self.nats.publish(messages).await?;
            for (bucket, suffix, first_kept) in outdated {
                let purge = self
                    .nats
                    .0
                    .get_stream(bucket.stream())
                    .await?
                    .purge()
                    .filter(bucket.subject(format_args!("{suffix}.>")));
                match first_kept {
                    Some(sequence) => purge.sequence(sequence).await?,
                    None => purge.await?,
                };
            }
        }
        Ok(())
    }

    /// Stores the parts under keys of their own, so that the old ones serve until the head is replaced. Returns the
    /// first part's sequence number, and the head.
    async fn put_parts(
        &mut self,
        bucket: Bucket,
        suffix: Suffix,
        bytes: &Bytes,
        room: usize,
    ) -> Result<(u64, Message), Error> {
        let key = format!("{suffix}.{}-{room}", hex::encode(&sha256(bytes)[..16]));
        let mut sequences = Vec::new();
        for (at, part) in bytes.chunks(room).enumerate() {
            sequences.push(
                self.nats.publish([self.message(bucket, format!("{key}.{at}"), None, bytes.slice_ref(part))]).await?,
            );
        }
        self.large.insert(suffix);
        let head = self.message(bucket, suffix, Some((PARTS_HEADER, sequences.len().to_string())), key.into());
        Ok((sequences.first().copied().unwrap_or(1), head))
    }

    fn message(
        &self,
        bucket: Bucket,
        key: impl std::fmt::Display,
        header: Option<(&'static str, String)>,
        payload: Bytes,
    ) -> Message {
        let mut headers = HeaderMap::new();
        header.into_iter().for_each(|(name, value)| headers.insert(name, value));
        Message { subject: bucket.inlet(self.index.id(), key), headers, payload }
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
            None => match look_up(index, Some(suffix), When::Now)?.err().and_then(|absence| absence.create) {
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
