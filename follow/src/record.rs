//! What is known of one followed node: its last status, and how it has behaved.

use std::time::Duration;

use sidelight_protocol::{Height, LedgerHash};
use tokio::time::Instant;

/// A node that failed is left alone for this long, and twice as long with each further failure.
const FIRST_REST: Duration = Duration::from_secs(1);
const MAX_REST: Duration = Duration::from_secs(600);
/// A status counts for this long.
const STATUS_LASTS: Duration = Duration::from_secs(10);
/// A node trickles once so many parts in a row have ended early.
const MAX_SHORT_PARTS: u32 = 3;

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeStatus {
    pub tip: Option<(Height, LedgerHash)>,
    pub is_current: bool,
    /// How many nodes stand between it and a Bitcoin source.
    pub(crate) hops: u8,
    /// Its index, and the last event of that one's feed.
    pub(crate) feed: (String, u64),
    /// It grows whenever the node mends blocks.
    pub(crate) mends: u64,
    pub(crate) pending: u64,
    pub(crate) operations: u64,
}

#[derive(Debug, Default)]
pub(crate) struct Record {
    /// Its last status, unless asking for that has failed since.
    status: Option<(NodeStatus, Instant)>,
    pub has_been_asked: bool,
    /// Why it last failed, until it has done what it failed at.
    pub fault: Option<String>,
    /// That fault is one that an honest node has now and then.
    pub is_fault_passing: bool,
    failures: u32,
    resting_until: Option<Instant>,
    /// How many parts in a row have ended early.
    pub short_parts: u32,
    /// How often a node that was asked later has answered first.
    pub lost_races: u32,
    /// It has claimed a tip that it could not show, and has given no new block since.
    pub is_discredited: bool,
    /// A tip of its own that is known to have no more work than ours.
    pub lighter_tip: Option<LedgerHash>,
    /// A tip of its own that it has been compared up to, as far as its chain is ours.
    pub compared_tip: Option<LedgerHash>,
    /// Since when the node has waited for that comparison.
    pub awaited_since: Option<Instant>,
}

impl Record {
    /// Its status, if that is recent.
    pub fn status(&self) -> Option<NodeStatus> {
        let (status, at) = self.status.clone()?;
        (at.elapsed() < STATUS_LASTS).then_some(status)
    }

    pub fn is_resting(&self) -> bool {
        self.resting_until
            .is_some_and(|until| Instant::now() < until)
    }

    pub fn trickles(&self) -> bool {
        self.short_parts >= MAX_SHORT_PARTS
    }

    /// Those with the fewest are asked first.
    pub fn demerits(&self) -> u32 {
        self.failures + self.short_parts + self.lost_races
    }

    pub fn failed(&mut self, fault: String, is_passing: bool) {
        let rest = FIRST_REST.saturating_mul(1 << self.failures.min(16));
        self.resting_until = Some(Instant::now() + rest.min(MAX_REST));
        self.failures += 1;
        (self.fault, self.is_fault_passing) = (Some(fault), is_passing);
    }

    /// It has given blocks that were sound. That makes up for one failure.
    pub fn served(&mut self) {
        self.failures = self.failures.saturating_sub(1);
        self.fault = None;
    }

    pub fn polled(&mut self, answer: &Result<NodeStatus, String>) {
        self.has_been_asked = true;
        match answer {
            // A node that is back from an outage starts afresh.
            Ok(_) if self.status.is_none() && self.failures <= 2 => {
                self.fault = None;
                self.resting_until = None;
            }
            Ok(_) => {}
            Err(fault) => (self.fault, self.is_fault_passing) = (Some(fault.clone()), false),
        }
        self.status = answer.clone().ok().map(|status| (status, Instant::now()));
    }
}
