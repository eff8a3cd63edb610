//! What stops one step of following.

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// It completes a sentence about the node.
    #[error("{0}")]
    Node(String),
    /// The same, for what an honest node does now and then: it was busy, or a connection broke.
    #[error("{0}")]
    Passing(String),
    #[error(transparent)]
    Ledger(#[from] sidelight_ledger::Error),
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error(transparent)]
    Observer(#[from] sidelight_observer::Error),
}

impl From<sidelight_archive::Error> for Error {
    fn from(error: sidelight_archive::Error) -> Error {
        match error {
            sidelight_archive::Error::Index(error) => Error::Index(error),
            other => Error::Node(format!(
                "sent an archive that cannot be used: {}",
                printable(&other.to_string())
            )),
        }
    }
}

/// The start of a stranger's text, without anything that could act on a terminal or split a log's
/// line.
pub(crate) fn printable(text: &str) -> String {
    text.chars()
        .filter(|c| c.is_ascii_graphic() || *c == ' ')
        .take(400)
        .collect()
}
