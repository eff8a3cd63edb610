use std::io;
use std::path::{Path, PathBuf};

use crate::FORMAT;

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} holds no sidelight data; check data_dir, or run `sidelight sync` to make it", .0.display())]
    Absent(PathBuf),
    #[error("{} is in use by another sidelight process; stop that one, or choose another data_dir", .0.display())]
    InUse(PathBuf),
    #[error("{} is in format {found}, from a newer sidelight; this one reads format {FORMAT}, and changed nothing", path.display())]
    NewerFormat { path: PathBuf, found: u32 },
    #[error("{} was made for other network parameters, and is left untouched: {difference}", path.display())]
    OtherNetwork { path: PathBuf, difference: String },
    #[error("the disk is full ({0}); nothing is lost, and ingest goes on when there is room")]
    DiskFull(String),
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("the store failed: {0}")]
    Store(String),
    #[error("the store is damaged: {0}; `sidelight reindex` rebuilds it from its anchors and files")]
    Damaged(String),
}

impl Error {
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Error {
        move |cause| Error::Io { path: path.to_owned(), cause }
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        let message = error.into_string();
        let full = ["No space left", "Disk quota exceeded"].iter().any(|sign| message.contains(sign));
        if full { Error::DiskFull(message) } else { Error::Store(message) }
    }
}
