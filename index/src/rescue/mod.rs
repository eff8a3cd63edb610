//! Reads what can still be read of a store that may be damaged. It changes nothing in that store.

mod carve;
mod repair;

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use rocksdb::DBRecoveryMode;
use sidelight_protocol::{AnchorNumber, Height};
use tempfile::TempDir;

use crate::index::progress::{older_report, saved_report};
use crate::index::store::{Spare, Store, TOTALS, files_in};
use crate::index::witness::Witness;
use crate::rows::{BatchKeys, decode};
use crate::table::{Table, height_in, number_in};
use crate::{Block, Error, Folder, Index, LedgerTip, Result, Soundness, Tip, Totals, View};

/// How many leading bytes of a key are varied in the search for a way past a damaged part.
const SEARCHED_BYTES: usize = 8;

pub struct Rescue {
    /// The store as it is or, if its manifest cannot be trusted, a repaired copy.
    index: Index,
    path: PathBuf,
    /// The manifest is RocksDB's list of table files. Without it, nothing says whether they are all
    /// there.
    has_manifest: bool,
    has_logs: bool,
    _scratch: Option<TempDir>,
}

impl Rescue {
    pub fn open(folder: &Folder) -> Result<Rescue> {
        let path = Folder::index_in(folder.path());
        if !Folder::has_index(folder.path()) {
            return Err(Error::Absent(folder.path().to_owned()));
        }
        let reader = |store| Index::reader(store, path.clone(), folder.network().clone());
        let witness = Witness::read(&path).unwrap_or_default();
        let mut has_manifest = witness.check_manifest(&path).is_ok();
        match Store::frozen(&path, DBRecoveryMode::TolerateCorruptedTailRecords).map(reader) {
            Ok(index) => {
                let soundness = index.view().soundness();
                match soundness {
                    Soundness::Sound if witness.check(&path, &index.store()).is_ok() => {
                        return Ok(Rescue {
                            index,
                            path,
                            has_manifest,
                            has_logs: true,
                            _scratch: None,
                        });
                    }
                    Soundness::Miscounted(_) => {
                        has_manifest &= lists_every_file(&index.store(), &path)?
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
        let store = match Store::damaged(&path) {
            Ok(store) if has_manifest => Store {
                spare: Some(Spare::new(&store, repaired.into())?),
                ..store
            },
            _ => {
                has_manifest = false;
                repaired
            }
        };
        let has_logs = witness.check_log(&store).is_ok()
            && repair::logs_are_sound(&path, &scratch.path().join("logs"))?;
        Ok(Rescue {
            index: reader(store),
            path,
            has_manifest,
            has_logs,
            _scratch: Some(scratch),
        })
    }

    pub fn may_lack_commits(&self) -> bool {
        !(self.has_manifest && self.has_logs)
    }

    /// The best sight of the tables. Reading a damaged part of it fails.
    pub fn view(&self) -> View<'_> {
        self.index.view()
    }

    /// The Bitcoin node's tip, as the node last saw it.
    pub fn ledger(&self) -> Option<LedgerTip> {
        saved_report(&self.path)
            .or_else(|| older_report(&self.index.store()).ok())?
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
        let listed = self
            .index
            .store()
            .db
            .live_files()
            .unwrap_or_default()
            .into_iter();
        let of_other_tables: HashSet<PathBuf> = (listed
            .filter(|file| file.column_family_name != Table::Files.name()))
        .map(|file| self.path.join(file.name.trim_start_matches('/')))
        .collect();
        for extension in ["sst", "blob", "log"] {
            for path in files_in(&self.path, &[extension])
                .into_iter()
                .filter(|path| !of_other_tables.contains(path))
            {
                let mut file = readable_parts(&path);
                for (multihash, range) in carve::blocks(extension, &mut file) {
                    take(&multihash, &file[range])?;
                }
            }
        }
        Ok(())
    }

    /// Gives the multihash of each block that an anchor is known to use, once for each such anchor.
    pub fn used_file_blocks(&self, mut take: impl FnMut(Vec<u8>)) {
        readable_rows(&self.view(), Table::Batches, |_, row| {
            decode::<BatchKeys>(row)
                .unwrap_or_default()
                .multihashes
                .into_iter()
                .for_each(&mut take);
        });
    }

    /// Nothing if they are unreadable.
    pub fn totals(&self) -> Option<Totals> {
        self.view().get(Table::Meta, TOTALS).ok()?
    }

    /// The highest block that is readable, and whether all are.
    pub fn last_block(&self) -> (Option<Tip>, bool) {
        let mut last = None;
        let damage = readable_rows(&self.view(), Table::Blocks, |key, row| {
            if let (Ok(height), Ok(Block { hash, time, .. })) = (height_in(key), decode(row)) {
                last = Some(Tip { height, hash, time });
            }
        });
        (last, damage.is_none())
    }

    /// The transactions that carry the prefix, and the height from which on there may be others.
    /// Each is named by its evidence and by one more table, so damage to a single table hides none.
    pub fn marked_transactions(&self) -> (BTreeSet<AnchorNumber>, Option<Height>) {
        const NEVER: Height = Height(u32::MAX);
        let (view, mut numbers) = (self.view(), BTreeSet::new());
        let [evidence, anchors, ignored] =
            [Table::Evidence, Table::Anchors, Table::Ignored].map(|table| {
                let damage = readable_rows(&view, table, |key, _| {
                    numbers.extend(
                        number_in(key)
                            .ok()
                            .filter(|_| key.len() == size_of::<u64>()),
                    );
                });
                damage.map_or(NEVER, |last_sound| {
                    leading_number(&last_sound).unwrap_or_default().height()
                })
            });
        (
            numbers,
            Some(evidence.max(anchors.min(ignored))).filter(|height| *height < NEVER),
        )
    }

    /// The evidence for locks, each with the height of its block.
    pub fn lock_transactions(&self) -> Vec<(Height, Vec<u8>)> {
        let mut locks = Vec::new();
        readable_rows(&self.view(), Table::Evidence, |key, row| {
            if let Some(number) = leading_number(key).filter(|_| key.len() > size_of::<u64>()) {
                locks.push((number.height(), row.to_vec()));
            }
        });
        locks
    }

    pub fn has_all_lock_candidates(&self) -> bool {
        self.has_manifest && readable_rows(&self.view(), Table::Locks, |_, _| {}).is_none()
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
    use std::os::unix::fs::FileExt;
    const PAGE: usize = 4096;
    fs::read(path).unwrap_or_else(|_| {
        let Ok(file) = fs::File::open(path) else {
            return Vec::new();
        };
        let mut bytes = vec![0; file.metadata().map_or(0, |file| file.len() as usize)];
        for (page, offset) in bytes.chunks_mut(PAGE).zip((0..).step_by(PAGE)) {
            _ = file.read_exact_at(page, offset);
        }
        bytes
    })
}

/// Scans a table, and goes on past each damaged part that it finds a way around. If there is one,
/// it returns the last key before the first.
fn readable_rows(
    view: &View<'_>,
    table: Table,
    mut take: impl FnMut(&[u8], &[u8]),
) -> Option<Vec<u8>> {
    let (mut cursor, mut last, mut first_damage) = (view.cursor(table, &[]), Vec::new(), None);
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
        first_damage.get_or_insert_with(|| last.clone());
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
