//! When an anchor that lacks a file is tried again.

use std::time::Duration;

use sidelight_index::Pending;

use super::attempt::Ending;
use crate::context::Settings;

/// The longest wait after a try that no source answered.
const OUTAGE_RETRY: Duration = Duration::from_secs(1);

/// When an anchor's next try is due. Its wait may have been set under a greater limit, or before
/// the clock was put back.
pub(crate) fn due_time(pending: Pending, settings: &Settings, now: u64) -> u64 {
    pending
        .next_try
        .min(now.saturating_add(settings.max_retry_after.as_millis() as u64))
}

/// An anchor's schedule after a try that left a file missing.
pub(super) fn next_schedule(
    before: Pending,
    ending: Ending,
    settings: &Settings,
    now: u64,
) -> Pending {
    let back_off = settings
        .retry_after
        .saturating_mul(2u32.saturating_pow(before.attempts));
    let (attempts, wait) = match ending {
        Ending::Answered => (before.attempts.saturating_add(1), back_off),
        Ending::OutOfTime => (before.attempts.saturating_add(1), settings.retry_after),
        // An outage earns no back-off. A first try that a source took counts, so that the node can
        // call itself synced.
        Ending::Unanswered => (before.attempts.max(1), back_off.min(OUTAGE_RETRY)),
        Ending::Unreached => (before.attempts, back_off.min(OUTAGE_RETRY)),
    };
    Pending {
        attempts,
        next_try: now.saturating_add(wait.min(settings.max_retry_after).as_millis() as u64),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_doubles_only_when_the_sources_have_had_their_chance() {
        let settings = Settings {
            poll_interval: Duration::ZERO,
            ipfs_timeout: Duration::ZERO,
            retry_after: Duration::from_secs(10),
            max_retry_after: Duration::from_secs(500),
            pin: None,
        };
        // The tries before, how this one ended, and then the tries and the wait in seconds.
        for (attempts, ending, expected) in [
            (0, Ending::Answered, (1, 10)),
            (3, Ending::Answered, (4, 80)),
            (6, Ending::Answered, (7, 500)),
            (u32::MAX, Ending::Answered, (u32::MAX, 500)),
            (3, Ending::OutOfTime, (4, 10)),
            (0, Ending::Unanswered, (1, 1)),
            (3, Ending::Unanswered, (3, 1)),
            (0, Ending::Unreached, (0, 1)),
        ] {
            let after = next_schedule(
                Pending {
                    attempts,
                    next_try: 0,
                },
                ending,
                &settings,
                0,
            );
            assert_eq!(
                (after.attempts, after.next_try / 1000),
                expected,
                "{attempts} {ending:?}"
            );
        }
    }
}
