//! IPFS blocks that a person has supplied. They wait in a folder, since only the node may write to the index.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use bytes::Bytes;
use sidelight_cas::{Block, Cid};
use sidelight_index::Index;

#[derive(Clone, Debug)]
pub struct Inbox {
    folder: PathBuf,
}

impl Inbox {
    pub fn of(data_dir: &Path) -> Inbox {
        Inbox { folder: data_dir.join("inbox") }
    }

    pub(crate) fn data_dir(&self) -> PathBuf {
        self.folder.with_file_name("")
    }

    fn path(&self, multihash: &[u8]) -> PathBuf {
        self.folder.join(hex::encode(multihash))
    }

    pub fn put(&self, block: &Block) -> io::Result<()> {
        fs::create_dir_all(&self.folder)?;
        let path = self.path(block.multihash());
        fs::write(path.with_extension("new"), block.bytes())?;
        fs::rename(path.with_extension("new"), path)
    }

    /// Removes the blocks that the index has taken over.
    pub fn sweep(&self, index: &Index) -> sidelight_index::Result<()> {
        let mut synced = false;
        for entry in fs::read_dir(&self.folder).into_iter().flatten().flatten() {
            if let Ok(multihash) = hex::decode(entry.file_name().as_encoded_bytes())
                && index.view().first_user_of(&multihash)?.is_some()
            {
                if !std::mem::replace(&mut synced, true) {
                    index.sync()?;
                }
                _ = fs::remove_file(entry.path());
            }
        }
        Ok(())
    }

    /// Tells a running node to try its pending anchors now.
    pub fn ring(&self) -> io::Result<()> {
        fs::write(self.folder.join("bell"), "ring")
    }

    pub(crate) fn rung_at(&self) -> Option<SystemTime> {
        self.folder.join("bell").metadata().ok()?.modified().ok()
    }

    pub fn get(&self, cid: &Cid) -> Option<Bytes> {
        let multihash = cid.hash().to_bytes();
        let bytes = fs::read(self.path(&multihash)).ok()?;
        Block::verified(multihash, bytes.into()).map(|block| block.into_parts().1)
    }
}
