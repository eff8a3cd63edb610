//! A second process's sight of the index.
//!
//! A RocksDB secondary instance that misses a flush keeps rows that hide newer ones
//! (facebook/rocksdb 14444 and 15051). So one is used only to read on in the logs, and the store is
//! opened anew whenever its list of table files changes.

use std::path::Path;
use std::sync::PoisonError;
use std::sync::atomic::Ordering;
use std::time::Instant;

use rocksdb::DBRecoveryMode;

use sidelight_base::now;

use super::store::{Access, Manifest, Store};
use super::witness::Witness;
use super::{Index, Progress, Role, progress};
use crate::{Error, Folder, MAX_SILENCE, Report, Result, StaleReason};

/// During a first sync the files change all the time. A reader then spends at most one part in this
/// many on opening.
const OPENING_SHARE: u32 = 5;

/// What a reader can tell of the node. It is taken before the store is read, so that it never
/// vouches for older rows.
struct Sighting {
    report: Option<Report>,
    running: bool,
    at: u64,
}

impl Sighting {
    fn of(data_dir: &Path) -> Sighting {
        let report = progress::saved_report(&Folder::index_in(data_dir));
        Sighting {
            report,
            running: Folder::is_claimed(data_dir),
            at: now(),
        }
    }

    fn progress(self, store: &Store) -> Result<Progress> {
        let is_older = self.report.is_none();
        let report = self
            .report
            .map_or_else(|| progress::older_report(store), Ok)?;
        let cause = if !self.running {
            Some((
                StaleReason::NodeStopped,
                "no node is running on this data folder",
            ))
        } else if is_older {
            Some((
                StaleReason::NodeSilent,
                "the node on this data folder is starting, or is of an older release",
            ))
        } else if u128::from(self.at.abs_diff(report.times.updated)) > MAX_SILENCE.as_millis() {
            Some((
                StaleReason::NodeSilent,
                "the node on this data folder gives no sign of life",
            ))
        } else {
            None
        };
        let outdated = cause.map(|(reason, message)| report.stale((reason, message.into())));
        Ok(Progress {
            totals: store.totals()?,
            report,
            outdated,
        })
    }
}

fn open_whole(path: &Path, logs: DBRecoveryMode) -> Result<Store> {
    let witness = Witness::read(path);
    let store = Store::frozen(path, logs)?;
    // Only a witness that has stood still can be of this store: `reindex` may have put another in
    // its place.
    match witness.as_ref().map(|witness| witness.check(path, &store)) {
        Some(Err(_)) if Witness::read(path) != witness => open_whole(path, logs),
        Some(Err(damage)) => Err(damage),
        _ => Ok(store),
    }
}

impl Index {
    /// Opens a data folder for reading, whether or not a node is running on it. It shows what was
    /// committed by then.
    pub fn open_beside(data_dir: &Path) -> Result<Index> {
        Index::open_frozen(data_dir, DBRecoveryMode::PointInTime)
    }

    /// Like [`Index::open_beside`], but damage in the middle of a log is an error, and not the end
    /// of that log.
    pub fn open_strictly(data_dir: &Path) -> Result<Index> {
        Index::open_frozen(data_dir, DBRecoveryMode::TolerateCorruptedTailRecords)
    }

    fn open_frozen(data_dir: &Path, logs: DBRecoveryMode) -> Result<Index> {
        let network = Folder::network_of(data_dir)?;
        if !Folder::has_index(data_dir) {
            return Err(Error::Absent(data_dir.to_owned()));
        }
        let (sighting, path) = (Sighting::of(data_dir), Folder::index_in(data_dir));
        let index = Index::reader(open_whole(&path, logs)?, path, network);
        index
            .0
            .progress
            .send_replace(sighting.progress(&index.store())?);
        Ok(index)
    }

    /// Shows what the node has committed since. It waits for open views, and does nothing on the
    /// node's own index.
    pub fn catch_up(&self) -> Result<()> {
        let Role::Reader { still } = &self.0.role else {
            return Ok(());
        };
        let mut next_opening = still.write().unwrap_or_else(PoisonError::into_inner);
        let (path, started) = (&self.0.path, Instant::now());
        let data_dir = path.parent().unwrap_or(path);
        let (sighting, store) = (Sighting::of(data_dir), self.store());
        let is_following = matches!(store.access, Access::Following { .. });
        if sighting.running
            && !is_following
            && started < *next_opening
            && self.status().stale.is_some()
        {
            return Ok(());
        }
        if !self.read_on(&store) {
            Folder::require_same(data_dir, &Folder::network_of(data_dir)?, self.network())?;
            self.replace_store(open_whole(path, DBRecoveryMode::PointInTime)?);
            self.0.durable.store(0, Ordering::Release);
            *next_opening = started + started.elapsed() * OPENING_SHARE;
        }
        self.0
            .progress
            .send_replace(sighting.progress(&self.store())?);
        Ok(())
    }

    /// Reads what is new in the logs. Returns whether that is all that has changed.
    fn read_on(&self, store: &Store) -> bool {
        let (Access::Frozen(manifest) | Access::Following { manifest, .. }) = &store.access else {
            return false;
        };
        let unchanged = || Manifest::of(&self.0.path) == *manifest;
        if !unchanged() {
            return false;
        }
        if matches!(store.access, Access::Following { .. }) {
            return store.db.try_catch_up_with_primary().is_ok() && unchanged();
        }
        let following = Store::following(&self.0.path, manifest.clone())
            .ok()
            .filter(|_| unchanged());
        following
            .map(|following| self.replace_store(following))
            .is_some()
    }
}
