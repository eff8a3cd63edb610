//! Keeps a stalled download's blocks on the disk, in a file with no name.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::PathBuf;

use tokio::task::spawn_blocking;

use crate::observer::joined;
use crate::stored::Blocks;

/// Empty if the disk failed, which only means that the blocks are fetched again.
pub(crate) struct Shelf(Option<File>);

impl Shelf {
    pub async fn put(folder: PathBuf, blocks: Blocks) -> Shelf {
        let write = move || {
            let mut file = tempfile::tempfile_in(folder).ok()?;
            file.write_all(&postcard::to_stdvec(&blocks).ok()?).ok()?;
            Some(file)
        };
        Shelf(joined(spawn_blocking(write).await))
    }

    pub async fn take(self) -> Blocks {
        let read = move || {
            let (mut file, mut bytes) = (self.0?, Vec::new());
            file.rewind().and_then(|()| file.read_to_end(&mut bytes)).ok()?;
            postcard::from_bytes(&bytes).ok()
        };
        joined(spawn_blocking(read).await).unwrap_or_default()
    }
}
