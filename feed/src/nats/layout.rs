//! The names of the buckets, and what is in them.

use std::collections::BTreeSet;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidelight_base::now;
use sidelight_index::{ANY_DID, Freshness, Index, MAX_SILENCE, Stale, StaleReason, Unread};
use sidelight_protocol::{Height, Network, Suffix};

/// The stream metadata that names the index which owns it.
pub(super) const OWNER: &str = "sidelight.index";
pub(super) const STATUS_KEY: &str = "status";
/// The format of the buckets' values.
pub(super) const FORMAT: u32 = 1;

/// On a value that stands for a state in parts: how many there are. The value itself is their
/// common key.
pub(super) const PARTS_HEADER: &str = "Sidelight-Parts";
/// On a value that says why a DID's create is unusable: that create's anchor.
pub(super) const UNBORN_HEADER: &str = "Sidelight-Unborn";
/// The key-value API's own mark of a deleted key.
pub(super) const OPERATION_HEADER: &str = "KV-Operation";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Bucket {
    Status,
    States(u32),
}

impl Bucket {
    pub fn all(shards: u32) -> impl Iterator<Item = Bucket> {
        [Bucket::Status]
            .into_iter()
            .chain((0..shards).map(Bucket::States))
    }

    pub fn of(suffix: Suffix, shards: u32) -> Bucket {
        Bucket::States(Bucket::shard_of(suffix, shards))
    }

    pub fn shard_of(suffix: Suffix, shards: u32) -> u32 {
        Bucket::prefix(suffix) % shards.max(1)
    }

    fn prefix(suffix: Suffix) -> u32 {
        u32::from_be_bytes([suffix.0[0], suffix.0[1], suffix.0[2], suffix.0[3]])
    }

    fn name(self) -> String {
        match self {
            Bucket::Status => "SIDELIGHT_STATUS".to_owned(),
            Bucket::States(shard) => format!("SIDELIGHT_STATES_{shard}"),
        }
    }

    pub fn stream(self) -> String {
        format!("KV_{}", self.name())
    }

    /// Where a key is stored.
    pub fn subject(self, key: impl std::fmt::Display) -> String {
        format!("$KV.{}.{key}", self.name())
    }

    /// Where `owner` sends a key. The stream listens there for one owner only, and that is the
    /// fence.
    pub fn inlet(self, owner: &str, key: impl std::fmt::Display) -> String {
        format!("SIDELIGHT_PUT.{owner}.{}.{key}", self.name())
    }
}

/// Written after the states that it speaks for, so it is never ahead of them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct FleetStatus {
    pub format: u32,
    pub index_id: String,
    pub network: Network,
    pub shards: u32,
    /// The states follow the owner's feed up to here.
    pub seq: u64,
    /// A height and a block hash.
    pub tip: Option<(Height, String)>,
    pub synced: bool,
    pub dids: u64,
    /// When the states were last known to match the ledger's tip, in Unix milliseconds.
    pub fresh_at: u64,
    /// Why the states are not current, as far as their owner knows. An older release wrote nothing
    /// from here on.
    #[serde(default)]
    pub stale: Option<Stale>,
    /// The hash of the event at `seq`. A copy of the owner's data folder has its id, and may have
    /// gone another way.
    #[serde(default)]
    pub(super) last_event: Option<String>,
    /// What each bucket of states should hold.
    #[serde(default)]
    pub(super) marks: Vec<Mark>,
    /// The owner has writes under way, so the buckets may be past their marks.
    #[serde(default)]
    pub(super) writing: bool,
    /// The marks' counts of keys were taken on trust, and the owner has yet to list the buckets.
    #[serde(default)]
    pub(super) needs_audit: bool,
    /// A bucket has lost something, and is not whole again yet.
    #[serde(default)]
    pub(super) refilling: bool,
    /// The DIDs that are named by an anchor that waits for a parent transaction.
    #[serde(default)]
    pub(super) doubted: Doubted,
    /// The batches that lack their core index file.
    #[serde(default)]
    pub(super) unread: Unread,
}

/// A set of DIDs that fits into the status, and may hold more than it was given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Doubted {
    /// The first four bytes of each suffix.
    prefixes: BTreeSet<u32>,
    /// There are too many to list, so every DID counts as one of them.
    all: bool,
}

impl Doubted {
    const MAX_LISTED: usize = 4000;

    /// Adds those that the index has in doubt now.
    pub fn add_from(&mut self, index: &Index) -> sidelight_index::Result<()> {
        for suffix in index.view().doubted_dids().take(Doubted::MAX_LISTED + 1) {
            let suffix = suffix?;
            self.all |= suffix == ANY_DID;
            self.prefixes.insert(Bucket::prefix(suffix));
        }
        self.all |= self.prefixes.len() >= Doubted::MAX_LISTED;
        if self.all {
            self.prefixes.clear();
        }
        Ok(())
    }

    fn contains(&self, suffix: Suffix) -> bool {
        self.all || self.prefixes.contains(&Bucket::prefix(suffix))
    }
}

impl FleetStatus {
    /// How long ago the states were last known to be current.
    pub fn age(&self) -> Duration {
        Duration::from_millis(now().saturating_sub(self.fresh_at))
    }

    /// What an answer from the states rests on. They may be newer than it says, and are never
    /// older.
    pub fn freshness(&self, max_age: Duration) -> Freshness {
        let is_silent =
            Duration::from_millis(now().abs_diff(self.fresh_at)) > max_age.min(MAX_SILENCE);
        let silence = || {
            (
                StaleReason::NodeSilent,
                "the observer has not confirmed these states lately".to_owned(),
            )
        };
        let cause = self
            .stale
            .clone()
            .map(|stale| (stale.reason, stale.message))
            .or(is_silent.then(silence));
        let last_current = Some(self.fresh_at).filter(|at| *at > 0);
        Freshness {
            height: self.tip.as_ref().map_or(Height(0), |(height, _)| *height),
            seq: self.seq,
            stale: cause.map(|(reason, message)| Stale {
                reason,
                message,
                last_current,
            }),
        }
    }

    /// The same for an answer about one DID.
    pub fn freshness_about(&self, suffix: Option<Suffix>, max_age: Duration) -> Freshness {
        let mut freshness = self.freshness(max_age);
        if freshness.stale.is_none() && suffix.is_some_and(|suffix| self.doubted.contains(suffix)) {
            freshness.stale = Some(Stale {
                reason: StaleReason::ParentMissing,
                message: "an anchor that may name this DID waits for a parent transaction".into(),
                last_current: None,
            });
        }
        freshness
    }

    /// They change only when the buckets are filled anew.
    pub(super) fn first_marks(&self) -> impl Iterator<Item = u64> {
        self.marks.iter().map(|mark| mark.first)
    }

    /// The status of states that have to be compared with an index before they can be relied on.
    pub(super) fn unreconciled(self) -> FleetStatus {
        let message = "the observer is filling the buckets".into();
        let reason = if self.fresh_at == 0 {
            StaleReason::FirstSync
        } else {
            StaleReason::CatchingUp
        };
        let stale = Some(Stale {
            reason,
            message,
            last_current: None,
        });
        FleetStatus {
            index_id: String::new(),
            synced: false,
            stale,
            marks: Vec::new(),
            ..self
        }
    }
}

/// A bucket as its owner left it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Mark {
    /// The sequence number of the key `owner`. It is written before the states and never again, so
    /// a purge takes it.
    pub first: u64,
    /// That of the last write.
    pub last: u64,
    pub keys: u64,
}
