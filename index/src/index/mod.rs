//! An open index: the one that writes, or a reader in another process.

mod disk;
pub(crate) mod progress;
mod quick;
mod reader;
mod sidecar;
pub(crate) mod store;
pub(crate) mod sync_point;
mod unread;

use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};
use std::time::Instant;

pub use progress::Progress;
pub use quick::StatesVersion;
use rocksdb::DBRecoveryMode;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sidelight_protocol::{Network, Suffix};
use store::Store;
use sync_point::SyncPoint;
use tokio::sync::watch;
pub use unread::Unread;
use unread::UnreadCache;

use crate::rows::encode;
use crate::{Committer, Error, Folder, Result, StoredState, View};

/// An open store. The handle is cheap to clone, and the store closes with the last one.
#[derive(Clone)]
pub struct Index(Arc<Shared>);

struct Shared {
    /// It is replaced when it has to be opened anew. A view keeps the one that it began with.
    store: RwLock<Arc<Store>>,
    path: PathBuf,
    network: Network,
    progress: watch::Sender<Progress>,
    /// Events up to here are on the disk itself.
    durable_seq: AtomicU64,
    generation: quick::Generation,
    unread: UnreadCache,
    role: Role,
}

enum Role {
    /// The one process that writes.
    Primary {
        /// Held by the one commit that may be under way.
        commit_lock: Mutex<()>,
        /// Held while the report is written.
        report_lock: Mutex<()>,
        /// It stays claimed until the store has closed.
        _folder: Option<Arc<Folder>>,
    },
    /// A process that only reads, whether or not a node is running.
    Reader {
        /// Views share it, and catching up takes it alone. It holds the earliest time for the next
        /// costly opening.
        catch_up_lock: RwLock<Instant>,
    },
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Opening a store for writing deletes whatever RocksDB cannot use, so damage has to be found
/// before that.
fn check_before_writing(folder: &Folder, path: &Path) -> Result<()> {
    let sync_point = SyncPoint::read(path).unwrap_or_default();
    sync_point.check_manifest(path)?;
    if let Ok(store) = Store::open_read_only(path, DBRecoveryMode::TolerateCorruptedTailRecords) {
        return sync_point.check_log(&store);
    }
    match Store::open_read_only(path, DBRecoveryMode::PointInTime) {
        Ok(store) => sync_point.check_log(&store)?,
        // The store may never have been finished. If it was, opening it for writing will say what
        // is wrong.
        Err(_) if sync_point == SyncPoint::default() => return Ok(()),
        Err(error) => return Err(error),
    }
    tracing::warn!(
        "the end of the store's log is damaged, as after a power cut, so the node goes on from \
         before it; the old files are kept in {}",
        folder.set_index_aside("damaged")?.display()
    );
    Ok(())
}

impl Index {
    /// Opens the folder's index for writing, and makes it if there is none.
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
        let store = Store::open_for_writing(&path)?;
        SyncPoint::record(&path, &store)?;
        let last_report = match progress::saved_report(&path) {
            Some(report) => report,
            None => progress::legacy_report(&store)?,
        };
        let mut progress = Progress {
            totals: store.totals()?,
            report: last_report.after_restart(),
            outdated: None,
        };
        let store = Arc::new(store);
        let trust = View::latest(store.clone(), &network)
            .trust()
            .unwrap_or_default();
        progress.report.dispute = trust.disputes.first().map(ToString::to_string);
        let role = Role::Primary {
            commit_lock: Mutex::default(),
            report_lock: Mutex::default(),
            _folder: folder,
        };
        Ok(Index::new(store, path, network, progress, role))
    }

    /// An index that only reads this store, and has nothing to report yet.
    pub(crate) fn reader(store: Store, path: PathBuf, network: Network) -> Index {
        let role = Role::Reader {
            catch_up_lock: RwLock::new(Instant::now()),
        };
        Index::new(Arc::new(store), path, network, Progress::default(), role)
    }

    fn new(
        store: Arc<Store>,
        path: PathBuf,
        network: Network,
        progress: Progress,
        role: Role,
    ) -> Index {
        Index(Arc::new(Shared {
            store: RwLock::new(store),
            path,
            network,
            progress: watch::Sender::new(progress),
            durable_seq: AtomicU64::new(0),
            generation: quick::Generation::default(),
            unread: UnreadCache::default(),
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
        // Closing a store is slow, so release the lock first.
        drop(store);
        drop(old);
    }

    /// The batches that lack their core index file. `view` must be of this index.
    pub fn unread(&self, view: &View<'_>) -> Result<Unread> {
        self.0.unread.get(view)
    }

    /// The parameters that the index was made with.
    pub fn network(&self) -> &Network {
        &self.0.network
    }

    /// Chosen at random when the index is made, so a consumer of the feed can tell that it was
    /// rebuilt.
    pub fn id(&self) -> String {
        self.store().id.clone()
    }

    /// A snapshot of what has been committed, for reads that must agree with each other.
    pub fn view(&self) -> View<'_> {
        let catch_up_guard = match &self.0.role {
            Role::Primary { .. } => None,
            Role::Reader { catch_up_lock } => {
                Some(catch_up_lock.read().unwrap_or_else(PoisonError::into_inner))
            }
        };
        View::snapshot(self.store(), self.network(), catch_up_guard)
    }

    /// A DID's current state.
    pub fn state(&self, suffix: Suffix) -> Result<Option<StoredState>> {
        self.view().state(suffix)
    }

    /// Begins a commit, once any other has ended. It fails on an index that is open for reading.
    pub fn committer(&self) -> Result<Committer<'_>> {
        Ok(Committer::new(self, self.lock_for_writing()?))
    }

    fn lock_for_writing(&self) -> Result<MutexGuard<'_, ()>> {
        match &self.0.role {
            Role::Primary { commit_lock, .. } => Ok(lock(commit_lock)),
            Role::Reader { .. } => Err(Error::Store("it is open for reading".into())),
        }
    }

    /// Where a follower of the feed inside the node, such as the pinner, has got to.
    pub fn bookmark<T: DeserializeOwned>(&self, follower: &str) -> Result<Option<T>> {
        self.store().meta(bookmark_key(follower))
    }

    /// Saves a follower's place in the feed, apart from any commit.
    pub fn set_bookmark(&self, follower: &str, bookmark: &impl Serialize) -> Result<()> {
        self.store()
            .db
            .put(bookmark_key(follower), encode(bookmark))
            .map_err(Error::writing)
    }
}

fn bookmark_key(follower: &str) -> String {
    format!("bookmark/{follower}")
}
