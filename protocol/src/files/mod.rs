//! The five files of a batch: reading them by ION's rules, and writing them.

mod gzip;
mod parse;
mod read;
mod write;

use std::borrow::Cow;
use std::fmt;

pub(crate) use read::signed;
pub use read::{Batch, BatchReader, Fetched, Step, Terms};
use serde::{Deserialize, Serialize};
pub use write::{BatchFile, write_batch};

/// In the order in which they are read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum FileKind {
    CoreIndex,
    CoreProof,
    ProvisionalIndex,
    ProvisionalProof,
    Chunk,
}

impl FileKind {
    /// The most bytes that the file may have as stored.
    pub fn limit(self) -> usize {
        match self {
            FileKind::CoreIndex | FileKind::ProvisionalIndex => 1_000_000,
            FileKind::CoreProof | FileKind::ProvisionalProof => 2_500_000,
            FileKind::Chunk => 10_000_000,
        }
    }

    pub fn inflated_limit(self) -> usize {
        self.limit() * 3
    }

    /// Without a core file, a batch yields nothing.
    pub fn is_core(self) -> bool {
        self <= FileKind::CoreProof
    }
}

impl fmt::Display for FileKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            FileKind::CoreIndex => "core index",
            FileKind::CoreProof => "core proof",
            FileKind::ProvisionalIndex => "provisional index",
            FileKind::ProvisionalProof => "provisional proof",
            FileKind::Chunk => "chunk",
        })
    }
}

/// Bytes that are not UTF-8 become U+FFFD. The strict check comes first because it is several times
/// faster.
pub(crate) fn text(bytes: &[u8]) -> Cow<'_, str> {
    str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::Borrowed)
}
