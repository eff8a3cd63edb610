//! One RocksDB instance, and the ways to open it.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rocksdb::{ColumnFamily, DB, DBRecoveryMode, LiveFile};
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use crate::rows::{decode, encode};
use crate::table::{Table, database_options};
use crate::{Error, Result, Totals};

const ID: &[u8] = b"id";
pub(crate) const TOTALS: &[u8] = b"totals";
/// How many times a reader opens the store while the node keeps changing its files.
const OPEN_ATTEMPTS: u32 = 40;
const OPEN_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Store {
    pub db: DB,
    /// See [`crate::Index::id`].
    pub id: String,
    pub access: Access,
    /// Only a store that is known to be damaged has one.
    pub fallback: Option<Fallback>,
}

/// A repaired copy of a store, which lacks the damaged files. It answers look-ups that such a file
/// blocks, although their rows cannot be in it.
pub(crate) struct Fallback {
    repaired: Arc<Store>,
    dropped: Vec<LiveFile>,
}

impl Fallback {
    pub fn new(damaged: &Store, repaired: Arc<Store>) -> Result<Fallback> {
        let kept: HashSet<String> = repaired
            .db
            .live_files()?
            .into_iter()
            .map(|file| file.name)
            .collect();
        let dropped = damaged
            .db
            .live_files()?
            .into_iter()
            .filter(|file| !kept.contains(&file.name))
            .collect();
        Ok(Fallback { repaired, dropped })
    }

    /// The copy, unless a dropped file may have replaced or deleted this row. Evidence is checked
    /// against its block, so an outdated row of it does no harm.
    pub fn store_for(&self, table: Table, key: &[u8]) -> Option<&Store> {
        let may_hold = |file: &LiveFile| {
            file.column_family_name == table.name()
                && file.start_key.as_deref().is_none_or(|start| start <= key)
                && file.end_key.as_deref().is_none_or(|end| key <= end)
        };
        let is_reliable = table == Table::Evidence || !self.dropped.iter().any(may_hold);
        is_reliable.then_some(&self.repaired)
    }
}

/// How a store was opened.
pub(crate) enum Access {
    ReadWrite,
    /// It shows what was committed when it was opened.
    ReadOnly(Manifest),
    /// A RocksDB secondary instance, which can read on in the logs.
    Secondary {
        manifest: Manifest,
        _scratch: TempDir,
    },
}

/// Tells one state of RocksDB's list of table files from another. Every flush, compaction and start
/// changes it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Manifest {
    pub name: String,
    inode: u64,
    pub length: u64,
}

impl Manifest {
    /// The default if there is no manifest to be read.
    pub fn of(path: &Path) -> Manifest {
        let name = fs::read_to_string(path.join("CURRENT"))
            .unwrap_or_default()
            .trim()
            .to_owned();
        match path.join(&name).metadata() {
            Ok(file) => Manifest {
                name,
                inode: file.ino(),
                length: file.len(),
            },
            Err(_) => Manifest::default(),
        }
    }
}

/// The files in the store's folder that have one of these extensions.
pub(crate) fn files_in(path: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(path) else {
        return Vec::new();
    };
    entries
        .flatten()
        .map(|entry| entry.path())
        .filter(|file| {
            file.extension()
                .is_some_and(|own| extensions.iter().any(|wanted| own == *wanted))
        })
        .collect()
}

/// Whether there is a store here, or what is left of one.
pub(crate) fn exists(path: &Path) -> bool {
    path.join("CURRENT").exists() || !files_in(path, &["sst", "blob", "log"]).is_empty()
}

impl Store {
    pub fn open_for_writing(path: &Path) -> Result<Store> {
        // RocksDB would make a new store over the remains of one, and then delete them.
        require_current_file(path)?;
        let (options, tables) = database_options();
        let db = DB::open_cf_descriptors(&options, path, tables)?;
        if db.get(ID)?.is_none() {
            // Whoever is shown an event syncs the log first, and so the id with it.
            db.put(ID, encode(&format!("{:032x}", fastrand::u128(..))))?;
        }
        Store::new(db, Access::ReadWrite)
    }

    /// Unlike a secondary instance, which shows a table as empty if one of its files is damaged,
    /// this fails then. `recovery` says how much damage to overlook in the logs.
    pub fn open_read_only(path: &Path, recovery: DBRecoveryMode) -> Result<Store> {
        for attempt in 1..=OPEN_ATTEMPTS {
            if attempt > 1 {
                std::thread::sleep(OPEN_PAUSE);
            }
            let manifest = Manifest::of(path);
            let logs = files_in(path, &["log"]);
            let opened = Store::try_open_read_only(path, recovery, manifest.clone());
            // RocksDB reads the manifest and then the logs. The rows of a log that went in between
            // are in neither.
            let has_every_log = logs.iter().all(|log| log.exists());
            let is_unchanged = has_every_log && Manifest::of(path) == manifest;
            match opened {
                Ok(store) if has_every_log => return Ok(store),
                // The first pauses let `reindex` finish swapping its folders.
                Err(error) if is_unchanged && attempt > 3 => return Err(error),
                _ => {}
            }
        }
        Err(Error::Store("it keeps changing while it is opened".into()))
    }

    fn try_open_read_only(
        path: &Path,
        recovery: DBRecoveryMode,
        manifest: Manifest,
    ) -> Result<Store> {
        require_current_file(path)?;
        let (mut options, tables) = database_options();
        options.set_wal_recovery_mode(recovery);
        let db = DB::open_cf_descriptors_read_only(&options, path, tables, false)?;
        Store::new(db, Access::ReadOnly(manifest))
    }

    /// It can be trusted only while `manifest`, at which a read-only store was opened, is still the
    /// store's.
    pub fn open_secondary(path: &Path, manifest: Manifest) -> Result<Store> {
        let scratch = tempfile::tempdir().map_err(Error::at(&std::env::temp_dir()))?;
        let (options, tables) = database_options();
        let db = DB::open_cf_descriptors_as_secondary(&options, path, scratch.path(), tables)?;
        let access = Access::Secondary {
            manifest,
            _scratch: scratch,
        };
        Store::new(db, access)
    }

    /// Overlooks whatever RocksDB can. Reading a damaged part then fails.
    pub fn open_damaged(path: &Path) -> Result<Store> {
        let (mut options, tables) = database_options();
        options.set_paranoid_checks(false);
        let db = DB::open_cf_descriptors_read_only(&options, path, tables, false)?;
        Ok(Store {
            db,
            id: String::new(),
            access: Access::ReadOnly(Manifest::of(path)),
            fallback: None,
        })
    }

    fn new(db: DB, access: Access) -> Result<Store> {
        let Some(id) = db.get(ID)? else {
            return Err(Error::Damaged("its id is gone".into()));
        };
        Ok(Store {
            db,
            id: decode(&id)?,
            access,
            fallback: None,
        })
    }

    pub fn family(&self, table: Table) -> &ColumnFamily {
        self.db
            .cf_handle(table.name())
            .expect("every table is opened with the store")
    }

    /// A row of [`Table::Meta`], outside any snapshot.
    pub fn meta<T: DeserializeOwned>(&self, key: impl AsRef<[u8]>) -> Result<Option<T>> {
        self.db.get(key)?.as_deref().map(decode).transpose()
    }

    pub fn totals(&self) -> Result<Totals> {
        Ok(self.meta(TOTALS)?.unwrap_or_default())
    }

    pub fn is_writable(&self) -> bool {
        matches!(self.access, Access::ReadWrite)
    }
}

fn require_current_file(path: &Path) -> Result<()> {
    if exists(path) && !path.join("CURRENT").exists() {
        return Err(Error::Damaged("its file CURRENT is gone".into()));
    }
    Ok(())
}
