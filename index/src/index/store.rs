//! One RocksDB instance, and the ways to open it.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rocksdb::{ColumnFamily, DB, DBRecoveryMode, LiveFile};
use tempfile::TempDir;

use crate::rows::{decode, encode};
use crate::table::{Table, database_options};
use crate::{Error, Result, Totals};

const ID: &[u8] = b"id";
pub(crate) const TOTALS: &[u8] = b"totals";
/// How often a reader opens the store while the node keeps changing its files.
const OPENINGS: u32 = 40;
const OPENING_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Store {
    pub db: DB,
    pub id: String,
    pub access: Access,
    /// Only a store that is known to be damaged has one.
    pub spare: Option<Spare>,
}

/// A repaired copy of a store, which lacks the damaged files. It answers look-ups that such a file
/// blocks, although their rows cannot be in it.
pub(crate) struct Spare {
    repaired: Arc<Store>,
    dropped: Vec<LiveFile>,
}

impl Spare {
    pub fn new(damaged: &Store, repaired: Arc<Store>) -> Result<Spare> {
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
        Ok(Spare { repaired, dropped })
    }

    /// The copy, unless a dropped file may have replaced or deleted this row. Evidence is checked
    /// against its block, so an outdated row of it does no harm.
    pub fn store_for(&self, table: Table, key: &[u8]) -> Option<&Store> {
        let may_hold = |file: &LiveFile| {
            file.column_family_name == table.name()
                && file.start_key.as_deref().is_none_or(|start| start <= key)
                && file.end_key.as_deref().is_none_or(|end| key <= end)
        };
        (table == Table::Evidence || !self.dropped.iter().any(may_hold)).then_some(&self.repaired)
    }
}

pub(crate) enum Access {
    Writing,
    /// It shows what was committed when it was opened.
    Frozen(Manifest),
    /// A RocksDB secondary instance, which can read on in the logs.
    Following {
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
    pub fn of(path: &Path) -> Manifest {
        let name = fs::read_to_string(path.join("CURRENT"))
            .unwrap_or_default()
            .trim()
            .to_owned();
        let file = path.join(&name).metadata();
        file.map(|file| Manifest {
            name,
            inode: file.ino(),
            length: file.len(),
        })
        .unwrap_or_default()
    }
}

/// The files in the store's folder that have one of these extensions.
pub(crate) fn files_in(path: &Path, extensions: &[&str]) -> Vec<PathBuf> {
    let files = fs::read_dir(path)
        .into_iter()
        .flatten()
        .flatten()
        .map(|entry| entry.path());
    files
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
    pub fn for_writing(path: &Path) -> Result<Store> {
        // RocksDB would make a new store over the remains of one, and then delete them.
        require_current(path)?;
        let (options, tables) = database_options();
        let db = DB::open_cf_descriptors(&options, path, tables)?;
        if db.get(ID)?.is_none() {
            // Whoever is shown an event syncs the log first, and so the id with it.
            db.put(ID, encode(&format!("{:032x}", fastrand::u128(..))))?;
        }
        Store::with(db, Access::Writing)
    }

    /// Unlike a secondary instance, which shows a table as empty if one of its files is damaged,
    /// this fails then. `logs` says how much damage to overlook in the logs.
    pub fn frozen(path: &Path, logs: DBRecoveryMode) -> Result<Store> {
        let mut openings = 0;
        loop {
            let (manifest, logs_before) = (Manifest::of(path), files_in(path, &["log"]));
            let (mut options, tables) = database_options();
            options.set_wal_recovery_mode(logs);
            let opened = require_current(path)
                .and_then(|()| {
                    Ok(DB::open_cf_descriptors_read_only(
                        &options, path, tables, false,
                    )?)
                })
                .and_then(|db| Store::with(db, Access::Frozen(manifest.clone())));
            // RocksDB reads the manifest and then the logs. The rows of a log that went in between
            // are in neither.
            let logs_stayed = logs_before.iter().all(|log| log.exists());
            let stood_still = logs_stayed && Manifest::of(path) == manifest;
            openings += 1;
            match opened {
                Ok(store) if logs_stayed => return Ok(store),
                // The first pauses let `reindex` finish swapping its folders.
                Err(error) if stood_still && openings > 3 => return Err(error),
                _ if openings == OPENINGS => {
                    return Err(Error::Store("it keeps changing while it is opened".into()));
                }
                _ => std::thread::sleep(OPENING_PAUSE),
            }
        }
    }

    /// It can be trusted only while `manifest`, at which a frozen store was opened, is still the
    /// store's.
    pub fn following(path: &Path, manifest: Manifest) -> Result<Store> {
        let scratch = tempfile::tempdir().map_err(Error::at(&std::env::temp_dir()))?;
        let (options, tables) = database_options();
        let db = DB::open_cf_descriptors_as_secondary(&options, path, scratch.path(), tables)?;
        Store::with(
            db,
            Access::Following {
                manifest,
                _scratch: scratch,
            },
        )
    }

    /// Overlooks whatever RocksDB can. Reading a damaged part then fails.
    pub fn damaged(path: &Path) -> Result<Store> {
        let (mut options, tables) = database_options();
        options.set_paranoid_checks(false);
        let db = DB::open_cf_descriptors_read_only(&options, path, tables, false)?;
        Ok(Store {
            db,
            id: String::new(),
            access: Access::Frozen(Manifest::of(path)),
            spare: None,
        })
    }

    fn with(db: DB, access: Access) -> Result<Store> {
        let id = decode(
            &db.get(ID)?
                .ok_or_else(|| Error::Damaged("its id is gone".into()))?,
        )?;
        Ok(Store {
            db,
            id,
            access,
            spare: None,
        })
    }

    pub fn family(&self, table: Table) -> &ColumnFamily {
        self.db
            .cf_handle(table.name())
            .expect("every table is opened with the store")
    }

    pub fn totals(&self) -> Result<Totals> {
        Ok(self
            .db
            .get(TOTALS)?
            .as_deref()
            .map(decode)
            .transpose()?
            .unwrap_or_default())
    }

    pub fn is_writable(&self) -> bool {
        matches!(self.access, Access::Writing)
    }
}

fn require_current(path: &Path) -> Result<()> {
    if exists(path) && !path.join("CURRENT").exists() {
        return Err(Error::Damaged("its file CURRENT is gone".into()));
    }
    Ok(())
}
