//! Adding and removing IPFS blocks apart from any anchor.

use rocksdb::{BottommostLevelCompaction, CompactOptions};

use super::Committer;
use crate::table::Table;
use crate::{Index, Result};

impl Committer<'_> {
    /// Stores verified blocks by their multihashes, for anchors to find later.
    pub fn keep_file_blocks(mut self, blocks: impl IntoIterator<Item = (Vec<u8>, Vec<u8>)>) -> Result<()> {
        for (multihash, bytes) in blocks {
            self.put_file_block(multihash, bytes)?;
        }
        self.finish()
    }

    pub(super) fn put_file_block(&mut self, multihash: Vec<u8>, bytes: impl Into<Vec<u8>>) -> Result<()> {
        if !self.view.has_file_block(&multihash)? {
            self.view.put_bytes(Table::Files, multihash, bytes.into());
        }
        Ok(())
    }

    /// The only way that a block leaves the store. Those that an anchor uses stay.
    pub fn remove_file_blocks(mut self, multihashes: Vec<Vec<u8>>) -> Result<()> {
        for multihash in multihashes {
            if self.view.first_user_of(&multihash)?.is_none() {
                self.view.delete(Table::Files, multihash);
            }
        }
        self.finish()
    }
}

impl Index {
    /// Rewrites the table of IPFS blocks, which gives the room of removed ones back.
    pub fn compact_files(&self) -> Result<()> {
        let store = self.store();
        let table = store.family(Table::Files);
        let collect = [("enable_blob_garbage_collection", "true"), ("blob_garbage_collection_age_cutoff", "1.0")];
        store.db.set_options_cf(table, &collect)?;
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
        store.db.compact_range_cf_opt(table, None::<&[u8]>, None::<&[u8]>, &options);
        Ok(())
    }
}
