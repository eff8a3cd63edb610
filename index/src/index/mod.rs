//! An open store: the one that writes, or a second process's sight of it.

mod beside;
mod disk;
mod progress;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

pub use progress::{Progress, Status};
use rocksdb::{ColumnFamily, DB};
use sidelight_protocol::{Network, Suffix};
use tempfile::TempDir;
use tokio::sync::watch;

use crate::rows::{decode, encode};
use crate::table::{Table, database_options};
use crate::{Committer, Error, Folder, LedgerView, Result, StoredState, View};

const ID: &[u8] = b"id";
const CAUGHT_UP: &[u8] = b"caught up";
const LEDGER: &[u8] = b"ledger";
pub(crate) const TOTALS: &[u8] = b"totals";

/// A handle that is cheap to clone. The store closes with the last one.
#[derive(Clone)]
pub struct Index(Arc<Shared>);

struct Shared {
    db: DB,
    path: PathBuf,
    network: Network,
    id: String,
    progress: watch::Sender<Progress>,
    /// Events up to here are on the disk itself.
    durable: AtomicU64,
    caught_up: AtomicBool,
    role: Role,
}

enum Role {
    /// The lock is held by the one commit that may be under way. The folder stays claimed until the store has closed.
    Primary {
        committing: Mutex<()>,
        _folder: Option<Arc<Folder>>,
    },
    Secondary {
        still: RwLock<()>,
        _scratch: TempDir,
    },
}

impl Index {
    pub fn open(folder: Arc<Folder>) -> Result<Index> {
        Index::primary(Folder::index_in(folder.path()), folder.network().clone(), Some(folder))
    }

    /// A new index outside any data folder's own.
    pub fn create_at(path: &Path, network: &Network) -> Result<Index> {
        Index::primary(path.to_owned(), network.clone(), None)
    }

    fn primary(path: PathBuf, network: Network, folder: Option<Arc<Folder>>) -> Result<Index> {
        let (options, tables) = database_options();
        let db = DB::open_cf_descriptors(&options, &path, tables)?;
        if db.get(ID)?.is_none() {
            // Whoever is shown an event syncs the log first, and so the id with it.
            db.put(ID, encode(&format!("{:032x}", fastrand::u128(..))))?;
        }
        let index = Index::with(db, path, network, Role::Primary { committing: Mutex::default(), _folder: folder })?;
        index.report(LedgerView { best: None, waiting: Some("the Bitcoin node has not answered yet".into()) });
        Ok(index)
    }

    fn with(db: DB, path: PathBuf, network: Network, role: Role) -> Result<Index> {
        let id = decode(&db.get(ID)?.unwrap_or_default())?;
        let caught_up = db.get(CAUGHT_UP)?.is_some().into();
        let (progress, durable) = Default::default();
        let index = Index(Arc::new(Shared { db, path, network, id, progress, durable, caught_up, role }));
        index.refresh()?;
        Ok(index)
    }

    pub(crate) fn db(&self) -> &DB {
        &self.0.db
    }

    pub(crate) fn family(&self, table: Table) -> &ColumnFamily {
        self.db().cf_handle(table.name()).expect("every table is opened with the store")
    }

    pub fn network(&self) -> &Network {
        &self.0.network
    }

    /// Chosen at random when the index is made, so a consumer of the feed can tell that it was rebuilt.
    pub fn id(&self) -> &str {
        &self.0.id
    }

    pub fn view(&self) -> View<'_> {
        match &self.0.role {
            Role::Primary { .. } => View::new(self, Some(self.db().snapshot()), None),
            Role::Secondary { still, .. } => {
                View::new(self, None, Some(still.read().unwrap_or_else(PoisonError::into_inner)))
            }
        }
    }

    /// A DID's current state, in one read.
    pub fn state(&self, suffix: Suffix) -> Result<Option<StoredState>> {
        match &self.0.role {
            Role::Primary { .. } => self
                .db()
                .get_pinned_cf(self.family(Table::States), suffix.0)?
                .as_deref()
                .map(StoredState::decode)
                .transpose(),
            Role::Secondary { .. } => self.view().state(suffix),
        }
    }

    /// Waits for any other commit to end.
    pub fn committer(&self) -> Result<Committer<'_>> {
        let Role::Primary { committing, .. } = &self.0.role else {
            return Err(Error::Store("it is open for reading".into()));
        };
        let turn = committing.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(Committer::new(self, turn))
    }

    /// The last event that a follower inside the node, such as the pinner, has dealt with.
    pub fn bookmark(&self, follower: &str) -> Result<u64> {
        Ok(self.db().get(format!("bookmark/{follower}"))?.as_deref().map(decode).transpose()?.unwrap_or(0))
    }

    pub fn set_bookmark(&self, follower: &str, seq: u64) -> Result<()> {
        Ok(self.db().put(format!("bookmark/{follower}"), encode(&seq))?)
    }
}
