//! Leaves alone a source that hangs, although it has nothing to search. Every lost file would
//! otherwise wait for it.

use std::time::Duration;

use tokio::time::Instant;

use crate::failure::Failure;

/// How long such a source may take to begin an answer.
pub(crate) const ANSWER_TIMEOUT: Duration = Duration::from_secs(7);
/// It is left alone once this many requests in a row have timed out: first for this long, and twice
/// as long each time.
const MAX_TIMEOUTS: u32 = 3;
const FIRST_REST: Duration = Duration::from_secs(10);
const MAX_REST: Duration = Duration::from_secs(600);

#[derive(Debug, Default)]
pub(crate) struct Hangs {
    timeouts: u32,
    rests: u32,
    resting_until: Option<Instant>,
}

impl Hangs {
    pub fn is_resting(&self) -> bool {
        self.resting_until
            .is_some_and(|until| Instant::now() < until)
    }

    /// Notes how a request ended.
    pub fn note(&mut self, failure: Option<&Failure>) {
        match failure {
            None | Some(Failure::Lacks) => *self = Hangs::default(),
            Some(Failure::Slow | Failure::Unfinished) if !self.is_resting() => self.timeouts += 1,
            Some(_) => {}
        }
        if self.timeouts >= MAX_TIMEOUTS {
            let rest = FIRST_REST.saturating_mul(1 << self.rests.min(16));
            self.resting_until = Some(Instant::now() + rest.min(MAX_REST));
            (self.timeouts, self.rests) = (0, self.rests + 1);
        }
    }
}
