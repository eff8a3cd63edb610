use std::path::PathBuf;

use crate::record::FORMAT;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("it is no sidelight archive")]
    NotAnArchive,
    #[error(
        "the archive is in format {0}, from a newer sidelight; this one reads formats up to {FORMAT}"
    )]
    NewerFormat(u32),
    #[error("the archive is of another network: {0}")]
    OtherNetwork(String),
    #[error("it is only a part of an archive, which does not begin at the network's first block")]
    Partial,
    #[error("the archive is cut short")]
    Cut,
    #[error("the archive is damaged: {0}")]
    Damaged(String),
    #[error(
        "{} already holds an index; --replace replaces that, and keeps its batch files and the rest of \
         the folder. Do not delete the folder: it may hold a writer's key and queue",
        .0.display()
    )]
    NotEmpty(PathBuf),
    #[error(
        "the store is damaged, and rebuilding it would lose {0}; nothing was changed. Run `sidelight archive restore --replace`, or put back a copy of \
         the folder, or run `sidelight reindex --salvage` to keep all that is readable"
    )]
    WouldLose(String),
    #[error("interrupted; the data folder is as it was")]
    Interrupted,
    #[error("the proof does not hold: {0}")]
    BadProof(String),
    #[error(
        "the DID's batches hold more than {0} MiB of files, which is too much for one proof; use an archive"
    )]
    ProofTooLarge(usize),
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
}

impl From<sidelight_observer::Error> for Error {
    fn from(error: sidelight_observer::Error) -> Self {
        match error {
            sidelight_observer::Error::Index(error) => Error::Index(error),
            other => Error::Damaged(other.to_string()),
        }
    }
}
