//! Reading the index from a second process, beside the node.
//!
//! A RocksDB secondary instance that misses a flush keeps rows that hide newer ones
//! (facebook/rocksdb 14444 and 15051). So one is used only to read on in the logs, and the store is
//! opened anew whenever its list of table files changes.

use std::path::Path;
use std::sync::PoisonError;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rocksdb::DBRecoveryMode;
use sidelight_base::now;

use super::store::{Access, Manifest, Store};
use super::sync_point::SyncPoint;
use super::{Index, Progress, Role, progress};
use crate::{Error, Folder, MAX_SILENCE, Report, Result, StaleReason};

/// During a first sync the files change all the time. A reader then spends at most one part in this
/// many on opening.
const REOPEN_SHARE: u32 = 5;

/// What a reader can tell of the node. It is taken before the store is read, so that it never
/// vouches for older rows.
struct NodeProbe {
    report: Option<Report>,
    is_running: bool,
    /// Unix milliseconds.
    taken_at: u64,
}

impl NodeProbe {
    fn take(data_dir: &Path) -> NodeProbe {
        let report = progress::saved_report(&Folder::index_in(data_dir));
        NodeProbe {
            report,
            is_running: Folder::is_claimed(data_dir),
            taken_at: now(),
        }
    }

    fn into_progress(self, store: &Store) -> Result<Progress> {
        let has_report = self.report.is_some();
        let report = match self.report {
            Some(report) => report,
            None => progress::legacy_report(store)?,
        };
        let report_age = Duration::from_millis(self.taken_at.abs_diff(report.times.updated));
        let stale = |reason, message: &str| Some(report.stale((reason, message.into())));
        let outdated = if !self.is_running {
            stale(
                StaleReason::NodeStopped,
                "no node is running on this data folder",
            )
        } else if !has_report {
            stale(
                StaleReason::NodeSilent,
                "the node on this data folder is starting, or is of an older release",
            )
        } else if report_age > MAX_SILENCE {
            stale(
                StaleReason::NodeSilent,
                "the node on this data folder gives no sign of life",
            )
        } else {
            None
        };
        Ok(Progress {
            totals: store.totals()?,
            report,
            outdated,
        })
    }
}

/// Opens the store for reading, and fails if it lacks something that had reached the disk.
fn open_checked(path: &Path, recovery: DBRecoveryMode) -> Result<Store> {
    let Some(sync_point) = SyncPoint::read(path) else {
        return Store::open_read_only(path, recovery);
    };
    let store = Store::open_read_only(path, recovery)?;
    match sync_point.check(path, &store) {
        Ok(()) => Ok(store),
        // Only a sync point that has not changed can be of this store: `reindex` may have put
        // another in its place.
        Err(_) if SyncPoint::read(path) != Some(sync_point) => open_checked(path, recovery),
        Err(damage) => Err(damage),
    }
}

impl Index {
    /// Opens a data folder for reading, whether or not a node is running on it. It shows what was
    /// committed by then.
    pub fn open_beside(data_dir: &Path) -> Result<Index> {
        Index::open_reader(data_dir, DBRecoveryMode::PointInTime)
    }

    /// Like [`Index::open_beside`], but damage in the middle of a log is an error, and not the end
    /// of that log.
    pub fn open_strictly(data_dir: &Path) -> Result<Index> {
        Index::open_reader(data_dir, DBRecoveryMode::TolerateCorruptedTailRecords)
    }

    fn open_reader(data_dir: &Path, recovery: DBRecoveryMode) -> Result<Index> {
        let network = Folder::network_of(data_dir)?;
        if !Folder::has_index(data_dir) {
            return Err(Error::Absent(data_dir.to_owned()));
        }
        let probe = NodeProbe::take(data_dir);
        let path = Folder::index_in(data_dir);
        let index = Index::reader(open_checked(&path, recovery)?, path, network);
        let progress = probe.into_progress(&index.store())?;
        index.0.progress.send_replace(progress);
        Ok(index)
    }

    /// Shows what the node has committed since. It waits for open views, and does nothing on the
    /// node's own index.
    pub fn catch_up(&self) -> Result<()> {
        let Role::Reader { catch_up_lock } = &self.0.role else {
            return Ok(());
        };
        let mut next_reopen = catch_up_lock
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        let started = Instant::now();
        let path = &self.0.path;
        let data_dir = path.parent().unwrap_or(path);
        let probe = NodeProbe::take(data_dir);
        let store = self.store();
        let is_secondary = matches!(store.access, Access::Secondary { .. });
        if probe.is_running
            && !is_secondary
            && started < *next_reopen
            && self.status().stale.is_some()
        {
            return Ok(());
        }
        if !self.follow_logs(&store) {
            Folder::require_same(data_dir, &Folder::network_of(data_dir)?, self.network())?;
            self.replace_store(open_checked(path, DBRecoveryMode::PointInTime)?);
            self.0.durable_seq.store(0, Ordering::Release);
            *next_reopen = started + started.elapsed() * REOPEN_SHARE;
        }
        let progress = probe.into_progress(&self.store())?;
        self.0.progress.send_replace(progress);
        Ok(())
    }

    /// Reads what is new in the logs. Returns whether that is all that has changed.
    fn follow_logs(&self, store: &Store) -> bool {
        let (Access::ReadOnly(manifest) | Access::Secondary { manifest, .. }) = &store.access
        else {
            return false;
        };
        let is_unchanged = || Manifest::of(&self.0.path) == *manifest;
        if !is_unchanged() {
            return false;
        }
        if matches!(store.access, Access::Secondary { .. }) {
            return store.db.try_catch_up_with_primary().is_ok() && is_unchanged();
        }
        match Store::open_secondary(&self.0.path, manifest.clone()) {
            Ok(secondary) if is_unchanged() => {
                self.replace_store(secondary);
                true
            }
            _ => false,
        }
    }
}
