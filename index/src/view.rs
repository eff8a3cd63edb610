//! A consistent sight of the tables: a snapshot for a reader, or the store with a commit's changes laid over it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::RwLockReadGuard;

use rocksdb::{DB, DBRawIteratorWithThreadMode, ReadOptions, Snapshot};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sidelight_protocol::Network;

use crate::rows::{decode, encode};
use crate::table::Table;
use crate::{Index, Result};

type Cursor<'a> = DBRawIteratorWithThreadMode<'a, DB>;
/// A row's new value, or `None` to delete it.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

pub struct View<'a> {
    index: &'a Index,
    /// Making an iterator costs more than a seek, so each table's is kept.
    cursors: [RefCell<Option<Cursor<'a>>>; Table::ALL.len()],
    snapshot: Option<Snapshot<'a>>,
    /// A secondary instance has no snapshots, and instead stands still while this is held.
    _still: Option<RwLockReadGuard<'a, ()>>,
    pub(crate) changes: [Changes; Table::ALL.len()],
}

impl<'a> View<'a> {
    pub(crate) fn new(
        index: &'a Index,
        snapshot: Option<Snapshot<'a>>,
        still: Option<RwLockReadGuard<'a, ()>>,
    ) -> Self {
        View { index, cursors: Default::default(), snapshot, _still: still, changes: Default::default() }
    }

    pub fn network(&self) -> &'a Network {
        self.index.network()
    }

    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        self.snapshot.iter().for_each(|snapshot| options.set_snapshot(snapshot));
        options
    }

    pub(crate) fn read<T>(&self, table: Table, key: &[u8], read: impl FnOnce(&[u8]) -> Result<T>) -> Result<Option<T>> {
        if let Some(changed) = self.changes[table as usize].get(key) {
            return changed.as_deref().map(read).transpose();
        }
        self.index
            .db()
            .get_pinned_cf_opt(self.index.family(table), key, &self.options())?
            .as_deref()
            .map(read)
            .transpose()
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        self.read(table, key, decode)
    }

    /// The first key at or after `from` that begins with `prefix`, which must be the table's own if it has one.
    pub(crate) fn first_key(&self, table: Table, prefix: &[u8], from: &[u8]) -> Result<Option<Vec<u8>>> {
        let changes = &self.changes[table as usize];
        let changed = (changes.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)))
            .take_while(|(key, _)| key.starts_with(prefix))
            .find_map(|(key, value)| value.is_some().then_some(key.as_slice()));

        let mut cursor = self.cursors[table as usize].borrow_mut();
        let cursor = cursor.get_or_insert_with(|| {
            let mut options = self.options();
            options.set_prefix_same_as_start(true);
            self.index.db().raw_iterator_cf_opt(self.index.family(table), options)
        });
        cursor.seek(from);
        while cursor.key().is_some_and(|key| key.starts_with(prefix) && changes.contains_key(key)) {
            cursor.next();
        }
        let stored = cursor.key().filter(|key| key.starts_with(prefix));
        if stored.is_none() {
            cursor.status()?;
        }
        Ok(changed.into_iter().chain(stored).min().map(<[u8]>::to_vec))
    }

    /// The committed rows that begin with `prefix`, from the key `prefix` + `from` on.
    pub(crate) fn scan<T, F: FnMut(&[u8], &[u8]) -> Result<T>>(
        &self,
        table: Table,
        prefix: &[u8],
        from: &[u8],
        mut read: F,
    ) -> impl Iterator<Item = Result<T>> + use<'_, 'a, T, F> {
        let mut options = self.options();
        options.set_total_order_seek(true);
        options.fill_cache(false);
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        let mut cursor = Some(self.index.db().raw_iterator_cf_opt(self.index.family(table), options));
        cursor.iter_mut().for_each(|cursor| cursor.seek([prefix, from].concat()));
        std::iter::from_fn(move || match cursor.as_ref()?.item() {
            Some((key, value)) => {
                let row = read(key, value);
                cursor.as_mut()?.next();
                Some(row)
            }
            None => cursor.take()?.status().err().map(|error| Err(error.into())),
        })
    }

    pub(crate) fn put<T: Serialize + ?Sized>(&mut self, table: Table, key: impl Into<Vec<u8>>, value: &T) {
        self.put_bytes(table, key, encode(value));
    }

    pub(crate) fn put_bytes(&mut self, table: Table, key: impl Into<Vec<u8>>, value: Vec<u8>) {
        self.changes[table as usize].insert(key.into(), Some(value));
    }

    /// Adds or deletes a row that has no value.
    pub(crate) fn mark(&mut self, table: Table, key: impl Into<Vec<u8>>, present: bool) {
        self.changes[table as usize].insert(key.into(), present.then(Vec::new));
    }

    pub(crate) fn delete(&mut self, table: Table, key: impl Into<Vec<u8>>) {
        self.mark(table, key, false);
    }
}
