//! What a node knows of its surroundings, and the rules that turn that into a [`Status`]. They do
//! no I/O.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidelight_protocol::{Height, LedgerHash};

use crate::{Stale, StaleReason, Totals};

/// A node stays current while it lacks no more blocks than this. A new block is always known before
/// it is scanned.
pub const MAX_LAG: u32 = 2;
/// How long the Bitcoin node, or a node that others read from, may be overdue before it counts as
/// gone.
pub const MAX_SILENCE: Duration = Duration::from_secs(10);

/// The end of the Bitcoin node's best chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LedgerTip {
    pub height: Height,
    pub hash: LedgerHash,
    /// The height of its best header, which is greater while it downloads blocks.
    pub headers: Height,
}

impl LedgerTip {
    /// Says so if the Bitcoin node knows of too many blocks that it does not have.
    pub fn lag(&self) -> Option<String> {
        let LedgerTip {
            height, headers, ..
        } = self;
        (*headers > height.plus(MAX_LAG)).then(|| {
            format!(
                "the source of blocks is catching up: it has block {height}, and headers up to \
                 {headers}"
            )
        })
    }
}

/// The Bitcoin peers of a node that follows them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeersReport {
    pub connected: Vec<PeerReport>,
    /// From all peers, since the node started.
    pub bytes_received: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct PeerReport {
    pub address: String,
    pub user_agent: String,
    pub height: Option<Height>,
    pub pruned: bool,
}

/// Another sidelight node that this one follows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FollowedReport {
    pub node: String,
    pub height: Option<Height>,
    /// Whether it says that it is current.
    pub current: bool,
    /// Why it cannot be used.
    pub fault: Option<String>,
}

/// What the node knows of the Bitcoin node, its file sources and its disk. It is saved as
/// `report.json`, so the names of its fields are a format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// The Bitcoin node's last answer.
    pub ledger: Option<LedgerTip>,
    /// Why the network may have a better chain than that.
    pub ledger_doubt: Option<String>,
    /// Its source has more to check once the index has reached that tip.
    pub is_tip_provisional: bool,
    pub peers: Option<PeersReport>,
    pub followed: Vec<FollowedReport>,
    /// What is amiss with those nodes, and does not stop this one.
    pub follow_warnings: Vec<String>,
    /// The first thing that two sources differ on, and that nothing has decided.
    pub dispute: Option<String>,
    pub is_auditing: bool,
    /// How many sidelight nodes stand between this one and a Bitcoin source.
    pub hops: u8,
    /// Blocks are being put right.
    pub is_mending: bool,
    /// Why the scan cannot go on.
    pub scan_fault: Option<(StaleReason, String)>,
    /// Why nothing can be committed.
    pub store_fault: Option<String>,
    /// Why no file can be fetched.
    pub source_fault: Option<String>,
    /// Some anchors count as tried, although their tries went to sources that serve nothing.
    pub missed_files: bool,
    /// What is amiss, and does not stop the node.
    pub warnings: Vec<String>,
    /// The scan and the fetch have ended.
    pub stopped: bool,
    /// The index has been current at least once.
    pub(crate) first_sync_done: bool,
    /// The index has been synced since it was last stale. Only until then do untried anchors make
    /// it stale: later, anyone can anchor a file that keeps a try waiting.
    pub(crate) caught_up: bool,
    pub(crate) times: Times,
}

/// Unix milliseconds. They follow the wall clock, since a monotonic one stands still while a laptop
/// sleeps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Times {
    /// When the Bitcoin node last told its tip.
    pub answered: u64,
    /// When that answer expires.
    pub expires: u64,
    pub last_current: Option<u64>,
    /// When the report was last brought up to date.
    pub updated: u64,
}

/// How far the sync has come, and whether answers are current.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// The scan has reached the node's tip, and every anchor has been tried once.
    pub synced: bool,
    /// The scan has reached the node's tip.
    pub scanned: bool,
    pub totals: Totals,
    /// The height of the Bitcoin node's tip, if it has ever answered.
    pub node_height: Option<Height>,
    /// What holds the node up.
    pub waiting: Option<String>,
    /// Absent while the node is current.
    pub stale: Option<Stale>,
}

/// A reason for being stale, and its message for people.
type Cause = (StaleReason, String);

impl Report {
    /// What a node that starts takes over from the last one.
    pub(crate) fn after_restart(self) -> Report {
        let message = "the source of blocks has not answered yet";
        Report {
            ledger: self.ledger,
            scan_fault: Some((self.behind_reason(), message.into())),
            missed_files: self.missed_files,
            first_sync_done: self.first_sync_done,
            times: Times {
                last_current: self.times.last_current,
                ..Times::default()
            },
            ..Report::default()
        }
    }

    /// Notes the Bitcoin node's answer. It will be asked again after `poll_interval`.
    pub fn record_ledger_tip(&mut self, tip: LedgerTip, poll_interval: Duration) {
        self.ledger = Some(tip);
        self.times.answered = self.times.updated;
        let valid_for = (poll_interval + MAX_SILENCE).as_millis() as u64;
        self.times.expires = self.times.updated.saturating_add(valid_for);
    }

    /// Brings what depends on the time and the totals up to date. `genesis` is the network's first
    /// block.
    pub(crate) fn update(&mut self, totals: Totals, genesis: Height, now: u64) {
        let is_current = self.status(totals, genesis, now).stale.is_none();
        self.caught_up = is_current;
        self.times.updated = now;
        if is_current {
            self.first_sync_done = true;
            self.times.last_current = Some(now);
        }
    }

    /// Whether the two differ in more than their times.
    pub(crate) fn differs_from(&self, other: &Report) -> bool {
        let other_at_same_times = Report {
            times: self.times,
            ..other.clone()
        };
        *self != other_at_same_times
    }

    pub(crate) fn status(&self, totals: Totals, genesis: Height, now: u64) -> Status {
        let fault = self.fault();
        let silence = self.silence(now);
        let is_at_tip = self.ledger.is_some_and(|ledger| match totals.tip {
            Some(tip) => tip.hash == ledger.hash,
            None => ledger.height < genesis,
        });
        let scanned = is_at_tip && !self.is_tip_provisional && fault.is_none() && silence.is_none();
        let synced = scanned && totals.untried == 0;
        let blocker = match fault {
            Some(fault) => Some(fault),
            // A long scan asks for the tip seldom, which is no silence.
            None if self.scan_lag(totals, genesis).is_some() => None,
            None => silence,
        };
        let waiting = match &blocker {
            Some((_, message)) => Some(message.clone()),
            None if totals.pending > 0 => self.source_fault.clone(),
            None => None,
        };
        let stale = self
            .stale_cause(totals, genesis, blocker, synced)
            .map(|cause| self.stale(cause));
        Status {
            synced,
            scanned,
            totals,
            node_height: self.ledger.map(|ledger| ledger.height),
            waiting,
            stale,
        }
    }

    /// The first reason for being stale that applies.
    fn stale_cause(
        &self,
        totals: Totals,
        genesis: Height,
        blocker: Option<Cause>,
        is_synced: bool,
    ) -> Option<Cause> {
        if self.stopped {
            return Some((StaleReason::NodeStopped, "the node is not running".into()));
        }
        if blocker.is_some() {
            return blocker;
        }
        if let Some(outage) = &self.source_fault
            && (totals.untried > 0 || self.missed_files)
        {
            return Some((StaleReason::NoFileSource, outage.clone()));
        }
        if let Some(lag) = self.scan_lag(totals, genesis) {
            return Some(lag);
        }
        if let Some(dispute) = &self.dispute {
            return Some((StaleReason::NodesDisagree, dispute.clone()));
        }
        if let Some(doubt) = &self.ledger_doubt {
            return Some((StaleReason::LedgerBehind, doubt.clone()));
        }
        if self.missed_files || self.is_mending || (!self.caught_up && !is_synced) {
            return Some(self.unfinished_sync());
        }
        None
    }

    pub(crate) fn stale(&self, (reason, message): Cause) -> Stale {
        Stale {
            reason,
            message,
            last_current: self.times.last_current,
        }
    }

    /// What stops the scan: the store, the scan's own fault, or a Bitcoin node that is behind.
    fn fault(&self) -> Option<Cause> {
        if let Some(message) = &self.store_fault {
            return Some((StaleReason::StoreUnwritable, message.clone()));
        }
        if let Some(fault) = &self.scan_fault {
            return Some(fault.clone());
        }
        let message = self.ledger?.lag()?;
        Some((StaleReason::LedgerBehind, message))
    }

    /// Present if the Bitcoin node's last answer has expired, or the clock was put back.
    fn silence(&self, now: u64) -> Option<Cause> {
        let earliest = self
            .times
            .answered
            .saturating_sub(MAX_SILENCE.as_millis() as u64);
        if (earliest..=self.times.expires).contains(&now) {
            return None;
        }
        let message = "the source of blocks last told its tip too long ago";
        Some((StaleReason::LedgerUnreachable, message.into()))
    }

    /// Present if the index lacks more than [`MAX_LAG`] blocks that the Bitcoin node knows of.
    fn scan_lag(&self, totals: Totals, genesis: Height) -> Option<Cause> {
        let ledger = self.ledger?;
        let height = totals.tip.map_or(genesis.minus(1), |tip| tip.height);
        let blocks = ledger.headers.max(ledger.height).minus(height.0).0;
        if blocks <= MAX_LAG {
            return None;
        }
        let message = format!("the scan is {blocks} blocks behind the best chain");
        Some((self.behind_reason(), message))
    }

    fn unfinished_sync(&self) -> Cause {
        let message = if self.first_sync_done {
            "the node is catching up"
        } else {
            "the node is on its first sync"
        };
        (self.behind_reason(), message.into())
    }

    /// The reason for being stale while nothing is wrong but that the node has work to do.
    pub fn behind_reason(&self) -> StaleReason {
        if self.first_sync_done {
            StaleReason::CatchingUp
        } else {
            StaleReason::FirstSync
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Tip;

    const GENESIS: Height = Height(1);
    const START: u64 = 1_000_000;

    fn totals(height: u8, untried: u64) -> Totals {
        let tip = Tip {
            height: Height(height.into()),
            hash: LedgerHash([height; 32]),
            time: 0,
        };
        Totals {
            tip: Some(tip),
            untried,
            pending: untried,
            ..Totals::default()
        }
    }

    /// The Bitcoin node answers, and the index is then at `totals`.
    fn poll(
        report: &mut Report,
        now: u64,
        (height, headers): (u8, u32),
        totals: Totals,
    ) -> Option<StaleReason> {
        report.update(totals, GENESIS, now);
        report.scan_fault = None;
        let tip = LedgerTip {
            height: Height(height.into()),
            hash: LedgerHash([height; 32]),
            headers: Height(headers),
        };
        report.record_ledger_tip(tip, Duration::from_secs(1));
        report.update(totals, GENESIS, now);
        reason(report, totals, now)
    }

    fn reason(report: &Report, totals: Totals, now: u64) -> Option<StaleReason> {
        report
            .status(totals, GENESIS, now)
            .stale
            .map(|stale| stale.reason)
    }

    fn current() -> Report {
        let mut report = Report::default().after_restart();
        assert_eq!(
            poll(&mut report, START, (10, 10), totals(10, 1)),
            Some(StaleReason::FirstSync)
        );
        assert_eq!(poll(&mut report, START, (10, 10), totals(10, 0)), None);
        report
    }

    #[test]
    fn two_blocks_may_be_missing_in_all_and_three_may_not() {
        for (ledger, expected) in [
            ((12, 12), None),
            ((10, 12), None),
            ((13, 13), Some(StaleReason::CatchingUp)),
            ((11, 13), Some(StaleReason::CatchingUp)),
            ((10, 13), Some(StaleReason::LedgerBehind)),
        ] {
            assert_eq!(
                poll(&mut current(), START, ledger, totals(10, 0)),
                expected,
                "{ledger:?}"
            );
        }
    }

    #[test]
    fn untried_anchors_count_only_until_the_node_has_caught_up() {
        assert_eq!(poll(&mut current(), START, (11, 11), totals(11, 1)), None);
        let mut report = current().after_restart();
        assert_eq!(
            poll(&mut report, START + 5, (11, 11), totals(11, 1)),
            Some(StaleReason::CatchingUp)
        );
        assert_eq!(report.times.last_current, Some(START));
        assert_eq!(poll(&mut report, START + 5, (11, 11), totals(11, 0)), None);
    }

    #[test]
    fn a_sleep_or_a_jump_of_the_clock_ends_what_the_bitcoin_node_said() {
        assert_eq!(reason(&current(), totals(10, 0), START + 11_000), None);
        for now in [START + 11_001, START - 60_000] {
            let mut report = current();
            assert_eq!(
                reason(&report, totals(10, 0), now),
                Some(StaleReason::LedgerUnreachable)
            );
            assert_eq!(
                poll(&mut report, now, (11, 11), totals(11, 1)),
                Some(StaleReason::CatchingUp)
            );
        }
    }
}
