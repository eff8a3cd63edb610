//! Consistent access to the tables: a snapshot for a reader, or the store with a commit's changes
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

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    Ascending,
    Descending,
}

/// What a view borrows from its store.
#[derive(Default)]
struct Handles<'a> {
    /// Making an iterator costs more than a seek, so each table's is kept.
    cursors: [RefCell<Option<Cursor<'a>>>; Table::ALL.len()],
    snapshot: Option<Snapshot<'a>>,
}

self_cell::self_cell!(
    struct OpenStore {
        owner: Arc<Store>,
        #[not_covariant]
        dependent: Handles,
    }
);

/// The index at one moment: later commits do not show in it. An open view keeps its store open, and
/// makes [`crate::Index::catch_up`] wait, so drop it soon.
pub struct View<'a> {
    open_store: OpenStore,
    network: &'a Network,
    /// A secondary instance has no snapshots. Instead, it cannot catch up while this is held.
    _catch_up_guard: Option<RwLockReadGuard<'a, Instant>>,
    /// Each table's uncommitted changes. Only a commit has any.
    pub(crate) changes: [Changes; Table::ALL.len()],
}

impl<'a> View<'a> {
    pub(crate) fn snapshot(
        store: Arc<Store>,
        network: &'a Network,
        catch_up_guard: Option<RwLockReadGuard<'a, Instant>>,
    ) -> Self {
        let open_store = OpenStore::new(store, |store| Handles {
            snapshot: store.is_writable().then(|| store.db.snapshot()),
            ..Handles::default()
        });
        View {
            open_store,
            network,
            _catch_up_guard: catch_up_guard,
            changes: Default::default(),
        }
    }

    /// For a commit, during which nothing else changes the tables.
    pub(crate) fn latest(store: Arc<Store>, network: &'a Network) -> Self {
        View {
            open_store: OpenStore::new(store, |_| Handles::default()),
            network,
            _catch_up_guard: None,
            changes: Default::default(),
        }
    }

    /// The parameters that the index was made with.
    pub fn network(&self) -> &'a Network {
        self.network
    }

    pub(crate) fn store(&self) -> &Store {
        self.open_store.borrow_owner()
    }

    fn read_options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        self.open_store.with_dependent(|_, handles| {
            if let Some(snapshot) = &handles.snapshot {
                options.set_snapshot(snapshot);
            }
        });
        options
    }

    /// Looks up one row, uncommitted changes included, and hands its bytes to `parse`.
    pub(crate) fn read<T>(
        &self,
        table: Table,
        key: &[u8],
        parse: impl FnOnce(&[u8]) -> Result<T>,
    ) -> Result<Option<T>> {
        if let Some(changed) = self.changes[table as usize].get(key) {
            return changed.as_deref().map(parse).transpose();
        }
        let store = self.store();
        let options = self.read_options();
        let mut row = store
            .db
            .get_pinned_cf_opt(store.family(table), key, &options);
        if row.is_err()
            && let Some(fallback) = &store.fallback
            && let Some(copy) = fallback.store_for(table, key)
        {
            row = copy.db.get_pinned_cf(copy.family(table), key);
        }
        row?.as_deref().map(parse).transpose()
    }

    /// Looks up one row, and decodes it.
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
        let changed = changes
            .range::<[u8], _>((Bound::Included(from), Bound::Unbounded))
            .take_while(|(key, _)| key.starts_with(prefix))
            .find_map(|(key, value)| value.is_some().then_some(key.as_slice()));

        self.open_store.with_dependent(|store, handles| {
            let mut cursor = handles.cursors[table as usize].borrow_mut();
            let cursor = cursor.get_or_insert_with(|| {
                let mut options = self.read_options();
                options.set_prefix_same_as_start(true);
                store.db.raw_iterator_cf_opt(store.family(table), options)
            });
            cursor.seek(from);
            // A stored row that this commit has changed or deleted no longer counts.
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
        let mut options = self.read_options();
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
        parse: F,
    ) -> impl Iterator<Item = Result<T>> + use<'_, 'a, T, F> {
        self.scan_in(Order::Ascending, table, prefix, from, parse)
    }

    /// The same in either direction.
    pub(crate) fn scan_in<T, F: FnMut(&[u8], &[u8]) -> Result<T>>(
        &self,
        order: Order,
        table: Table,
        prefix: &[u8],
        from: &[u8],
        mut parse: F,
    ) -> impl Iterator<Item = Result<T>> + use<'_, 'a, T, F> {
        let mut cursor = self.cursor(table, prefix);
        match order {
            Order::Ascending => cursor.seek([prefix, from].concat()),
            Order::Descending => cursor.seek_for_prev([prefix, from].concat()),
        }
        // It is taken at the end, so that an error is given only once.
        let mut remaining = Some(cursor);
        std::iter::from_fn(move || {
            let cursor = remaining.as_mut()?;
            if let Some((key, value)) = cursor.item() {
                let row = parse(key, value);
                match order {
                    Order::Ascending => cursor.next(),
                    Order::Descending => cursor.prev(),
                }
                return Some(row);
            }
            match remaining.take()?.status() {
                Ok(()) => None,
                Err(error) => Some(Err(error.into())),
            }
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

    /// Adds a row that has no value.
    pub(crate) fn put_key(&mut self, table: Table, key: impl Into<Vec<u8>>) {
        self.put_bytes(table, key, Vec::new());
    }

    pub(crate) fn delete(&mut self, table: Table, key: impl Into<Vec<u8>>) {
        self.changes[table as usize].insert(key.into(), None);
    }
}
