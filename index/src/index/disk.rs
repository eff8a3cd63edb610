//! What has reached the disk, and how much room the index takes there and in memory.

use std::fs;
use std::io::Write;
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
use super::witness::Witness;
use crate::table::Table;
use crate::{Error, Result};

/// A store that failed is not opened for writing again until the disk takes this many bytes.
const PROBE_BYTES: usize = 1 << 20;
/// What a table's write buffer may take once the node is synced. It grows by blocks of 1 MiB from
/// its first row on, so this lets it fill one. Less would make a file at every commit.
const RESTING_BUFFER: u64 = 2 << 20;

impl Index {
    /// The last event that may be shown. Commits are not synced one by one, so a power cut could
    /// take back an event and give its number to another. Whoever shows events therefore makes them
    /// durable first.
    pub fn durable_events(&self) -> Result<u64> {
        let committed = self.totals().events;
        if self.0.durable.load(Ordering::Acquire) < committed {
            self.sync()?;
            self.0.durable.fetch_max(committed, Ordering::AcqRel);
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
        let mut logs = files_in(&self.0.path, &["log"])
            .into_iter()
            .filter_map(|path| fs::File::open(path).ok());
        logs.try_for_each(|log| log.sync_data())
            .map_err(Error::at(&self.0.path))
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
            Witness::renew(&self.0.path, &store)
        } else {
            Ok(())
        }
    }

    /// After most failed writes RocksDB takes no other until it is opened anew. Reads go on
    /// meanwhile, and also if this fails, as it does while the fault lasts or a view of the failed
    /// store is open.
    pub fn reopen(&self) -> Result<()> {
        let (_turn, path) = (self.turn_to_write()?, &self.0.path);
        if self.store().is_writable() {
            self.replace_store(Store::frozen(path, DBRecoveryMode::PointInTime)?);
        }
        let probe = tempfile::tempfile_in(path).and_then(|mut file| {
            file.write_all(&vec![1; PROBE_BYTES])?;
            file.sync_data()
        });
        probe.map_err(Error::at(path))?;
        let store = Store::for_writing(path)?;
        let totals = store.totals()?;
        self.replace_store(store);
        self.0.durable.fetch_min(totals.events, Ordering::AcqRel);
        self.publish(totals);
        Ok(())
    }

    /// The buffers are sized for a first sync. At the tip they would take weeks to fill, and look
    /// like a leak meanwhile.
    pub(crate) fn shed_buffers(&self) {
        if !self.status().synced {
            return;
        }
        let store = self.store();
        for table in Table::ALL {
            if self.measure(table, CUR_SIZE_ACTIVE_MEM_TABLE) > RESTING_BUFFER {
                let mut options = FlushOptions::default();
                options.set_wait(false);
                // The log holds the rows, and the next commit reports whatever is wrong with the
                // disk.
                _ = store.db.flush_cf_opt(store.family(table), &options);
            }
        }
    }

    /// Ends the writing, and gives tasks that were cut loose a moment to let go, so that the folder
    /// is free afterwards.
    pub fn close(self) -> Result<()> {
        drop(self.committer()?);
        // On a full disk the log still holds everything.
        self.flush().or_else(|_| self.sync())?;
        for _ in (0..100).take_while(|_| Arc::strong_count(&self.0) > 1) {
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn measure(&self, table: Table, property: &PropName) -> u64 {
        let store = self.store();
        store
            .db
            .property_int_value_cf(store.family(table), property)
            .ok()
            .flatten()
            .unwrap_or(0)
    }

    pub fn bytes_in_buffers(&self) -> u64 {
        Table::ALL
            .into_iter()
            .map(|table| self.measure(table, SIZE_ALL_MEM_TABLES))
            .sum()
    }

    /// The tables share one cache.
    pub fn bytes_in_cache(&self) -> u64 {
        self.measure(Table::Meta, BLOCK_CACHE_USAGE)
    }

    /// The filters and indexes of the table files stay in memory, outside the cache.
    pub fn bytes_in_filters(&self) -> u64 {
        Table::ALL
            .into_iter()
            .map(|table| self.measure(table, ESTIMATE_TABLE_READERS_MEM))
            .sum()
    }

    pub fn bytes_on_disk(&self) -> u64 {
        let files = fs::read_dir(&self.0.path).into_iter().flatten().flatten();
        files
            .filter_map(|file| file.metadata().ok())
            .map(|file| file.len())
            .sum()
    }
}
