//! IPFS blocks that a person or the writer has supplied. They wait in a folder, since only the node
//! may write to the index.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use sidelight_protocol::multihash::hashes_to;

use crate::address::Block;

/// The file that is written when new blocks have been put.
const NOTICE: &str = "bell";

/// The folder `inbox` in a data folder. Each block is a file, named by its multihash in hex.
#[derive(Clone, Debug)]
pub struct Inbox {
    folder: PathBuf,
}

impl Inbox {
    pub fn of(data_dir: &Path) -> Inbox {
        Inbox {
            folder: data_dir.join("inbox"),
        }
    }

    fn path(&self, multihash: &[u8]) -> PathBuf {
        self.folder.join(hex::encode(multihash))
    }

    /// Adds a block. Call [`Inbox::notify`] after the last.
    pub fn put(&self, block: &Block) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let path = self.path(block.multihash());
        fs::write(path.with_extension("new"), block.bytes())?;
        fs::rename(path.with_extension("new"), path)
    }

    /// A block, if it is here and matches its multihash.
    pub fn get(&self, multihash: &[u8]) -> Option<Vec<u8>> {
        fs::read(self.path(multihash))
            .ok()
            .filter(|bytes| hashes_to(multihash, bytes))
    }

    /// The multihashes of all the blocks here.
    pub fn list(&self) -> impl Iterator<Item = Vec<u8>> {
        let entries = fs::read_dir(&self.folder).into_iter().flatten().flatten();
        entries.filter_map(|entry| hex::decode(entry.file_name().as_encoded_bytes()).ok())
    }

    /// Removes the blocks that an anchor uses, once `sync` has put the index's copies on the disk.
    pub fn remove_used<E>(
        &self,
        mut is_used: impl FnMut(&[u8]) -> Result<bool, E>,
        sync: impl FnOnce() -> Result<(), E>,
    ) -> Result<(), E> {
        let mut used = Vec::new();
        for multihash in self.list() {
            if is_used(&multihash)? {
                used.push(multihash);
            }
        }
        if !used.is_empty() {
            sync()?;
        }
        for multihash in used {
            _ = fs::remove_file(self.path(&multihash));
        }
        Ok(())
    }

    /// Tells a running node that there are new blocks.
    pub fn notify(&self) -> io::Result<()> {
        fs::write(self.folder.join(NOTICE), "new blocks")
    }

    /// When [`Inbox::notify`] was last called, by any process.
    pub fn last_notified(&self) -> Option<SystemTime> {
        self.folder.join(NOTICE).metadata().ok()?.modified().ok()
    }
}
