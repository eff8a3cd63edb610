//! Adding and removing IPFS blocks apart from any anchor.

use rocksdb::{BottommostLevelCompaction, CompactOptions};

use super::Committer;
use crate::table::Table;
use crate::{Error, Index, Result};

impl Committer<'_> {
    /// The only way that a block leaves the store. Those that an anchor uses stay.
    pub fn remove_file_blocks(mut self, multihashes: Vec<Vec<u8>>) -> Result<()> {
        for multihash in multihashes {
            if self.view.first_anchor_using(&multihash)?.is_none() {
                self.view.delete(Table::Files, multihash);
            }
        }
        self.finish()
    }
}

impl Index {
    /// Stores a verified block for anchors to find. Nothing refers to it yet, so it needs no
    /// commit, and any commit that comes to refer to it follows it in the log.
    pub fn put_file_block(&self, multihash: &[u8], bytes: &[u8]) -> Result<()> {
        let store = self.store();
        let table = store.family(Table::Files);
        if store.db.get_pinned_cf(table, multihash)?.is_none() {
            store
                .db
                .put_cf(table, multihash, bytes)
                .map_err(Error::writing)?;
        }
        Ok(())
    }

    /// Rewrites the table of IPFS blocks, which gives the room of removed ones back.
    pub fn compact_files(&self) -> Result<()> {
        let store = self.store();
        let table = store.family(Table::Files);
        let garbage_collection = [
            ("enable_blob_garbage_collection", "true"),
            ("blob_garbage_collection_age_cutoff", "1.0"),
        ];
        store.db.set_options_cf(table, &garbage_collection)?;
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
        store
            .db
            .compact_range_cf_opt(table, None::<&[u8]>, None::<&[u8]>, &options);
        Ok(())
    }
}
