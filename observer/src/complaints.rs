//! Keeps a lasting fault from flooding the log.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

const REPEAT_AFTER: Duration = Duration::from_secs(60);

/// Logs each topic at most once a minute.
#[derive(Debug, Default)]
pub struct Complaints {
    said: HashMap<String, Instant>,
}

impl Complaints {
    pub fn warn(&mut self, topic: &str, message: impl Display) {
        self.said.retain(|_, at| at.elapsed() < REPEAT_AFTER);
        if !self.said.contains_key(topic) {
            self.said.insert(topic.to_owned(), Instant::now());
            tracing::warn!("{message}");
        }
    }

    /// Takes the words of a message as its topic, so that changing figures do not make it new.
    pub fn warn_of(&mut self, message: impl Display) {
        let message = message.to_string();
        let words: Vec<&str> = message.split(' ').filter(|word| !word.contains(|c: char| c.is_ascii_digit())).collect();
        self.warn(&words.concat(), &message);
    }
}
