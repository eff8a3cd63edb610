//! How many requests one source gets at once.
//!
//! The window is the number that may be open. It grows while the source takes what it is given. A
//! refusal makes the source rest for as long as it asks, and shrinks the window to what it was seen
//! to bear. So does a crowd: requests that time out only because there are too many of them.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_WINDOW: usize = 32;
const MAX_WINDOW: usize = 1024;
/// What HTTP/2 servers commonly allow on one connection. Further requests would wait unseen, with
/// their time running.
const MAX_HTTP2_WINDOW: usize = 100;
/// After a refusal the window stays as it is for this many times the rest, so finding the limit
/// again costs little.
const HOLD_FACTOR: u32 = 10;
const MAX_HOLD: Duration = Duration::from_secs(3600);
/// The rest of a source that names none, and the least that one gets.
const MIN_REST: Duration = Duration::from_secs(1);
const MAX_REST: Duration = Duration::from_secs(86_400);
/// A source that asks for a longer rest is not waited for.
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// Neither is one that has done nothing but refuse, after this many rests and for this long.
const MAX_RESTS_IN_A_ROW: u32 = 3;
const MAX_REFUSING: Duration = Duration::from_secs(30);
/// A connection that has carried a large block keeps up to a megabyte of buffers. So each such
/// block takes a few places from the window, down to this many.
pub(crate) const LARGE_BLOCKS_WINDOW: usize = 64;
const LARGE_BLOCK_BYTES: usize = 128 << 10;
const LARGE_BLOCK_PLACES: usize = 8;
/// This many open requests are no crowd, so the window never shrinks below it without a refusal.
const FEW: usize = 4;

/// Why a block is wanted. An earlier variant goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// For a new block of the ledger. A little of the window is kept free for these.
    Live,
    /// For any other first try.
    Backlog,
    /// For a later try. Such requests last long, so together they get half of the window at most.
    Retry,
}

/// How a window stood when a request went out.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sent {
    pub at: Instant,
    size: usize,
    open: usize,
    answers: usize,
    taken: usize,
}

/// One source's figures, and the rules for them. They have no clock of their own.
#[derive(Debug)]
pub(crate) struct Window {
    size: usize,
    max_size: usize,
    open: usize,
    open_live: usize,
    open_retries: usize,
    /// The least that the present run of refusals may shrink it to.
    floor: usize,
    pub resting_until: Instant,
    held_until: Instant,
    /// The rests since the source last answered, and when the first of them began.
    rests_in_a_row: u32,
    refusing_since: Instant,
    /// How many requests the source has taken, as far as is known.
    pub taken: usize,
    /// How many requests the source has answered, when it last did, and when the newest of them
    /// was sent.
    answers: usize,
    last_answer: Instant,
    newest_answered: Instant,
    /// When a crowd last shrank it.
    last_crowd: Instant,
}

impl Window {
    pub fn new(now: Instant) -> Window {
        Window {
            size: FIRST_WINDOW,
            max_size: MAX_WINDOW,
            open: 0,
            open_live: 0,
            open_retries: 0,
            floor: 1,
            resting_until: now,
            held_until: now,
            rests_in_a_row: 0,
            refusing_since: now,
            taken: 0,
            answers: 0,
            last_answer: now,
            newest_answered: now,
            last_crowd: now,
        }
    }

    pub fn admits(&self, urgency: Urgency, now: Instant) -> bool {
        let kept_for_live = (self.size / 32).max(1).min(self.size - 1);
        let shared = self.size - kept_for_live;
        now >= self.resting_until
            && match urgency {
                // A window that has shrunk may take long to drain.
                Urgency::Live if self.open > self.size => self.open_live < kept_for_live,
                Urgency::Live => self.open < self.size,
                Urgency::Backlog => self.open < shared,
                Urgency::Retry => self.open < shared && self.open_retries < self.size.div_ceil(2),
            }
    }

    /// Whether a retry should go before the backlog, so that a flood of anchors cannot stop them.
    pub fn owes_a_retry(&self) -> bool {
        self.size >= FEW && self.open_retries < self.size.div_ceil(32)
    }

    pub fn opened(&mut self, urgency: Urgency) {
        self.open += 1;
        self.open_live += usize::from(urgency == Urgency::Live);
        self.open_retries += usize::from(urgency == Urgency::Retry);
    }

    pub fn closed(&mut self, urgency: Urgency) {
        self.open -= 1;
        self.open_live -= usize::from(urgency == Urgency::Live);
        self.open_retries -= usize::from(urgency == Urgency::Retry);
    }

    pub fn sending(&self, now: Instant) -> Sent {
        Sent {
            at: now,
            size: self.size,
            open: self.open,
            answers: self.answers,
            taken: self.taken,
        }
    }

    /// The source has answered a request for a block with something other than a refusal.
    pub fn answered(&mut self, sent: Sent, is_http2: bool, now: Instant) {
        self.rests_in_a_row = 0;
        self.answers += 1;
        self.last_answer = now;
        self.newest_answered = self.newest_answered.max(sent.at);
        if is_http2 {
            self.max_size = MAX_HTTP2_WINDOW;
            self.size = self.size.min(MAX_HTTP2_WINDOW);
        }
    }

    pub fn received(&mut self, block_bytes: usize) {
        if block_bytes > LARGE_BLOCK_BYTES && self.size > LARGE_BLOCKS_WINDOW {
            self.size = (self.size - LARGE_BLOCK_PLACES).max(LARGE_BLOCKS_WINDOW);
        }
    }

    /// The source has answered a probe, so it does more than refuse.
    pub fn works(&mut self) {
        self.rests_in_a_row = 0;
    }

    pub fn has_taken_since(&self, sent: Sent) -> bool {
        self.taken > sent.taken
    }

    /// Whether a request timed out for the others' sake, in which case the window shrinks.
    ///
    /// A source that has a queue is still answering earlier requests, and has answered no later
    /// one. On a thin line, answers begin and do not end (`was_arriving`).
    pub fn timed_out_in_crowd(&mut self, sent: Sent, was_arriving: bool, now: Instant) -> bool {
        if sent.at < self.last_crowd {
            return true;
        }
        let life = now - sent.at;
        let was_queued =
            self.last_answer > sent.at + life / 2 && self.newest_answered < sent.at + life / 4;
        if sent.open.max(self.open) <= FEW || !(was_queued || was_arriving) {
            return false;
        }
        let borne = (self.answers - sent.answers) / 2;
        let divisor = if was_arriving { 4 } else { 2 };
        self.size = borne.min(self.open / divisor).max(FEW).min(self.size);
        self.last_crowd = now;
        self.held_until = self
            .held_until
            .max(now + (life * HOLD_FACTOR).min(MAX_HOLD));
        true
    }

    /// The refusals since `sent` have turned out to be about one block, and not about the pace.
    pub fn forget_refusals(&mut self, sent: Sent) {
        self.size = self.size.max(sent.size.min(self.max_size));
        self.held_until = self.resting_until;
    }

    pub fn grow(&mut self, now: Instant) {
        if now >= self.held_until {
            self.size = (self.size + 1).min(self.max_size);
        }
    }

    /// The refused request is still among the open ones.
    pub fn refused(&mut self, retry_after: Option<Duration>, now: Instant) {
        if now >= self.resting_until {
            self.floor = self.size.div_ceil(2);
            if self.rests_in_a_row == 0 {
                self.refusing_since = now;
            }
            self.rests_in_a_row += 1;
        }
        self.size = self.open.saturating_sub(1).max(self.floor).min(self.size);
        let unnamed = MIN_REST * self.rests_in_a_row.min(30);
        let rest = retry_after.unwrap_or(unnamed).clamp(MIN_REST, MAX_REST);
        self.resting_until = self.resting_until.max(now + rest);
        self.held_until = self.resting_until + (rest * HOLD_FACTOR).min(MAX_HOLD);
    }

    /// Whether it is resting, and not worth waiting for.
    pub fn is_out_of_order(&self, now: Instant) -> bool {
        let only_refuses =
            self.rests_in_a_row >= MAX_RESTS_IN_A_ROW && now - self.refusing_since >= MAX_REFUSING;
        now < self.resting_until && (only_refuses || self.resting_until - now > LONGEST_WAIT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn retries_get_half_of_the_window_and_new_blocks_all_of_it() {
        // The window, its open requests and retries, and whether it admits a live request, a first
        // try and a retry.
        for (size, open, open_retries, expected) in [
            (100, 96, 49, [true, true, true]),
            (100, 50, 50, [true, true, false]),
            (100, 97, 0, [true, false, false]),
            (100, 100, 0, [false, false, false]),
            (4, 100, 0, [true, false, false]),
            (2, 1, 1, [true, false, false]),
            (1, 0, 0, [true, true, true]),
        ] {
            let now = Instant::now();
            let window = Window {
                size,
                open,
                open_retries,
                ..Window::new(now)
            };
            let admitted = [Urgency::Live, Urgency::Backlog, Urgency::Retry]
                .map(|one| window.admits(one, now));
            assert_eq!(admitted, expected, "{size} {open} {open_retries}");
        }
    }

    #[test]
    fn a_run_of_refusals_shrinks_the_window_to_what_stays_open_and_by_half_at_most() {
        for (size, refusals, expected) in [(128, 28, 100), (128, 128, 64), (1, 1, 1)] {
            let now = Instant::now();
            let mut window = Window {
                size,
                open: size,
                ..Window::new(now)
            };
            for _ in 0..refusals {
                window.refused(Some(2 * SECOND), now);
                window.open -= 1;
            }
            window.grow(now + 21 * SECOND);
            assert_eq!(window.size, expected);
            window.grow(now + 22 * SECOND);
            assert_eq!(window.size, expected + 1);
            assert_eq!(
                [1, 2].map(|seconds| window.admits(Urgency::Live, now + seconds * SECOND)),
                [false, true]
            );
        }
    }

    #[test]
    fn many_large_blocks_narrow_the_window() {
        for (size, bytes, expected) in [(400, 1000, 400), (400, 1 << 18, 64), (10, 1 << 18, 10)] {
            let mut window = Window {
                size,
                ..Window::new(Instant::now())
            };
            (0..100).for_each(|_| window.received(bytes));
            assert_eq!(window.size, expected);
        }
    }

    #[test]
    fn only_a_time_out_in_a_crowd_shrinks_the_window() {
        // A request is sent at 10 s and times out at 30 s. Given are the open requests, when 40
        // others were sent and answered, whether its own answer had begun, and the window after.
        for (case, open, (others_sent, others_answered), was_arriving, expected) in [
            ("a queue", 100, (9, 29), false, Some(20)),
            ("later ones were served", 100, (20, 29), false, None),
            ("the others ended long ago", 100, (9, 12), false, None),
            ("a few slow ones", 4, (9, 29), false, None),
            ("a thin line", 40, (9, 12), true, Some(10)),
            ("one block that drips", 1, (9, 12), true, None),
        ] {
            let start = Instant::now();
            let at = |seconds: u32| start + seconds * SECOND;
            let mut window = Window {
                size: 100,
                open,
                ..Window::new(start)
            };
            let sent = window.sending(at(10));
            for _ in 0..40 {
                window.answered(window.sending(at(others_sent)), false, at(others_answered));
            }
            for _ in 0..2 {
                let is_crowd = window.timed_out_in_crowd(sent, was_arriving, at(30));
                assert_eq!(is_crowd.then_some(window.size), expected, "{case}");
            }
        }
    }

    #[test]
    fn a_source_is_waited_for_until_it_has_only_refused_for_long() {
        // The rest that it asks for, how often in a row, and whether it is then out of order.
        for (rest, times, expected) in [
            (1, 30, false),
            (1, 31, true),
            (60, 2, false),
            (60, 3, true),
            (600, 1, false),
            (601, 1, true),
        ] {
            let start = Instant::now();
            let (mut window, mut now) = (Window::new(start), start);
            for time in 0..times {
                now = start + time * rest * SECOND;
                window.refused(Some(rest * SECOND), now);
            }
            assert_eq!(
                window.is_out_of_order(now),
                expected,
                "{rest} s, {times} times"
            );
        }
    }
}
