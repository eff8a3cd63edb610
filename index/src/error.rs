use std::io;
use std::path::{Path, PathBuf};

use crate::FORMAT;

pub type Result<T> = std::result::Result<T, Error>;

/// Why the data folder or its store could not be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{} holds no sidelight data; check data_dir, or run `sidelight sync` to make it",
        .0.display()
    )]
    Absent(PathBuf),
    #[error(
        "{} is gone or unreadable, and there is an index beside it; delete the file if it is \
         there, and run `sidelight sync` with the network settings that the index was made with",
        .0.display()
    )]
    NoLabel(PathBuf),
    #[error(
        "{} is in use by another sidelight process; stop that one, or choose another data_dir",
        .0.display()
    )]
    InUse(PathBuf),
    #[error(
        "{} is in format {found}, from a newer sidelight; this one reads format {FORMAT}, and \
         changed nothing",
        path.display()
    )]
    NewerFormat { path: PathBuf, found: u32 },
    #[error(
        "{} was made for other network parameters, and is left untouched: {difference}",
        path.display()
    )]
    OtherNetwork { path: PathBuf, difference: String },
    #[error(
        "{} belongs to {owner}, and user {user} cannot use it as a node must; run the command as \
         the node's user or with sudo, or, if this is the node's user, `sudo chown -R {user} {}` \
         and `chmod -R u+rwX` it",
        path.display(),
        folder.display()
    )]
    NotOurs {
        path: PathBuf,
        owner: String,
        user: u32,
        folder: PathBuf,
    },
    #[error("the disk is full ({0}); nothing is lost, and ingest goes on when there is room")]
    DiskFull(String),
    #[error("the store cannot be written ({0}); nothing is lost, and ingest goes on when it can")]
    Unwritable(String),
    #[error("{}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("the store failed: {0}")]
    Store(String),
    #[error(
        "the store is damaged: {0}; stop the node and run `sidelight reindex`, which rebuilds it \
         if nothing would be lost"
    )]
    Damaged(String),
}

impl Error {
    /// For `map_err`: adds the path to an I/O error.
    pub(crate) fn at(path: &Path) -> impl Fn(io::Error) -> Error {
        move |cause| Error::Io {
            path: path.to_owned(),
            cause,
        }
    }

    /// Converts the error of a write, so that [`Error::is_failed_write`] can recognize it.
    pub(crate) fn writing(error: rocksdb::Error) -> Error {
        match error.into() {
            Error::Store(message) => Error::Unwritable(message),
            other => other,
        }
    }

    /// Whether [`crate::Index::reopen`] cures it, once its cause is gone.
    pub fn is_failed_write(&self) -> bool {
        matches!(self, Error::DiskFull(_) | Error::Unwritable(_))
    }
}

impl From<rocksdb::Error> for Error {
    fn from(error: rocksdb::Error) -> Self {
        let kind = error.kind();
        let message = error.into_string();
        let mentions = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
        if mentions(&["No space left", "Disk quota exceeded"]) {
            Error::DiskFull(message)
        } else if kind == rocksdb::ErrorKind::Corruption
            || mentions(&["No such file or directory", "Column family not found"])
        {
            Error::Damaged(message)
        } else {
            Error::Store(message)
        }
    }
}
