//! Decides which pending anchor is tried next. It has no I/O and no clock of its own, and times are
//! Unix milliseconds.
//!
//! It is a multilevel feedback queue. An anchor sinks a level with each failed try, and each level
//! searches twice as long as the one above. Each level has its own places for tries, so lost files,
//! which sink, cannot crowd out the anchors above them, and a flood of new anchors cannot stop the
//! retries.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use sidelight_cas::{Priority, Urgency};
use sidelight_index::Pending;
use sidelight_protocol::{AnchorNumber, Height};

/// The tries that each level may have under way. First tries are quick and wide. Later ones are
/// real searches, of which Kubo runs only eight at once.
const PLACES: [usize; 6] = [384, 16, 8, 8, 8, 384];
/// The last level is for anchors that were woken, however many tries they have had.
const WOKEN: usize = PLACES.len() - 1;
/// New blocks' anchors may take the first level up to this many, so that no backlog delays them.
const PLACES_WITH_LIVE: usize = 1024;
/// For this long a first try holds back the commits of later anchors, so that the feed mostly
/// follows the ledger.
const HOLDS_ORDER: u64 = 400;
/// While no source can be reached, retries become ready this far apart.
const OUTAGE_PACE: u64 = 100;

/// How many times `ipfs.timeout` a source may search, for an anchor that has had this many tries.
pub(super) fn timeout_factor(attempts: u32) -> u32 {
    1 << level_of(attempts)
}

fn level_of(attempts: u32) -> usize {
    (attempts as usize).min(WOKEN - 1)
}

/// The anchors of one level whose time has come.
#[derive(Debug, Default)]
struct Level {
    by_number: BTreeSet<AnchorNumber>,
    by_due_time: BTreeSet<(u64, AnchorNumber)>,
    running: usize,
    /// Retries take turns between the youngest anchor and the most overdue, so that neither can be
    /// starved.
    is_turn_of_overdue: bool,
}

#[derive(Debug)]
struct Running {
    level: usize,
    started: u64,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    /// Every anchor that is waiting or ready.
    queued: HashMap<AnchorNumber, Pending>,
    /// Those whose time has not come, by that time.
    waiting: BTreeSet<(u64, AnchorNumber)>,
    levels: [Level; PLACES.len()],
    running: BTreeMap<AnchorNumber, Running>,
    /// Anchors that were woken during a try, and so are woken again when it has been committed.
    woken_meanwhile: HashSet<AnchorNumber>,
    /// Blocks from this height on came after the scan had caught up.
    live_from: Option<Height>,
    /// During an outage, when the next retry may become ready.
    outage_until: Option<u64>,
    retries_started: u64,
}

impl Queue {
    /// Queues an anchor that is new, or whose try has ended.
    pub fn add(&mut self, number: AnchorNumber, pending: Pending) {
        self.queued.insert(number, pending);
        let was_woken = self.woken_meanwhile.remove(&number);
        if pending == Pending::default() {
            self.make_ready(0, number, pending.next_try);
        } else if was_woken {
            self.make_ready(WOKEN, number, pending.next_try);
        } else {
            self.waiting.insert((pending.next_try, number));
        }
    }

    /// Has a pending anchor tried at once.
    pub fn wake(&mut self, number: AnchorNumber) {
        let Some(&pending) = self.queued.get(&number) else {
            self.woken_meanwhile.insert(number);
            return;
        };
        self.waiting.remove(&(pending.next_try, number));
        self.remove_ready(level_of(pending.attempts), number, pending.next_try);
        self.make_ready(WOKEN, number, pending.next_try);
    }

    /// Notes that the scan has caught up at this height, unless it had before.
    pub fn scan_caught_up(&mut self, height: Height) {
        self.live_from.get_or_insert(height);
    }

    fn make_ready(&mut self, level: usize, number: AnchorNumber, due: u64) {
        self.levels[level].by_number.insert(number);
        self.levels[level].by_due_time.insert((due, number));
    }

    fn remove_ready(&mut self, level: usize, number: AnchorNumber, due: u64) {
        self.levels[level].by_number.remove(&number);
        self.levels[level].by_due_time.remove(&(due, number));
    }

    /// The next anchor to try, if one is due and has a place. It counts as running until
    /// [`Queue::ended`].
    pub fn start_next(&mut self, now: u64) -> Option<(AnchorNumber, Priority)> {
        self.promote_due(now);
        let (level, number, priority) = self.next_first_try().or_else(|| self.next_retry())?;
        let pending = self.queued.remove(&number)?;
        self.remove_ready(level, number, pending.next_try);
        self.levels[level].running += 1;
        self.running.insert(
            number,
            Running {
                level,
                started: now,
            },
        );
        Some((number, priority))
    }

    fn promote_due(&mut self, now: u64) {
        while let Some(&(due, number)) = self.waiting.first()
            && due.max(self.outage_until.unwrap_or(0)) <= now
        {
            self.waiting.pop_first();
            self.make_ready(level_of(self.queued[&number].attempts), number, due);
            if let Some(until) = &mut self.outage_until {
                *until = now + OUTAGE_PACE;
            }
        }
    }

    fn is_live(&self, number: AnchorNumber) -> bool {
        self.live_from
            .is_some_and(|height| number.height() >= height)
    }

    /// First tries follow the ledger's order, until they have taken all their places.
    fn next_first_try(&self) -> Option<(usize, AnchorNumber, Priority)> {
        let level = &self.levels[0];
        let number = if level.running < PLACES[0] {
            level.by_number.first()
        } else {
            level
                .by_number
                .last()
                .filter(|newest| self.is_live(**newest) && level.running < PLACES_WITH_LIVE)
        }?;
        let urgency = if self.is_live(*number) {
            Urgency::Live
        } else {
            Urgency::Backlog
        };
        let order = number.0;
        Some((0, *number, Priority { urgency, order }))
    }

    fn next_retry(&mut self) -> Option<(usize, AnchorNumber, Priority)> {
        let mut retry_levels = self.levels.iter_mut().enumerate().skip(1);
        let (at, level) = retry_levels
            .find(|(at, level)| level.running < PLACES[*at] && !level.by_number.is_empty())?;
        let number = if level.is_turn_of_overdue {
            level.by_due_time.first()?.1
        } else {
            *level.by_number.last()?
        };
        // At a source that takes few requests, the young go before the overdue, each in turn.
        let order = u64::from(level.is_turn_of_overdue) << 63 | self.retries_started;
        let urgency = if at == WOKEN {
            Urgency::Backlog
        } else {
            Urgency::Retry
        };
        self.retries_started += 1;
        level.is_turn_of_overdue = !level.is_turn_of_overdue;
        Some((at, number, Priority { urgency, order }))
    }

    /// Frees a try's place. `is_outage` says that no source answered it.
    pub fn ended(&mut self, number: AnchorNumber, is_outage: bool, now: u64) {
        if let Some(running) = self.running.remove(&number) {
            self.levels[running.level].running -= 1;
        }
        self.outage_until = is_outage.then(|| self.outage_until.unwrap_or(now + OUTAGE_PACE));
    }

    /// The first anchor whose try the commits of later ones should wait for.
    pub fn commit_barrier(&self, now: u64) -> Option<AnchorNumber> {
        let holds_order =
            |running: &Running| running.level == 0 && now.abs_diff(running.started) < HOLDS_ORDER;
        self.running
            .iter()
            .find(|(_, running)| holds_order(running))
            .map(|(number, _)| *number)
    }

    /// When the next waiting anchor becomes ready.
    pub fn next_due(&self) -> Option<u64> {
        self.waiting
            .first()
            .map(|(due, _)| self.outage_until.unwrap_or(0).max(*due))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1000;

    fn at(height: u32) -> AnchorNumber {
        AnchorNumber::new(Height(height), 1)
    }

    /// A queue of anchors, each given by its height, its tries so far and its due time.
    fn queue_of(anchors: impl IntoIterator<Item = (u32, u32, u64)>) -> Queue {
        let mut queue = Queue::default();
        for (height, attempts, next_try) in anchors {
            queue.add(at(height), Pending { attempts, next_try });
        }
        queue
    }

    fn start_all(queue: &mut Queue, now: u64) -> Vec<u32> {
        std::iter::from_fn(|| queue.start_next(now))
            .map(|(number, _)| number.height().0)
            .collect()
    }

    #[test]
    fn the_order_of_tries() {
        for (rule, anchors, expected) in [
            (
                "first tries follow the ledger",
                vec![(3, 0, 0), (1, 0, 0), (2, 0, 0)],
                vec![1, 2, 3],
            ),
            (
                "the least tried go first",
                vec![(4, 9, 1), (3, 2, 1), (2, 1, 1), (1, 0, 0)],
                vec![1, 2, 3, 4],
            ),
            (
                "a retry waits until it is due",
                vec![(1, 1, NOW), (2, 1, NOW + 1), (3, 0, NOW + 1)],
                vec![1],
            ),
            (
                "the youngest and the most overdue take turns",
                vec![(1, 1, 40), (2, 1, 10), (3, 1, 20), (4, 1, 30), (5, 1, 50)],
                vec![5, 2, 4, 3, 1],
            ),
        ] {
            assert_eq!(start_all(&mut queue_of(anchors), NOW), expected, "{rule}");
        }
    }

    #[test]
    fn the_search_doubles_with_each_try_up_to_a_limit() {
        assert_eq!(
            [0, 1, 2, 3, 4, 5, u32::MAX].map(timeout_factor),
            [1, 2, 4, 8, 16, 16, 16]
        );
    }

    #[test]
    fn a_flood_at_one_level_takes_no_place_of_another() {
        for (flooded, places) in (0..5).zip(PLACES) {
            let mut queue = queue_of((100..5000).map(|height| (height, flooded, 1)));
            assert_eq!(start_all(&mut queue, NOW).len(), places);
            for attempts in (0..5).filter(|attempts| *attempts != flooded) {
                queue.add(
                    at(attempts),
                    Pending {
                        attempts,
                        next_try: NOW,
                    },
                );
                assert_eq!(
                    start_all(&mut queue, NOW),
                    [attempts],
                    "{flooded} and {attempts}"
                );
            }
        }
    }

    #[test]
    fn a_young_retry_gets_one_of_the_next_two_places_however_many_are_lost() {
        let mut queue = queue_of((1..=3000).map(|height| (height, 1, 1)));
        let running = start_all(&mut queue, NOW);
        queue.add(
            at(3001),
            Pending {
                attempts: 1,
                next_try: NOW,
            },
        );
        for height in &running[..2] {
            queue.ended(at(*height), false, NOW);
        }
        assert!(start_all(&mut queue, NOW).contains(&3001));
    }

    #[test]
    fn a_backlog_that_never_answers_does_not_delay_a_new_block() {
        let mut queue = queue_of((1..=100_000).map(|height| (height, 0, 0)));
        assert_eq!(start_all(&mut queue, NOW).len(), PLACES[0]);
        queue.scan_caught_up(Height(100_001));
        assert_eq!(queue.start_next(NOW), None);
        queue.add(at(100_001), Pending::default());
        queue.add(at(100_002), Pending::default());
        queue.scan_caught_up(Height(100_002));
        let (number, priority) = queue.start_next(NOW).unwrap();
        assert_eq!((number, priority.urgency), (at(100_002), Urgency::Live));
        assert_eq!(start_all(&mut queue, NOW), [100_001]);
    }

    #[test]
    fn a_woken_anchor_is_tried_at_once_or_right_after_the_try_that_it_is_in() {
        let mut queue = queue_of(
            (1..=20)
                .map(|height| (height, 9, 1))
                .chain([(21, 9, u64::MAX), (22, 9, u64::MAX)]),
        );
        assert_eq!(start_all(&mut queue, NOW), [20, 1, 19, 2, 18, 3, 17, 4]);
        for height in [10, 20, 21] {
            queue.wake(at(height));
        }
        assert_eq!(start_all(&mut queue, NOW), [21, 10]);
        queue.ended(at(20), false, NOW);
        queue.add(
            at(20),
            Pending {
                attempts: 10,
                next_try: u64::MAX,
            },
        );
        assert_eq!(start_all(&mut queue, NOW), [16, 20]);
    }

    #[test]
    fn at_a_source_a_young_retry_goes_before_the_overdue_ones_that_have_started() {
        let mut queue = queue_of([(1, 1, 10), (2, 1, 20), (3, 1, 30), (4, 1, 40)]);
        let mut started: Vec<_> = std::iter::from_fn(|| queue.start_next(NOW)).collect();
        started.sort_by_key(|(_, priority)| *priority);
        let heights: Vec<_> = started.iter().map(|(at, _)| at.height().0).collect();
        assert_eq!(heights, [4, 3, 1, 2]);
    }

    #[test]
    fn woken_anchors_start_with_the_young_however_many_there_are() {
        let mut queue = queue_of((1..=3000).map(|height| (height, 9, height.into())));
        (1..=3000).for_each(|height| queue.wake(at(height)));
        assert_eq!(start_all(&mut queue, NOW)[..4], [3000, 1, 2999, 2]);
    }

    #[test]
    fn retries_are_paced_while_no_source_answers() {
        let mut queue = queue_of((1..=10).map(|height| (height, 1, 1)));
        queue.ended(at(0), true, NOW);
        assert_eq!(start_all(&mut queue, NOW).len(), 0);
        assert_eq!(start_all(&mut queue, NOW + OUTAGE_PACE), [1]);
        queue.ended(at(1), false, NOW + OUTAGE_PACE);
        assert_eq!(start_all(&mut queue, NOW + OUTAGE_PACE).len(), 9);
    }

    #[test]
    fn only_a_young_first_try_holds_back_later_commits() {
        let mut queue = queue_of([(1, 1, 1), (2, 0, 0)]);
        start_all(&mut queue, NOW);
        assert_eq!(
            [NOW, NOW + HOLDS_ORDER].map(|now| queue.commit_barrier(now)),
            [Some(at(2)), None]
        );
    }
}
