//! The names of the buckets, and what is in them.

use serde::{Deserialize, Serialize};
use sidelight_protocol::{Height, Network, Suffix};

/// The stream metadata that names the index which owns it.
pub(super) const OWNER: &str = "sidelight.index";
pub(super) const STATUS_KEY: &str = "status";
/// The format of the buckets' values.
pub(super) const FORMAT: u32 = 1;

/// On a value that stands for a state in parts: how many there are. The value itself is their common key.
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
        [Bucket::Status].into_iter().chain((0..shards).map(Bucket::States))
    }

    pub fn of(suffix: Suffix, shards: u32) -> Bucket {
        Bucket::States(u32::from_be_bytes([suffix.0[0], suffix.0[1], suffix.0[2], suffix.0[3]]) % shards.max(1))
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

    /// Where `owner` sends a key. The stream listens there for one owner only, and that is the fence.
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
}
