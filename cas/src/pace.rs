//! The line of requests before one source. `window.rs` says how many may go, and this which.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use sidelight_base::lock;
use tokio::sync::oneshot;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::window::{Sent, Urgency, Window};

/// A request's place in the line for a source. The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority {
    pub urgency: Urgency,
    /// Decides among requests of the same urgency.
    pub order: u64,
}

#[derive(Debug)]
struct Line {
    window: Window,
    /// Each under its priority and a serial number. Dropping its sender tells it that it has been
    /// admitted.
    waiting: BTreeMap<(Priority, u64), oneshot::Sender<()>>,
    next_serial: u64,
}

impl Line {
    fn admit_waiting(&mut self) {
        let now = Instant::now();
        while let Some(key) = self.next_in_line()
            && self.window.admits(key.0.urgency, now)
        {
            self.window.opened(key.0.urgency);
            self.waiting.remove(&key);
        }
    }

    fn next_in_line(&self) -> Option<(Priority, u64)> {
        let first = *self.waiting.first_key_value()?.0;
        if first.0.urgency == Urgency::Backlog && self.window.owes_a_retry() {
            let retries = Priority {
                urgency: Urgency::Retry,
                order: 0,
            };
            if let Some((retry, _)) = self.waiting.range((retries, 0)..).next() {
                return Some(*retry);
            }
        }
        Some(first)
    }
}

/// One source's window, and the line of requests before it.
#[derive(Debug)]
pub(crate) struct Pace {
    line: Mutex<Line>,
    /// Told of each refusal.
    refusals: watch::Sender<()>,
}

/// A request's place, first in the line and then in the window. Dropping it lets the next request
/// in.
#[derive(Debug)]
pub(crate) struct Slot<'a> {
    pace: &'a Pace,
    key: (Priority, u64),
}

impl Pace {
    pub fn new() -> Pace {
        let line = Line {
            window: Window::new(Instant::now()),
            waiting: BTreeMap::new(),
            next_serial: 0,
        };
        Pace {
            line: Mutex::new(line),
            refusals: watch::Sender::new(()),
        }
    }

    fn line(&self) -> MutexGuard<'_, Line> {
        lock(&self.line)
    }

    /// Waits for a place in the window. It gives up if the source is resting, unless
    /// `wait_for_rest` is set and the source is worth waiting for.
    pub async fn admit(&self, priority: Priority, wait_for_rest: bool) -> Option<Slot<'_>> {
        let mut refusals = self.refusals.subscribe();
        let (sender, mut admitted) = oneshot::channel();
        let slot = {
            let mut line = self.line();
            let key = (priority, line.next_serial);
            line.next_serial += 1;
            line.waiting.insert(key, sender);
            Slot { pace: self, key }
        };
        loop {
            let (now, resting_until, is_out_of_order) = {
                let (mut line, now) = (self.line(), Instant::now());
                line.admit_waiting();
                (
                    now,
                    line.window.resting_until,
                    line.window.is_out_of_order(now),
                )
            };
            let is_resting = now < resting_until;
            if is_out_of_order || (is_resting && !wait_for_rest) {
                return None;
            }
            tokio::select! {
                biased;
                _ = &mut admitted => return Some(slot),
                _ = refusals.changed() => {}
                () = tokio::time::sleep_until(resting_until), if is_resting => {}
            }
        }
    }

    /// The source has taken a request without refusing it.
    pub fn taken(&self) {
        let mut line = self.line();
        line.window.taken += 1;
        // A window that is not used shows nothing about the source.
        if !line.waiting.is_empty() {
            line.window.grow(Instant::now());
            line.admit_waiting();
        }
    }

    /// Reads or changes the window, and lets in whatever then fits.
    pub fn with_window<T>(&self, change: impl FnOnce(&mut Window) -> T) -> T {
        let mut line = self.line();
        let result = change(&mut line.window);
        line.admit_waiting();
        result
    }

    pub fn sending(&self) -> Sent {
        self.line().window.sending(Instant::now())
    }

    /// The source has asked for fewer requests.
    pub fn refused(&self, retry_after: Option<Duration>) {
        self.line().window.refused(retry_after, Instant::now());
        self.refusals.send_replace(());
    }

    pub fn is_resting(&self) -> bool {
        Instant::now() < self.line().window.resting_until
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        let mut line = self.pace.line();
        let was_admitted = line.waiting.remove(&self.key).is_none();
        if was_admitted {
            line.window.closed(self.key.0.urgency);
        }
        line.admit_waiting();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_backlog_cannot_keep_every_retry_out() {
        let pace = Pace::new();
        let admit = |urgency| Box::pin(pace.admit(Priority { urgency, order: 0 }, true));
        let mut open = Vec::new();
        while let Some(slot) = admit(Urgency::Backlog).now_or_never() {
            open.push(slot);
        }
        let mut line = [Urgency::Retry, Urgency::Retry, Urgency::Backlog].map(admit);
        for request in &mut line {
            assert!(request.now_or_never().is_none());
        }
        open.truncate(open.len() - 2);
        let admitted = line.each_mut().map(|request| request.now_or_never());
        assert_eq!(admitted.map(|slot| slot.is_some()), [true, false, true]);
    }
}
