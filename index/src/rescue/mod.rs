//! Reads what can still be read of a store that may be damaged. It changes nothing in that store.

mod carve;
mod repair;

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rocksdb::DBRecoveryMode;
use sidelight_protocol::{AnchorNumber, Height};
use tempfile::TempDir;

use crate::index::progress::{legacy_report, saved_report};
use crate::index::store::{Fallback, Store, TOTALS, files_in};
use crate::index::sync_point::SyncPoint;
use crate::rows::{BatchKeys, decode};
use crate::table::{Table, height_in, is_number_key, number_in};
use crate::{Error, Folder, Index, LedgerTip, Result, Soundness, Tip, Totals, View};

/// How many leading bytes of a key are varied in the search for a way past a damaged part.
const SEARCHED_BYTES: usize = 8;

/// Read access to a store that may be damaged, from which `reindex` builds a new one.
pub struct Rescue {
    /// The store as it is or, if its manifest cannot be trusted, a repaired copy.
    index: Index,
    path: PathBuf,
    /// The manifest is RocksDB's list of table files. Without it, nothing says whether they are all
    /// there.
    is_manifest_whole: bool,
    /// The logs are undamaged, and hold every commit that had reached the disk.
    are_logs_whole: bool,
    _scratch: Option<TempDir>,
}

/// How far the table of Bitcoin blocks can be read.
pub struct LastBlock {
    /// The highest block that is readable.
    pub tip: Option<Tip>,
    /// Whether the table has no damaged part.
    pub is_table_whole: bool,
}

/// The transactions with the prefix that a damaged store still knows of.
pub struct PrefixedTransactions {
    pub numbers: BTreeSet<AnchorNumber>,
    /// The height from which on there may be others.
    pub unsure_from: Option<Height>,
}

impl Rescue {
    /// Checks the whole store. If it is damaged, this makes a repaired copy in a scratch folder.
    pub fn open(folder: &Folder) -> Result<Rescue> {
        let path = Folder::index_in(folder.path());
        if !Folder::has_index(folder.path()) {
            return Err(Error::Absent(folder.path().to_owned()));
        }
        let reader = |store| Index::reader(store, path.clone(), folder.network().clone());
        let sync_point = SyncPoint::read(&path).unwrap_or_default();
        let mut is_manifest_whole = sync_point.check_manifest(&path).is_ok();
        match Store::open_read_only(&path, DBRecoveryMode::TolerateCorruptedTailRecords).map(reader)
        {
            Ok(index) => {
                let soundness = index.view().soundness();
                match soundness {
                    Soundness::Sound if sync_point.check(&path, &index.store()).is_ok() => {
                        return Ok(Rescue {
                            index,
                            path,
                            is_manifest_whole,
                            are_logs_whole: true,
                            _scratch: None,
                        });
                    }
                    Soundness::Miscounted(_) => {
                        is_manifest_whole &= lists_every_file(&index.store(), &path)?
                    }
                    Soundness::Sound | Soundness::Unreadable(_) => {}
                }
            }
            // A folder that this user may not read, for one, is not damaged.
            Err(error) if !matches!(error, Error::Damaged(_)) && !can_read(&path) => {
                return Err(error);
            }
            Err(_) => {}
        }
        let scratch = folder.scratch()?;
        let repaired = repair::repair(&path, &scratch.path().join("repaired"))?;
        let store = match Store::open_damaged(&path) {
            Ok(store) if is_manifest_whole => Store {
                fallback: Some(Fallback::new(&store, repaired.into())?),
                ..store
            },
            _ => {
                is_manifest_whole = false;
                repaired
            }
        };
        let are_logs_whole = sync_point.check_log(&store).is_ok()
            && repair::logs_are_sound(&path, &scratch.path().join("logs"))?;
        Ok(Rescue {
            index: reader(store),
            path,
            is_manifest_whole,
            are_logs_whole,
            _scratch: Some(scratch),
        })
    }

    /// Whether the manifest or a log is damaged, so that rows may be absent with no error to show
    /// it.
    pub fn may_lack_commits(&self) -> bool {
        !(self.is_manifest_whole && self.are_logs_whole)
    }

    /// The best view of the tables that can be had. Reading a damaged part of it fails.
    pub fn view(&self) -> View<'_> {
        self.index.view()
    }

    /// The Bitcoin node's tip, as the node last saw it.
    pub fn ledger(&self) -> Option<LedgerTip> {
        saved_report(&self.path)
            .or_else(|| legacy_report(&self.index.store()).ok())?
            .ledger
    }

    /// Gives the table of IPFS blocks row by row, up to any damage. Returns whether there was none.
    pub fn file_blocks<E>(
        &self,
        mut take: impl FnMut(&[u8], &[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<bool, E> {
        let view = self.view();
        let mut cursor = view.cursor(Table::Files, &[]);
        cursor.seek_to_first();
        while let Some((multihash, bytes)) = cursor.item() {
            take(multihash, bytes)?;
            cursor.next();
        }
        Ok(cursor.status().is_ok())
    }

    /// Gives all that looks like an IPFS block in the store's files, with the multihash that it is
    /// said to have.
    pub fn carve_file_blocks<E>(
        &self,
        mut take: impl FnMut(&[u8], &[u8]) -> std::result::Result<(), E>,
    ) -> std::result::Result<(), E> {
        let live_files = self.index.store().db.live_files().unwrap_or_default();
        let of_other_tables: HashSet<PathBuf> = live_files
            .iter()
            .filter(|file| file.column_family_name != Table::Files.name())
            .map(|file| self.path.join(file.name.trim_start_matches('/')))
            .collect();
        for extension in ["sst", "blob", "log"] {
            for path in files_in(&self.path, &[extension]) {
                if of_other_tables.contains(&path) {
                    continue;
                }
                let mut file = readable_parts(&path);
                for found in carve::blocks(extension, &mut file) {
                    take(&found.multihash, &file[found.range])?;
                }
            }
        }
        Ok(())
    }

    /// Gives the multihash of each block that an anchor is known to use, once for each such anchor.
    pub fn used_file_blocks(&self, mut take: impl FnMut(Vec<u8>)) {
        readable_rows(&self.view(), Table::Batches, |_, row| {
            let keys: BatchKeys = decode(row).unwrap_or_default();
            for multihash in keys.multihashes {
                take(multihash);
            }
        });
    }

    /// The totals of the last commit, or `None` if they are unreadable.
    pub fn totals(&self) -> Option<Totals> {
        self.view().get(Table::Meta, TOTALS).ok()?
    }

    /// Finds the tip from the blocks themselves, for when the totals are unreadable.
    pub fn last_block(&self) -> LastBlock {
        let mut tip = None;
        let damage = readable_rows(&self.view(), Table::Blocks, |key, row| {
            if let Ok(height) = height_in(key)
                && let Ok(block) = decode(row)
            {
                tip = Some(Tip::at(height, &block));
            }
        });
        LastBlock {
            tip,
            is_table_whole: damage.is_none(),
        }
    }

    /// Each transaction is named by its evidence and by one more table, so damage to a single table
    /// hides none.
    pub fn prefixed_transactions(&self) -> PrefixedTransactions {
        const NEVER: Height = Height(u32::MAX);
        let view = self.view();
        let mut numbers = BTreeSet::new();
        // Collects a table's numbers, and returns the height at which its damage begins.
        let mut collect_from = |table| {
            let damage = readable_rows(&view, table, |key, _| {
                if is_number_key(key)
                    && let Ok(number) = number_in(key)
                {
                    numbers.insert(number);
                }
            });
            match damage {
                Some(damage) => leading_number(&damage.after_key)
                    .unwrap_or_default()
                    .height(),
                None => NEVER,
            }
        };
        let evidence = collect_from(Table::Evidence);
        let anchors = collect_from(Table::Anchors);
        let ignored = collect_from(Table::Ignored);
        let both_damaged_from = evidence.max(anchors.min(ignored));
        PrefixedTransactions {
            numbers,
            unsure_from: (both_damaged_from < NEVER).then_some(both_damaged_from),
        }
    }

    /// The evidence for locks, each with the height of its block.
    pub fn lock_transactions(&self) -> Vec<(Height, Vec<u8>)> {
        let mut locks = Vec::new();
        readable_rows(&self.view(), Table::Evidence, |key, row| {
            if !is_number_key(key)
                && let Some(number) = leading_number(key)
            {
                locks.push((number.height(), row.to_vec()));
            }
        });
        locks
    }

    /// Whether the table of lock candidates can be read in full, and lacks none of its files.
    pub fn has_all_lock_candidates(&self) -> bool {
        self.is_manifest_whole && readable_rows(&self.view(), Table::Locks, |_, _| {}).is_none()
    }
}

fn leading_number(key: &[u8]) -> Option<AnchorNumber> {
    key.first_chunk()
        .map(|number| AnchorNumber(u64::from_be_bytes(*number)))
}

fn can_read(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|files| {
        files
            .flatten()
            .all(|file| fs::File::open(file.path()).is_ok())
    })
}

/// A manifest that has lost its end leaves the newest table files out.
fn lists_every_file(store: &Store, path: &Path) -> Result<bool> {
    Ok(store.db.live_files()?.len() >= files_in(path, &["sst"]).len())
}

/// A file, with zeros in place of any page that the disk cannot read.
fn readable_parts(path: &Path) -> Vec<u8> {
    const PAGE: usize = 4096;
    if let Ok(bytes) = fs::read(path) {
        return bytes;
    }
    let Ok(file) = fs::File::open(path) else {
        return Vec::new();
    };
    let mut bytes = vec![0; file.metadata().map_or(0, |file| file.len() as usize)];
    for (number, page) in bytes.chunks_mut(PAGE).enumerate() {
        _ = file.read_exact_at(page, (number * PAGE) as u64);
    }
    bytes
}

/// Where a table is damaged.
struct Damage {
    /// The last readable key before it, or nothing if there is none.
    after_key: Vec<u8>,
}

/// Scans a table, and goes on past each damaged part that it finds a way around. Returns the first
/// such part.
fn readable_rows(
    view: &View<'_>,
    table: Table,
    mut take: impl FnMut(&[u8], &[u8]),
) -> Option<Damage> {
    let mut last = Vec::new();
    let mut first_damage = None;
    let mut cursor = view.cursor(table, &[]);
    cursor.seek_to_first();
    loop {
        while let Some((key, row)) = cursor.item() {
            take(key, row);
            key.clone_into(&mut last);
            cursor.next();
        }
        if cursor.status().is_ok() {
            return first_damage;
        }
        first_damage.get_or_insert_with(|| Damage {
            after_key: last.clone(),
        });
        let past_damage = keys_after(&last).find_map(|key| {
            let mut cursor = view.cursor(table, &[]);
            cursor.seek(key);
            cursor.status().is_ok().then_some(cursor)
        });
        let Some(next) = past_damage else {
            return first_damage;
        };
        cursor = next;
    }
}

/// Keys after `last`, in order and ever further apart.
fn keys_after(last: &[u8]) -> impl Iterator<Item = Vec<u8>> + use<> {
    let mut last = last.to_vec();
    last.resize(SEARCHED_BYTES, 0);
    (0..SEARCHED_BYTES).rev().flat_map(move |at| {
        let start = last[..at].to_vec();
        (last[at]..u8::MAX).map(move |byte| [&start[..], &[byte + 1]].concat())
    })
}
