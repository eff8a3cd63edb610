//! An open store: the one that writes, or a second process's sight of it.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::Duration;

use rocksdb::{ColumnFamily, DB, WriteOptions};
use sidelight_protocol::{Height, Network, Suffix};
use tempfile::TempDir;
use tokio::sync::watch;

use crate::rows::{decode, encode};
use crate::table::{Table, database_options};
use crate::{Committer, Error, Folder, LedgerView, Result, StoredState, Totals, View};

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

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub totals: Totals,
    pub ledger: LedgerView,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// The scan has reached the node's tip, and every anchor has been tried once.
    pub synced: bool,
    /// The scan has reached the node's tip.
    pub scanned: bool,
    pub totals: Totals,
    pub node_height: Option<Height>,
    pub waiting: Option<String>,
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

    /// Opens a data folder for reading, whether or not a node is running on it. It shows what was committed by then.
    pub fn open_beside(data_dir: &Path) -> Result<Index> {
        let network = Folder::network_of(data_dir)?;
        let path = Folder::index_in(data_dir);
        if !Folder::has_index(data_dir) {
            return Err(Error::Absent(data_dir.to_owned()));
        }
        let mut tries = 0;
        loop {
            let scratch = tempfile::tempdir().map_err(Error::at(&std::env::temp_dir()))?;
            let (options, tables) = database_options();
            let opened = DB::open_cf_descriptors_as_secondary(&options, path.as_path(), scratch.path(), tables)
                .map_err(Error::from)
                .and_then(|db| {
                    let role = Role::Secondary { still: RwLock::default(), _scratch: scratch };
                    Index::with(db, path.clone(), network.clone(), role)
                });
            // The node may compact a file away between the reading of its name and its opening.
            match opened {
                Err(_) if tries < 10 => std::thread::sleep(Duration::from_millis(50)),
                settled => return settled,
            }
            tries += 1;
        }
    }

    fn with(db: DB, path: PathBuf, network: Network, role: Role) -> Result<Index> {
        let id = decode(&db.get(ID)?.unwrap_or_default())?;
        let caught_up = db.get(CAUGHT_UP)?.is_some().into();
        let (progress, durable) = Default::default();
        let index = Index(Arc::new(Shared { db, path, network, id, progress, durable, caught_up, role }));
        index.refresh()?;
        Ok(index)
    }

    /// Shows what the node has committed since. It waits for open views, and does nothing on the node's own index.
    pub fn catch_up(&self) -> Result<()> {
        let Role::Secondary { still, .. } = &self.0.role else { return Ok(()) };
        let _moving = still.write().unwrap_or_else(PoisonError::into_inner);
        self.refresh()
    }

    fn refresh(&self) -> Result<()> {
        if matches!(self.0.role, Role::Secondary { .. }) {
            // A secondary reads the list of tables and then the logs. If the node flushed a log in between, that
            // log's rows are in neither, so read again until the tables have stood still.
            let tables =
                || Ok::<_, Error>(self.db().live_files()?.into_iter().map(|file| file.name).collect::<Vec<_>>());
            for _ in 0..20 {
                let before = tables()?;
                self.db().try_catch_up_with_primary()?;
                self.db().try_catch_up_with_primary()?;
                if tables()? == before {
                    break;
                }
            }
        }
        let totals = self.db().get(TOTALS)?.as_deref().map(decode).transpose()?.unwrap_or_default();
        let ledger = self.db().get(LEDGER)?.as_deref().map(decode).transpose()?.unwrap_or_default();
        self.0.progress.send_replace(Progress { totals, ledger });
        Ok(())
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

    pub(crate) fn publish(&self, totals: Totals) {
        self.0.progress.send_modify(|progress| progress.totals = totals);
        self.note_catching_up();
    }

    /// Records what the observer sees of the ledger, for this process and for others.
    pub fn report(&self, ledger: LedgerView) {
        let row = encode(&ledger);
        if self
            .0
            .progress
            .send_if_modified(|progress| std::mem::replace(&mut progress.ledger, ledger) != progress.ledger)
        {
            // On a full disk, other processes see an older report. It must not wait, since it may say just that.
            let mut options = WriteOptions::default();
            options.set_no_slowdown(true);
            _ = self.db().put_opt(LEDGER, row, &options);
            self.note_catching_up();
        }
    }

    pub fn totals(&self) -> Totals {
        self.0.progress.borrow().totals
    }

    /// Wakes at every commit and report.
    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.0.progress.subscribe()
    }

    pub fn status(&self) -> Status {
        let Progress { totals, ledger } = self.0.progress.borrow().clone();
        let scanned = ledger.waiting.is_none()
            && ledger.best.is_some_and(|(height, hash)| match totals.tip {
                Some(tip) => tip.hash == hash,
                None => height < self.network().genesis_height,
            });
        let node_height = ledger.best.map(|(height, _)| height);
        Status { synced: scanned && totals.untried == 0, scanned, totals, node_height, waiting: ledger.waiting }
    }

    /// Whether the index has ever been synced. Its first sync is the only time when untried anchors mean that it
    /// lacks DIDs; later, anyone can anchor a file that keeps a try waiting.
    pub fn has_caught_up(&self) -> bool {
        self.0.caught_up.load(Ordering::Relaxed)
    }

    fn note_catching_up(&self) {
        if !self.has_caught_up() && self.status().synced {
            self.0.caught_up.store(true, Ordering::Relaxed);
            _ = self.db().put(CAUGHT_UP, []);
        }
    }

    /// The last event that may be shown. Commits are not synced one by one, so a power cut could take back an event
    /// and give its number to another. Whoever shows events therefore makes them durable first.
    pub fn durable_events(&self) -> Result<u64> {
        let committed = self.totals().events;
        if self.0.durable.load(Ordering::Acquire) < committed {
            self.sync()?;
            self.0.durable.fetch_max(committed, Ordering::AcqRel);
        }
        Ok(committed)
    }

    /// Puts every commit so far on the disk itself.
    pub fn sync(&self) -> Result<()> {
        if matches!(self.0.role, Role::Primary { .. }) {
            return Ok(self.db().flush_wal(true)?);
        }
        // A log that has gone has been flushed to a synced table.
        let logs = self.files().filter(|path| path.extension().is_some_and(|extension| extension == "log"));
        logs.filter_map(|path| fs::File::open(path).ok())
            .try_for_each(|log| log.sync_data())
            .map_err(Error::at(&self.0.path))
    }

    /// Writes the memory tables out, so that the next opening has no log to replay.
    pub fn flush(&self) -> Result<()> {
        Ok(self.db().flush_cfs_opt(&Table::ALL.map(|table| self.family(table)), &Default::default())?)
    }

    /// Ends the writing, and gives tasks that were cut loose a moment to let go, so that the folder is free afterwards.
    pub fn close(self) -> Result<()> {
        drop(self.committer()?);
        // On a full disk the log still holds everything.
        self.flush().or_else(|_| self.sync())?;
        for _ in (0..100).take_while(|_| Arc::strong_count(&self.0) > 1) {
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }

    fn files(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(&self.0.path).into_iter().flatten().flatten().map(|entry| entry.path())
    }

    pub fn bytes_on_disk(&self) -> u64 {
        self.files().filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum()
    }

    /// The last event that a follower inside the node, such as the pinner, has dealt with.
    pub fn bookmark(&self, follower: &str) -> Result<u64> {
        Ok(self.db().get(format!("bookmark/{follower}"))?.as_deref().map(decode).transpose()?.unwrap_or(0))
    }

    pub fn set_bookmark(&self, follower: &str, seq: u64) -> Result<()> {
        Ok(self.db().put(format!("bookmark/{follower}"), encode(&seq))?)
    }
}
