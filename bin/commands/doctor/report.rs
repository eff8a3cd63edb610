//! Prints each finding, and counts those that matter.

use crate::terminal::{line, plain};

#[derive(Default)]
pub struct Report {
    pub faults: u32,
    pub warnings: u32,
}

impl Report {
    fn print(&self, mark: &str, topic: &str, text: &str) {
        _ = line(&plain(&format!("{mark:<5} {topic:<14} {text}")));
    }

    pub fn ok(&self, topic: &str, finding: impl AsRef<str>) {
        self.print("ok", topic, finding.as_ref());
    }

    /// It works, and could work better.
    pub fn note(&self, topic: &str, advice: impl AsRef<str>) {
        self.print("note", topic, advice.as_ref());
    }

    /// It works, and answers may be the worse for it.
    pub fn warn(&mut self, topic: &str, finding: impl AsRef<str>) {
        self.warnings += 1;
        self.print("WARN", topic, finding.as_ref());
    }

    pub fn fault(&mut self, topic: &str, finding: impl ToString, fix: &str) {
        self.faults += 1;
        self.print("FAULT", topic, &finding.to_string());
        self.print("", "", &format!("fix: {fix}"));
    }

    /// Most errors already end in their own fix.
    pub fn error(&mut self, topic: &str, error: impl ToString, otherwise: &str) {
        let text = error.to_string();
        let (finding, fix) = text.split_once("; ").unwrap_or((&text, otherwise));
        self.fault(topic, finding, fix);
    }
}
