//! The line of requests before one source. `window.rs` says how many may go, and this which.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use sidelight_base::lock;
use tokio::sync::oneshot;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::window::{Urgency, Window};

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
        while let Some(first) = self.waiting.first_entry() {
            let urgency = first.key().0.urgency;
            if !self.window.admits(urgency, now) {
                break;
            }
            self.window.opened(urgency);
            first.remove();
        }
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
        // A window that is not used shows nothing about the source.
        if !line.waiting.is_empty() {
            line.window.grow(Instant::now());
            line.admit_waiting();
        }
    }

    /// The source has answered a request for a block with something other than a refusal.
    pub fn answered(&self, is_http2: bool) {
        self.line().window.answered(is_http2);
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
