//! Scratch stores that RocksDB makes from the files of a damaged one.

use std::fs;
use std::path::Path;

use rocksdb::{DB, DBRecoveryMode};

use crate::folder::link_or_copy;
use crate::index::store::{Store, files_in};
use crate::table::database_options;
use crate::{Error, Result};

/// A store that overlooks damage to its tables also skips damage in its logs, so an empty store
/// reads those.
pub(super) fn logs_are_sound(path: &Path, scratch: &Path) -> Result<bool> {
    /// Above that of any file of a new store, which would take a lower one for a log that it has
    /// dealt with.
    const FIRST_NUMBER: usize = 1_000_000;
    drop(Store::open_for_writing(scratch)?);
    let mut logs = files_in(path, &["log"]);
    logs.sort();
    for (number, log) in (FIRST_NUMBER..).zip(logs) {
        link_or_copy(&log, &scratch.join(format!("{number}.log"))).map_err(Error::at(&log))?;
    }
    Ok(Store::open_read_only(scratch, DBRecoveryMode::TolerateCorruptedTailRecords).is_ok())
}

/// Has RocksDB make a store of the sound table files and the logs. It drops each damaged file, and
/// so frees the rows that lie behind one. It only ever renames or deletes those files, so links to
/// them serve as a copy.
pub(super) fn repair(path: &Path, copy: &Path) -> Result<Store> {
    fs::create_dir(copy).map_err(Error::at(copy))?;
    for file in files_in(path, &["sst", "log"]) {
        link_or_copy(&file, &copy.join(file.file_name().unwrap_or_default()))
            .map_err(Error::at(&file))?;
    }
    let (mut options, tables) = database_options();
    if !files_in(copy, &["sst", "log"]).is_empty() {
        DB::repair(&options, copy)?;
    }
    // A table that was left with no file has to be made again.
    options.set_paranoid_checks(false);
    let tables = tables.into_iter().map(|table| {
        let mut options = rocksdb::Options::default();
        options.set_disable_auto_compactions(true);
        rocksdb::ColumnFamilyDescriptor::new(table.name(), options)
    });
    drop(DB::open_cf_descriptors(&options, copy, tables)?);
    Store::open_damaged(copy)
}
