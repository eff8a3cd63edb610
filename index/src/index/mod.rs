//! An open index: the one that writes, or a second process's sight of it.

mod beside;
mod disk;
mod notes;
pub(crate) mod progress;
pub(crate) mod store;
pub(crate) mod witness;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Instant;

pub use progress::Progress;
use rocksdb::DBRecoveryMode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sidelight_protocol::{Network, Suffix};
use store::Store;
use tokio::sync::watch;
use witness::Witness;

use crate::rows::{decode, encode};
use crate::{Committer, Error, Folder, Result, StoredState, View};

/// A handle that is cheap to clone. The store closes with the last one.
#[derive(Clone)]
pub struct Index(Arc<Shared>);

struct Shared {
    /// It is replaced when it has to be opened anew. A view keeps the one that it began with.
    store: RwLock<Arc<Store>>,
    path: PathBuf,
    network: Network,
    progress: watch::Sender<Progress>,
    /// Events up to here are on the disk itself.
    durable: AtomicU64,
    role: Role,
}

enum Role {
    Primary {
        /// Held by the one commit that may be under way.
        committing: Mutex<()>,
        /// Held while the report is written.
        saving: Mutex<()>,
        /// It stays claimed until the store has closed.
        _folder: Option<Arc<Folder>>,
    },
    Reader {
        /// Views share it, and catching up takes it alone. It holds the earliest time for the next
        /// costly opening.
        still: RwLock<Instant>,
    },
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Opening a store for writing deletes whatever RocksDB cannot use, so damage has to be found
/// before that.
fn check_before_writing(folder: &Folder, path: &Path) -> Result<()> {
    let witness = Witness::read(path).unwrap_or_default();
    witness.check_manifest(path)?;
    if let Ok(store) = Store::frozen(path, DBRecoveryMode::TolerateCorruptedTailRecords) {
        return witness.check_log(&store);
    }
    match Store::frozen(path, DBRecoveryMode::PointInTime) {
        Ok(store) => witness.check_log(&store)?,
        // The store may never have been finished. If it was, opening it for writing will say what
        // is wrong.
        Err(_) if witness == Witness::default() => return Ok(()),
        Err(error) => return Err(error),
    }
    tracing::warn!(
        "the end of the store's log is damaged, as after a power cut, so the node goes on from before it; the old files \
         are kept in {}",
        folder.set_index_aside()?.display()
    );
    Ok(())
}

impl Index {
    pub fn open(folder: Arc<Folder>) -> Result<Index> {
        let path = Folder::index_in(folder.path());
        if store::exists(&path) {
            check_before_writing(&folder, &path)?;
        }
        Index::primary(path, folder.network().clone(), Some(folder))
    }

    /// A new index outside any data folder's own.
    pub fn create_at(path: &Path, network: &Network) -> Result<Index> {
        Index::primary(path.to_owned(), network.clone(), None)
    }

    fn primary(path: PathBuf, network: Network, folder: Option<Arc<Folder>>) -> Result<Index> {
        let store = Store::for_writing(&path)?;
        Witness::renew(&path, &store)?;
        let report = progress::saved_report(&path)
            .map_or_else(|| progress::older_report(&store), Ok)?
            .after_restart();
        let progress = Progress {
            totals: store.totals()?,
            report,
            outdated: None,
        };
        let role = Role::Primary {
            committing: Mutex::default(),
            saving: Mutex::default(),
            _folder: folder,
        };
        Ok(Index::with(store, path, network, progress, role))
    }

    /// An index that only reads this store, and has nothing to report yet.
    pub(crate) fn reader(store: Store, path: PathBuf, network: Network) -> Index {
        Index::with(
            store,
            path,
            network,
            Progress::default(),
            Role::Reader {
                still: RwLock::new(Instant::now()),
            },
        )
    }

    fn with(
        store: Store,
        path: PathBuf,
        network: Network,
        progress: Progress,
        role: Role,
    ) -> Index {
        let (store, progress) = (RwLock::new(Arc::new(store)), watch::Sender::new(progress));
        Index(Arc::new(Shared {
            store,
            path,
            network,
            progress,
            durable: AtomicU64::new(0),
            role,
        }))
    }

    pub(crate) fn store(&self) -> Arc<Store> {
        self.0
            .store
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// The old one closes with its last view.
    fn replace_store(&self, new: Store) {
        let mut store = self.0.store.write().unwrap_or_else(PoisonError::into_inner);
        let old = std::mem::replace(&mut *store, Arc::new(new));
        drop(store);
        drop(old);
    }

    pub fn network(&self) -> &Network {
        &self.0.network
    }

    /// Chosen at random when the index is made, so a consumer of the feed can tell that it was
    /// rebuilt.
    pub fn id(&self) -> String {
        self.store().id.clone()
    }

    pub fn view(&self) -> View<'_> {
        let still = match &self.0.role {
            Role::Primary { .. } => None,
            Role::Reader { still } => Some(still.read().unwrap_or_else(PoisonError::into_inner)),
        };
        View::snapshot(self.store(), self.network(), still)
    }

    /// A DID's current state.
    pub fn state(&self, suffix: Suffix) -> Result<Option<StoredState>> {
        self.view().state(suffix)
    }

    /// Waits for any other commit to end.
    pub fn committer(&self) -> Result<Committer<'_>> {
        Ok(Committer::new(self, self.turn_to_write()?))
    }

    fn turn_to_write(&self) -> Result<MutexGuard<'_, ()>> {
        match &self.0.role {
            Role::Primary { committing, .. } => Ok(locked(committing)),
            Role::Reader { .. } => Err(Error::Store("it is open for reading".into())),
        }
    }

    /// Where a follower of the feed inside the node, such as the pinner, has got to.
    pub fn bookmark<T: DeserializeOwned>(&self, follower: &str) -> Result<Option<T>> {
        self.store()
            .db
            .get(format!("bookmark/{follower}"))?
            .as_deref()
            .map(decode)
            .transpose()
    }

    pub fn set_bookmark(&self, follower: &str, bookmark: &impl Serialize) -> Result<()> {
        self.store()
            .db
            .put(format!("bookmark/{follower}"), encode(bookmark))
            .map_err(Error::writing)
    }
}
