//! The wall clock, for times that are stored or shared with other processes.

use std::time::SystemTime;

/// Unix milliseconds.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .map_or(0, |since| since.as_millis() as u64)
}
