//! Reads what can still be read of a store that may be damaged. It changes nothing in that store.

mod blobs;
mod spare;

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use rocksdb::{DB, DBRecoveryMode};
use sidelight_protocol::{AnchorNumber, Height};
pub(crate) use spare::Spare;
use tempfile::TempDir;

use crate::folder::link;
use crate::index::store::{Store, TOTALS, files_in};
use crate::rows::{BatchKeys, decode};
use crate::table::{Table, database_options, height_in, number_in};
use crate::{Block, Error, Folder, Index, Result, Tip, Totals, View};

/// How many leading bytes of a key are varied in the search for a way past a damaged part.
const SEARCHED_BYTES: usize = 8;

pub struct Rescue {
    /// The store as it is, if RocksDB opens it; and if it is damaged, a repaired copy.
    stores: Vec<Index>,
    path: PathBuf,
    /// A log has damage before its end, so some commits are out of reach.
    log_is_cut: bool,
    _copy: Option<TempDir>,
}

impl Rescue {
    pub fn open(folder: &Folder) -> Result<Rescue> {
        let path = Folder::index_in(folder.path());
        if !Folder::has_index(folder.path()) {
            return Err(Error::Absent(folder.path().to_owned()));
        }
        let reader = |store| Index::reader(store, path.clone(), folder.network().clone());
        match Store::frozen(&path, DBRecoveryMode::TolerateCorruptedTailRecords).map(reader) {
            Ok(index) if index.view().read_every_row().is_ok() => {
                return Ok(Rescue { stores: vec![index], path, log_is_cut: false, _copy: None });
            }
            // A folder that this user may not read, for one, is not damaged.
            Err(error) if !matches!(error, Error::Damaged(_)) && !can_read(&path) => return Err(error),
            _ => {}
        }
        let copy = folder.scratch()?;
        let log_is_cut = !logs_are_sound(&path, &copy.path().join("logs"))?;
        let mut stores = vec![reader(repair(&path, &copy.path().join("repaired"))?)];
        if let Ok(mut as_it_is) = Store::damaged(&path) {
            as_it_is.spare = Some(Spare::new(&as_it_is, stores[0].store())?);
            stores.insert(0, reader(as_it_is));
        }
        Ok(Rescue { stores, path, log_is_cut, _copy: Some(copy) })
    }

    /// The store's own list of its files is gone, so nothing says whether the newest of them are all there.
    fn lacks_manifest(&self) -> bool {
        self._copy.is_some() && self.stores.len() == 1
    }

    pub fn may_lack_commits(&self) -> bool {
        self.log_is_cut || self.lacks_manifest()
    }

    /// The best sight of the tables. Reading a damaged part of it fails.
    pub fn view(&self) -> View<'_> {
        self.stores[0].view()
    }

    /// Gives every IPFS block that can be read, some more than once, with the multihash that it is said to have.
    /// Returns whether that was the whole table, unless `take` stops it.
    pub fn file_blocks<B>(&self, mut take: impl FnMut(&[u8], &[u8]) -> ControlFlow<B>) -> ControlFlow<B, bool> {
        if readable_rows(&self.view(), Table::Files, &mut take)?.is_none() && !self.lacks_manifest() {
            return ControlFlow::Continue(true);
        }
        for index in &self.stores[1..] {
            readable_rows(&index.view(), Table::Files, &mut take)?;
        }
        for file in files_in(&self.path, &["blob"]) {
            blobs::records(&fs::read(file).unwrap_or_default(), &mut take)?;
        }
        // A look-up touches fewer parts than a scan does, so it may find what the scan had to skip.
        let views: Vec<_> = self.stores.iter().map(Index::view).collect();
        self.used_file_blocks(|multihash| {
            let found = views.iter().find_map(|view| view.file_block(multihash).ok().flatten());
            found.map_or(ControlFlow::Continue(()), |bytes| take(multihash, &bytes))
        })?;
        ControlFlow::Continue(false)
    }

    /// Gives the multihash of each block that an anchor is known to use, once for each such anchor.
    pub fn used_file_blocks<B>(&self, mut take: impl FnMut(&[u8]) -> ControlFlow<B>) -> ControlFlow<B> {
        readable_rows(&self.view(), Table::Batches, &mut |_, row| {
            decode::<BatchKeys>(row).unwrap_or_default().multihashes.iter().try_for_each(|multihash| take(multihash))
        })?;
        ControlFlow::Continue(())
    }

    /// Nothing if they are unreadable.
    pub fn totals(&self) -> Option<Totals> {
        self.view().get(Table::Meta, TOTALS).ok()?
    }

    /// The highest block that is readable.
    pub fn last_block(&self) -> Option<Tip> {
        let mut last = None;
        each_readable_row(&self.view(), Table::Blocks, |key, row| {
            if let (Ok(height), Ok(Block { hash, time, .. })) = (height_in(key), decode(row)) {
                last = Some(Tip { height, hash, time });
            }
        });
        last
    }

    /// The transactions that carry the prefix, and the height from which on there may be others. Each is named by its
    /// evidence and by one more table, so damage to a single table hides none.
    pub fn marked_transactions(&self) -> (BTreeSet<AnchorNumber>, Option<Height>) {
        let (view, mut numbers) = (self.view(), BTreeSet::new());
        let [evidence, anchors, ignored] = [Table::Evidence, Table::Anchors, Table::Ignored].map(|table| {
            each_readable_row(&view, table, |key, _| {
                numbers.extend(number_in(key).ok().filter(|_| key.len() == size_of::<u64>()));
            })
        });
        let whole_below = |damage: Option<Vec<u8>>| {
            damage.map_or(u32::MAX, |key| {
                key.first_chunk().map_or(0, |number| AnchorNumber(u64::from_be_bytes(*number)).height().0)
            })
        };
        let sure_below = whole_below(evidence).max(whole_below(anchors).min(whole_below(ignored)));
        (numbers, (sure_below < u32::MAX).then_some(Height(sure_below)))
    }

    /// The evidence for locks, each with the height of its block.
    pub fn lock_transactions(&self) -> Vec<(Height, Vec<u8>)> {
        let mut locks = Vec::new();
        each_readable_row(&self.view(), Table::Evidence, |key, row| {
            if let Some((number, [_, ..])) = key.split_first_chunk() {
                locks.push((AnchorNumber(u64::from_be_bytes(*number)).height(), row.to_vec()));
            }
        });
        locks
    }

    pub fn has_all_lock_candidates(&self) -> bool {
        each_readable_row(&self.view(), Table::Locks, |_, _| {}).is_none() && !self.lacks_manifest()
    }
}

fn can_read(path: &Path) -> bool {
    fs::read_dir(path).is_ok_and(|files| files.flatten().all(|file| fs::File::open(file.path()).is_ok()))
}

/// A store that overlooks damage to its tables also skips damage in its logs, so an empty store reads those.
fn logs_are_sound(path: &Path, scratch: &Path) -> Result<bool> {
    /// Above that of any file of a new store, which would take a lower one for a log that it has dealt with.
    const FIRST_NUMBER: usize = 1_000_000;
    drop(Store::for_writing(scratch)?);
    let mut logs = files_in(path, &["log"]);
    logs.sort();
    for (number, log) in (FIRST_NUMBER..).zip(logs) {
        link(&log, &scratch.join(format!("{number}.log"))).map_err(Error::at(&log))?;
    }
    Ok(Store::frozen(scratch, DBRecoveryMode::TolerateCorruptedTailRecords).is_ok())
}

/// Has RocksDB make a store of the sound table files and the logs. It drops each damaged file, and so frees the rows
/// that lie behind one. It only ever renames or deletes those files, so links to them serve as a copy.
fn repair(path: &Path, copy: &Path) -> Result<Store> {
    fs::create_dir(copy).map_err(Error::at(copy))?;
    for file in files_in(path, &["sst", "log"]) {
        link(&file, &copy.join(file.file_name().unwrap_or_default())).map_err(Error::at(&file))?;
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
    Store::damaged(copy)
}

/// Scans a table, and goes on past each damaged part that it finds a way around. If there is one, it returns the last
/// key before the first.
fn readable_rows<B>(
    view: &View<'_>,
    table: Table,
    take: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<B>,
) -> ControlFlow<B, Option<Vec<u8>>> {
    let (mut cursor, mut last, mut first_damage) = (view.cursor(table, &[]), Vec::new(), None);
    cursor.seek_to_first();
    loop {
        while let Some((key, row)) = cursor.item() {
            take(key, row)?;
            key.clone_into(&mut last);
            cursor.next();
        }
        if cursor.status().is_ok() {
            return ControlFlow::Continue(first_damage);
        }
        first_damage.get_or_insert_with(|| last.clone());
        let past_damage = keys_after(&last).find_map(|key| {
            let mut cursor = view.cursor(table, &[]);
            cursor.seek(key);
            cursor.status().is_ok().then_some(cursor)
        });
        let Some(next) = past_damage else { return ControlFlow::Continue(first_damage) };
        cursor = next;
    }
}

fn each_readable_row(view: &View<'_>, table: Table, mut take: impl FnMut(&[u8], &[u8])) -> Option<Vec<u8>> {
    let ControlFlow::<Infallible, _>::Continue(first_damage) = readable_rows(view, table, &mut |key, row| {
        take(key, row);
        ControlFlow::Continue(())
    });
    first_damage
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
