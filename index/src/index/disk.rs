//! What has reached the disk, and how much room the index takes there and in memory.

use std::fs;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rocksdb::properties::{
    BLOCK_CACHE_USAGE, CUR_SIZE_ACTIVE_MEM_TABLE, ESTIMATE_TABLE_READERS_MEM, PropName,
    SIZE_ALL_MEM_TABLES,
};
use rocksdb::{DBRecoveryMode, FlushOptions};

use super::Index;
use super::store::{Store, files_in};
use super::sync_point::SyncPoint;
use crate::table::Table;
use crate::{Error, Result};

/// A store that failed is not opened for writing again until the disk takes this many bytes.
const PROBE_BYTES: usize = 1 << 20;
/// What a table's write buffer may take once the node is synced. It grows by blocks of 1 MiB from
/// its first row on, so this lets it fill one. Less would make a file at every commit.
const SYNCED_BUFFER_LIMIT: u64 = 2 << 20;

impl Index {
    /// The last event that may be shown. Commits are not synced one by one, so a power cut could
    /// take back an event and give its number to another. Whoever shows events therefore makes them
    /// durable first.
    pub fn durable_events(&self) -> Result<u64> {
        let committed = self.totals().events;
        if self.0.durable_seq.load(Ordering::Acquire) < committed {
            self.sync()?;
            self.0.durable_seq.fetch_max(committed, Ordering::AcqRel);
        }
        Ok(committed)
    }

    /// Puts every commit so far on the disk itself.
    pub fn sync(&self) -> Result<()> {
        let store = self.store();
        if store.is_writable() {
            return store.db.flush_wal(true).map_err(Error::writing);
        }
        // A log that has gone has been flushed to a synced table.
        for path in files_in(&self.0.path, &["log"]) {
            if let Ok(log) = fs::File::open(path) {
                log.sync_data().map_err(Error::at(&self.0.path))?;
            }
        }
        Ok(())
    }

    /// Writes the memory tables out, so that the next opening has no log to replay.
    pub fn flush(&self) -> Result<()> {
        let store = self.store();
        let tables = Table::ALL.map(|table| store.family(table));
        store
            .db
            .flush_cfs_opt(&tables, &FlushOptions::default())
            .map_err(Error::writing)?;
        self.checkpoint()
    }

    /// Syncs, and notes how much is on the disk, so that losing any of that later shows as damage.
    pub fn checkpoint(&self) -> Result<()> {
        let store = self.store();
        if store.is_writable() {
            SyncPoint::record(&self.0.path, &store)
        } else {
            Ok(())
        }
    }

    /// After most failed writes RocksDB takes no other until it is opened anew. Reads go on
    /// meanwhile, and also if this fails, as it does while the fault lasts or a view of the failed
    /// store is open.
    pub fn reopen(&self) -> Result<()> {
        let _guard = self.lock_for_writing()?;
        let changing = self.changing();
        changing.note_changed_states();
        let path = &self.0.path;
        if self.store().is_writable() {
            self.replace_store(Store::open_read_only(path, DBRecoveryMode::PointInTime)?);
        }
        probe_disk(path).map_err(Error::at(path))?;
        // Opening for writing would make a loss final.
        if let Some(sync_point) = SyncPoint::read(path) {
            sync_point.check(path, &self.store())?;
        }
        let store = Store::open_for_writing(path)?;
        let totals = store.totals()?;
        self.replace_store(store);
        self.0
            .durable_seq
            .fetch_min(totals.events, Ordering::AcqRel);
        self.publish_totals(totals);
        Ok(())
    }

    /// The buffers are sized for a first sync. At the tip they would take weeks to fill, and look
    /// like a leak meanwhile.
    pub(crate) fn flush_large_buffers(&self) {
        if !self.status().synced {
            return;
        }
        let store = self.store();
        for table in Table::ALL {
            if self.int_property(table, CUR_SIZE_ACTIVE_MEM_TABLE) > SYNCED_BUFFER_LIMIT {
                let mut options = FlushOptions::default();
                options.set_wait(false);
                // The log holds the rows, and the next commit reports whatever is wrong with the
                // disk.
                _ = store.db.flush_cf_opt(store.family(table), &options);
            }
        }
    }

    /// After a commit of very large states, so that the next does not find them still in memory.
    pub(crate) fn flush_states(&self) {
        let store = self.store();
        // As above, the next commit reports a fault.
        _ = store.db.flush_cf(store.family(Table::States));
    }

    /// Ends the writing, and gives detached tasks a moment to drop their handles, so that the
    /// folder is free afterwards.
    pub fn close(self) -> Result<()> {
        drop(self.committer()?);
        // On a full disk the log still holds everything.
        self.flush().or_else(|_| self.sync())?;
        for _ in 0..100 {
            if Arc::strong_count(&self.0) == 1 {
                break;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn int_property(&self, table: Table, property: &PropName) -> u64 {
        let store = self.store();
        store
            .db
            .property_int_value_cf(store.family(table), property)
            .ok()
            .flatten()
            .unwrap_or(0)
    }

    /// The memory that RocksDB's memtables take.
    pub fn bytes_in_buffers(&self) -> u64 {
        Table::ALL
            .into_iter()
            .map(|table| self.int_property(table, SIZE_ALL_MEM_TABLES))
            .sum()
    }

    /// The memory that the block cache takes. The tables share one.
    pub fn bytes_in_cache(&self) -> u64 {
        self.int_property(Table::Meta, BLOCK_CACHE_USAGE)
    }

    /// The filters and indexes of the table files stay in memory, outside the cache.
    pub fn bytes_in_filters(&self) -> u64 {
        Table::ALL
            .into_iter()
            .map(|table| self.int_property(table, ESTIMATE_TABLE_READERS_MEM))
            .sum()
    }

    /// The size of the store's folder, logs included.
    pub fn bytes_on_disk(&self) -> u64 {
        let Ok(files) = fs::read_dir(&self.0.path) else {
            return 0;
        };
        files
            .flatten()
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum()
    }
}

/// Fails unless the disk takes [`PROBE_BYTES`] in this folder.
fn probe_disk(path: &Path) -> io::Result<()> {
    let mut file = tempfile::tempfile_in(path)?;
    file.write_all(&vec![1; PROBE_BYTES])?;
    file.sync_data()
}
