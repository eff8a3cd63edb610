//! What has reached the disk, and how much room the index takes there and in memory.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use rocksdb::FlushOptions;
use rocksdb::properties::{
    BLOCK_CACHE_USAGE, CUR_SIZE_ACTIVE_MEM_TABLE, ESTIMATE_TABLE_READERS_MEM, PropName, SIZE_ALL_MEM_TABLES,
};

use super::{Index, Role};
use crate::table::Table;
use crate::{Error, Result};

/// What a table's write buffer may take once the node is synced. It grows by blocks of 1 MiB from its first row on, so
/// this lets it fill one. Less would make a file at every commit.
const RESTING_BUFFER: u64 = 2 << 20;

impl Index {
    /// The last event that may be shown. Commits are not synced one by one, so a power cut could take back an event
    /// and give its number to another. Whoever shows events therefore makes them durable first.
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
        if matches!(self.0.role, Role::Primary { .. }) {
            return Ok(self.db().flush_wal(true)?);
        }
        // A log that has gone has been flushed to a synced table.
        let logs = self.files().filter(|path| path.extension().is_some_and(|extension| extension == "log"));
        logs.filter_map(|path| fs::File::open(path).ok())
            .try_for_each(|log| log.sync_data())
            .map_err(Error::at(&self.0.path))
    }

    /// Writes the memory tables out, so that the next opening has no log to replay.
    pub fn flush(&self) -> Result<()> {
        Ok(self.db().flush_cfs_opt(&Table::ALL.map(|table| self.family(table)), &Default::default())?)
    }

    /// The buffers are sized for a first sync. At the tip they would take weeks to fill, and look like a leak meanwhile.
    pub(crate) fn shed_buffers(&self) {
        if !self.status().synced {
            return;
        }
        for table in Table::ALL {
            if self.measure(table, CUR_SIZE_ACTIVE_MEM_TABLE) > RESTING_BUFFER {
                let mut options = FlushOptions::default();
                options.set_wait(false);
                // The log holds the rows, and the next commit reports whatever is wrong with the disk.
                _ = self.db().flush_cf_opt(self.family(table), &options);
            }
        }
    }

    /// Ends the writing, and gives tasks that were cut loose a moment to let go, so that the folder is free afterwards.
    pub fn close(self) -> Result<()> {
        drop(self.committer()?);
        // On a full disk the log still holds everything.
        self.flush().or_else(|_| self.sync())?;
        for _ in (0..100).take_while(|_| Arc::strong_count(&self.0) > 1) {
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(&self.0.path).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    fn measure(&self, table: Table, property: &PropName) -> u64 {
        self.db().property_int_value_cf(self.family(table), property).ok().flatten().unwrap_or(0)
    }

    pub fn bytes_in_buffers(&self) -> u64 {
        Table::ALL.into_iter().map(|table| self.measure(table, SIZE_ALL_MEM_TABLES)).sum()
    }

    /// The tables share one cache.
    pub fn bytes_in_cache(&self) -> u64 {
        self.measure(Table::Meta, BLOCK_CACHE_USAGE)
    }

    /// The filters and indexes of the table files stay in memory, outside the cache.
    pub fn bytes_in_filters(&self) -> u64 {
        Table::ALL.into_iter().map(|table| self.measure(table, ESTIMATE_TABLE_READERS_MEM)).sum()
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.files().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
    }
}
