//! Keeps a lasting fault from flooding the log.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

const REPEAT_AFTER: Duration = Duration::from_secs(60);

/// Logs each topic at most once a minute.
#[derive(Debug, Default)]
pub struct ThrottledLog {
    last_logged: HashMap<String, Instant>,
}

impl ThrottledLog {
    /// Logs a warning, unless one on this topic was logged within the last minute.
    pub fn warn_on(&mut self, topic: &str, message: impl Display) {
        self.last_logged.retain(|_, at| at.elapsed() < REPEAT_AFTER);
        if !self.last_logged.contains_key(topic) {
            self.last_logged.insert(topic.to_owned(), Instant::now());
            tracing::warn!("{message}");
        }
    }

    /// Takes the words of the message as its topic, so that changing figures do not make it new.
    pub fn warn(&mut self, message: impl Display) {
        let message = message.to_string();
        let has_no_digit = |word: &&str| !word.contains(|c: char| c.is_ascii_digit());
        let topic: String = message.split(' ').filter(has_no_digit).collect();
        self.warn_on(&topic, &message);
    }
}
