//! A consistent sight of the tables: a snapshot for a reader, or the store with a commit's changes
//! laid over it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::{Arc, RwLockReadGuard};
use std::time::Instant;

use rocksdb::{DB, DBRawIteratorWithThreadMode, ReadOptions, Snapshot};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sidelight_protocol::Network;

use crate::Result;
use crate::index::store::Store;
use crate::rows::{decode, encode};
use crate::table::Table;

type Cursor<'a> = DBRawIteratorWithThreadMode<'a, DB>;
/// A row's new value, or `None` to delete it.
pub(crate) type Changes = BTreeMap<Vec<u8>, Option<Vec<u8>>>;

/// What a view borrows from its store.
#[derive(Default)]
struct Handles<'a> {
    /// Making an iterator costs more than a seek, so each table's is kept.
    cursors: [RefCell<Option<Cursor<'a>>>; Table::ALL.len()],
    snapshot: Option<Snapshot<'a>>,
}

self_cell::self_cell!(
    struct Opened {
        owner: Arc<Store>,
        #[not_covariant]
        dependent: Handles,
    }
);

pub struct View<'a> {
    opened: Opened,
    network: &'a Network,
    /// A secondary instance has no snapshots, and instead stands still while this is held.
    _still: Option<RwLockReadGuard<'a, Instant>>,
    pub(crate) changes: [Changes; Table::ALL.len()],
}

impl<'a> View<'a> {
    pub(crate) fn snapshot(
        store: Arc<Store>,
        network: &'a Network,
        still: Option<RwLockReadGuard<'a, Instant>>,
    ) -> Self {
        let opened = Opened::new(store, |store| Handles {
            snapshot: store.is_writable().then(|| store.db.snapshot()),
            ..Handles::default()
        });
        View {
            opened,
            network,
            _still: still,
            changes: Default::default(),
        }
    }

    /// For a commit, during which nothing else changes the tables.
    pub(crate) fn latest(store: Arc<Store>, network: &'a Network) -> Self {
        View {
            opened: Opened::new(store, |_| Handles::default()),
            network,
            _still: None,
            changes: Default::default(),
        }
    }

    pub fn network(&self) -> &'a Network {
        self.network
    }

    pub(crate) fn store(&self) -> &Store {
        self.opened.borrow_owner()
    }

    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        self.opened.with_dependent(|_, handles| {
            if let Some(snapshot) = &handles.snapshot {
                options.set_snapshot(snapshot);
            }
        });
        options
    }

    pub(crate) fn read<T>(
        &self,
        table: Table,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(changed) = self.changes[table as usize].get(key) {
            return changed.as_deref().map(read).transpose();
        }
        let store = self.store();
        let row = store
            .db
            .get_pinned_cf_opt(store.family(table), key, &self.options())
            .or_else(|error| {
                let spare = store
                    .spare
                    .as_ref()
                    .and_then(|spare| spare.store_for(table, key))
                    .ok_or(error)?;
                spare.db.get_pinned_cf(spare.family(table), key)
            });
        row?.as_deref().map(read).transpose()
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        self.read(table, key, decode)
    }

    /// The first key at or after `from` that begins with `prefix`, which must be the table's own if
    /// it has one.
    pub(crate) fn first_key(
        &self,
        table: Table,
        prefix: &[u8],
        from: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let changes = &self.changes[table as usize];
        let changed = (changes.range::<[u8], _>((Bound::Included(from), Bound::Unbounded)))
            .take_while(|(key, _)| key.starts_with(prefix))
            .find_map(|(key, value)| value.is_some().then_some(key.as_slice()));

        self.opened.with_dependent(|store, handles| {
            let mut cursor = handles.cursors[table as usize].borrow_mut();
            let cursor = cursor.get_or_insert_with(|| {
                let mut options = self.options();
                options.set_prefix_same_as_start(true);
                store.db.raw_iterator_cf_opt(store.family(table), options)
            });
            cursor.seek(from);
            while cursor
                .key()
                .is_some_and(|key| key.starts_with(prefix) && changes.contains_key(key))
            {
                cursor.next();
            }
            let stored = cursor.key().filter(|key| key.starts_with(prefix));
            if stored.is_none() {
                cursor.status()?;
            }
            Ok(changed.into_iter().chain(stored).min().map(<[u8]>::to_vec))
        })
    }

    /// A cursor over the committed rows that begin with `prefix`, for reading many of them once.
    pub(crate) fn cursor(&self, table: Table, prefix: &[u8]) -> Cursor<'_> {
        let mut options = self.options();
        options.set_total_order_seek(true);
        options.fill_cache(false);
        options.set_iterate_range(rocksdb::PrefixRange(prefix));
        self.store()
            .db
            .raw_iterator_cf_opt(self.store().family(table), options)
    }

    /// The committed rows that begin with `prefix`, from the key `prefix` + `from` on.
    pub(crate) fn scan<T, F: FnMut(&[u8], &[u8]) -> Result<T>>(
        &self,
        table: Table,
        prefix: &[u8],
        from: &[u8],
        mut read: F,
    ) -> impl Iterator<Item = Result<T>> + use<'_, 'a, T, F> {
        let mut cursor = Some(self.cursor(table, prefix));
        cursor
            .iter_mut()
            .for_each(|cursor| cursor.seek([prefix, from].concat()));
        std::iter::from_fn(move || match cursor.as_ref()?.item() {
            Some((key, value)) => {
                let row = read(key, value);
                cursor.as_mut()?.next();
                Some(row)
            }
            None => cursor.take()?.status().err().map(|error| Err(error.into())),
        })
    }

    pub(crate) fn put<T: Serialize + ?Sized>(
        &mut self,
        table: Table,
        key: impl Into<Vec<u8>>,
        value: &T,
    ) {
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
