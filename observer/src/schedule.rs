//! Decides which pending anchor is tried next. It has no I/O and no clock of its own.

use std::collections::{BTreeMap, BTreeSet};

use sidelight_index::Pending;
use sidelight_protocol::AnchorNumber;

/// First tries under way at once, not counting slow ones.
const ACTIVE: usize = 32;
/// After this many milliseconds a try is probably waiting for a missing file, and gives up its place.
const SLOW: u64 = 200;
/// For this long a first try holds back the commits of later anchors, so that the feed mostly follows the ledger.
const HOLDS_ORDER: u64 = 400;
/// While no source can be reached, retries start this many milliseconds apart.
const OUTAGE_PACE: u64 = 100;

/// Each lane has its own limit on open tries, so that none can starve another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Lane {
    Oldest,
    /// Takes over when the oldest anchors' files do not come, so that a backlog cannot delay a new block.
    Newest,
    Retry,
}

impl Lane {
    fn limit(self) -> usize {
        match self {
            Lane::Oldest => 192,
            Lane::Newest => 320,
            Lane::Retry => 64,
        }
    }
}

/// Times are Unix milliseconds.
#[derive(Debug, Default)]
pub(crate) struct Schedule {
    fresh: BTreeSet<AnchorNumber>,
    retries: BTreeSet<(u64, AnchorNumber)>,
    running: BTreeMap<AnchorNumber, (Lane, u64)>,
    outage_until: Option<u64>,
}

impl Schedule {
    pub fn add(&mut self, number: AnchorNumber, pending: Pending) {
        match pending {
            Pending { attempts: 0, next_try: 0 } => self.fresh.insert(number),
            Pending { next_try, .. } => self.retries.insert((next_try, number)),
        };
    }

    /// Makes every retry due.
    pub fn hurry(&mut self) {
        self.retries = self.retries.iter().map(|(_, number)| (0, *number)).collect();
    }

    fn open(&self, lane: Lane) -> usize {
        self.running.values().filter(|(running, _)| *running == lane).count()
    }

    pub fn start_next(&mut self, now: u64) -> Option<AnchorNumber> {
        let (lane, number) = self.next_fresh(now).or_else(|| Some((Lane::Retry, self.next_retry(now)?)))?;
        self.running.insert(number, (lane, now));
        Some(number)
    }

    fn next_fresh(&mut self, now: u64) -> Option<(Lane, AnchorNumber)> {
        self.fresh.first()?;
        let active =
            |lane| self.running.values().filter(|(running, since)| *running == lane && now < since + SLOW).count();
        let (oldest_open, oldest_active, newest_open) =
            (self.open(Lane::Oldest), active(Lane::Oldest), self.open(Lane::Newest));
        if oldest_open < Lane::Oldest.limit() && oldest_active < ACTIVE {
            return Some((Lane::Oldest, self.fresh.pop_first()?));
        }
        let stuck = oldest_open - oldest_active >= ACTIVE;
        if stuck && newest_open < Lane::Newest.limit() {
            return Some((Lane::Newest, self.fresh.pop_last()?));
        }
        None
    }

    /// A slow try that should be called off, because the newest lane is full and a later anchor waits.
    pub fn call_off(&mut self, now: u64) -> Option<AnchorNumber> {
        let newest = *self.fresh.last().filter(|_| self.open(Lane::Newest) >= Lane::Newest.limit())?;
        let (&number, _) =
            self.running.range(..newest).find(|(_, (lane, since))| *lane == Lane::Newest && now >= since + SLOW)?;
        self.running.remove(&number);
        self.fresh.insert(number);
        Some(number)
    }

    fn next_retry(&mut self, now: u64) -> Option<AnchorNumber> {
        let (due, _) = self.retries.first()?;
        if *due > now
            || self.outage_until.is_some_and(|until| until > now)
            || self.open(Lane::Retry) >= Lane::Retry.limit()
        {
            return None;
        }
        self.outage_until = self.outage_until.map(|_| now + OUTAGE_PACE);
        self.retries.pop_first().map(|(_, number)| number)
    }

    pub fn ended(&mut self, number: AnchorNumber, reached: bool, now: u64) {
        self.running.remove(&number);
        self.outage_until = (!reached).then(|| self.outage_until.unwrap_or(now + OUTAGE_PACE));
    }

    /// The first anchor whose try later ones should wait for.
    pub fn holding_order(&self, now: u64) -> Option<AnchorNumber> {
        let mut young =
            self.running.iter().filter(|(_, (lane, since))| *lane == Lane::Oldest && now < since + HOLDS_ORDER);
        young.next().map(|(number, _)| *number)
    }

    /// How many milliseconds may pass before time alone changes what to do.
    pub fn patience(&self, now: u64) -> u64 {
        let next_retry = self.retries.first().map_or(u64::MAX, |(due, _)| due.saturating_sub(now));
        let aging = self.running.values().any(|(_, since)| now < since + HOLDS_ORDER + SLOW);
        if aging { 25 } else { next_retry.clamp(25, 500) }
    }
}

#[cfg(test)]
mod tests {
    use sidelight_protocol::Height;

    use super::*;

    fn start_all(schedule: &mut Schedule, now: u64) -> Vec<AnchorNumber> {
        std::iter::from_fn(|| schedule.start_next(now)).collect()
    }

    #[test]
    fn a_backlog_that_never_answers_does_not_delay_a_new_block() {
        let mut schedule = Schedule::default();
        for number in (1..=400).flat_map(|height| (1..=250).map(move |index| AnchorNumber::new(Height(height), index)))
        {
            schedule.add(number, Pending::default());
        }
        let started: usize = (0..20).map(|step| start_all(&mut schedule, step * SLOW).len()).sum();
        assert_eq!(started, Lane::Oldest.limit() + Lane::Newest.limit());
        assert_eq!(schedule.call_off(21 * SLOW), None);

        let new = AnchorNumber::new(Height(401), 1);
        schedule.add(new, Pending::default());
        assert_eq!(schedule.call_off(21 * SLOW), Some(AnchorNumber::new(Height(399), 181)));
        assert_eq!(start_all(&mut schedule, 21 * SLOW), [new]);
        assert_eq!(schedule.call_off(23 * SLOW), None);
    }

    #[test]
    fn retries_are_paced_while_no_source_answers() {
        let mut schedule = Schedule::default();
        (1..=50).for_each(|number| schedule.add(AnchorNumber(number), Pending { attempts: 1, next_try: 1 }));
        schedule.ended(AnchorNumber(0), false, 1000);
        assert_eq!(start_all(&mut schedule, 1000).len(), 0);
        assert_eq!(start_all(&mut schedule, 1000 + OUTAGE_PACE).len(), 1);
        schedule.ended(AnchorNumber(1), true, 1200);
        assert_eq!(start_all(&mut schedule, 1200).len(), 49);
    }
}
