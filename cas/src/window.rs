//! How many requests one source gets at once.
//!
//! The window is the number that may be open. It grows while the source takes what it is given. A
//! refusal makes the source rest for as long as it asks, and shrinks the window to what it was seen
//! to bear.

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

/// Why a block is wanted. An earlier variant goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// For a new block of the ledger. A little of the window is kept free for these.
    Live,
    /// For any other first try.
    Backlog,
    /// After this many tries. Such requests last long, so together they get half of the window at
    /// most.
    Retry(u32),
}

/// One source's figures, and the rules for them. They have no clock of their own.
#[derive(Debug)]
pub(crate) struct Window {
    size: usize,
    max_size: usize,
    open: usize,
    open_retries: usize,
    /// The least that the present run of refusals may shrink it to.
    floor: usize,
    pub resting_until: Instant,
    held_until: Instant,
    /// The rests since the source last answered, and when the first of them began.
    rests_in_a_row: u32,
    refusing_since: Instant,
}

impl Window {
    pub fn new(now: Instant) -> Window {
        Window {
            size: FIRST_WINDOW,
            max_size: MAX_WINDOW,
            open: 0,
            open_retries: 0,
            floor: 1,
            resting_until: now,
            held_until: now,
            rests_in_a_row: 0,
            refusing_since: now,
        }
    }

    pub fn admits(&self, urgency: Urgency, now: Instant) -> bool {
        let kept_for_live = (self.size / 32).max(1).min(self.size - 1);
        let shared = self.size - kept_for_live;
        now >= self.resting_until
            && match urgency {
                Urgency::Live => self.open < self.size,
                Urgency::Backlog => self.open < shared,
                Urgency::Retry(_) => {
                    self.open < shared && self.open_retries < self.size.div_ceil(2)
                }
            }
    }

    pub fn opened(&mut self, urgency: Urgency) {
        self.open += 1;
        self.open_retries += usize::from(matches!(urgency, Urgency::Retry(_)));
    }

    pub fn closed(&mut self, urgency: Urgency) {
        self.open -= 1;
        self.open_retries -= usize::from(matches!(urgency, Urgency::Retry(_)));
    }

    pub fn answered(&mut self, is_http2: bool) {
        self.rests_in_a_row = 0;
        if is_http2 {
            self.max_size = MAX_HTTP2_WINDOW;
            self.size = self.size.min(MAX_HTTP2_WINDOW);
        }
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
            let admitted = [Urgency::Live, Urgency::Backlog, Urgency::Retry(1)]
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
