//! How far the index has come and whether it is current, for whoever asks or waits.

use std::path::Path;

use sidelight_base::now;
use sidelight_protocol::{Height, LedgerHash, Suffix};
use tokio::sync::watch;

use super::store::Store;
use super::{Index, Role, sidecar};
use crate::{
    Freshness, LedgerTip, PeersReport, Report, Result, Stale, StaleReason, Status, Totals, View,
};

const REPORT: &str = "report.json";

pub(crate) fn saved_report(path: &Path) -> Option<Report> {
    sidecar::read(&path.join(REPORT))
}

/// The report of a release that kept it in two rows of the store.
pub(crate) fn legacy_report(store: &Store) -> Result<Report> {
    type Row = (Option<(Height, LedgerHash)>, Option<String>);
    let (best, waiting): Row = store.meta("ledger")?.unwrap_or_default();
    Ok(Report {
        ledger: best.map(|(height, hash)| LedgerTip {
            height,
            hash,
            headers: height,
        }),
        scan_fault: waiting.map(|message| (StaleReason::ScanFailed, message)),
        first_sync_done: store.db.get("caught up")?.is_some(),
        ..Report::default()
    })
}

/// What [`Index::watch`] delivers: all that the index's [`Status`] follows from.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub totals: Totals,
    pub report: Report,
    /// For a reader beside the node: why the report no longer holds.
    pub(super) outdated: Option<Stale>,
}

impl Index {
    /// Changes what the node knows of its surroundings, for this process and for others.
    pub fn report(&self, change: impl FnOnce(&mut Report)) {
        self.update_progress(|progress| change(&mut progress.report));
    }

    pub(crate) fn publish_totals(&self, totals: Totals) {
        self.update_progress(|progress| progress.totals = totals);
    }

    /// Applies a change, wakes the watchers if it matters to them, and saves a changed report.
    fn update_progress(&self, change: impl FnOnce(&mut Progress)) {
        let genesis = self.network().genesis_height;
        let mut has_report_changed = false;
        self.0.progress.send_if_modified(|progress| {
            let before = progress.clone();
            let now = now();
            // Time alone may have made the node stale, and that must count even if the change ends
            // it.
            progress.report.update(progress.totals, genesis, now);
            change(progress);
            progress.report.update(progress.totals, genesis, now);
            has_report_changed = progress.report.differs_from(&before.report);
            has_report_changed || progress.totals != before.totals
        });
        if has_report_changed {
            self.save_report();
        }
    }

    /// Shows readers in other processes that the node is alive.
    pub fn heartbeat(&self) {
        self.update_progress(|_| {});
        self.save_report();
    }

    fn save_report(&self) {
        if let Role::Primary { report_lock, .. } = &self.0.role {
            let _guard = super::lock(report_lock);
            let report = self.0.progress.borrow().report.clone();
            // If it fails, readers find the last report too old.
            _ = sidecar::write(&self.0.path.join(REPORT), &report);
        }
    }

    /// As of the last commit, from memory.
    pub fn totals(&self) -> Totals {
        self.0.progress.borrow().totals
    }

    /// Wakes at every commit, and when the report has news.
    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.0.progress.subscribe()
    }

    /// How far the sync has come, and what holds it up.
    pub fn status(&self) -> Status {
        let progress = self.0.progress.borrow();
        self.status_from(&progress, progress.totals)
    }

    fn status_from(&self, progress: &Progress, totals: Totals) -> Status {
        let report = &progress.report;
        // A reader takes the report as of when it was written. `outdated` says if that is too old.
        let at = match self.0.role {
            Role::Primary { .. } => now(),
            Role::Reader { .. } => report.times.updated,
        };
        let status = report.status(totals, self.network().genesis_height, at);
        Status {
            stale: progress.outdated.clone().or(status.stale),
            ..status
        }
    }

    /// A view, and how current an answer from it is.
    pub fn view_with_freshness(&self) -> Result<(View<'_>, Freshness)> {
        // The report is taken first, so that it never vouches for a view that is older than itself.
        let progress = self.0.progress.borrow().clone();
        let view = self.view();
        let totals = view.totals()?;
        Ok((view, freshness(self.status_from(&progress, totals))))
    }

    /// The same for an answer about one DID, which may be in doubt while the node is current.
    pub fn view_about(&self, suffix: Suffix) -> Result<(View<'_>, Freshness)> {
        let (view, mut freshness) = self.view_with_freshness()?;
        if freshness.stale.is_none() {
            freshness.stale = view.doubt_about(suffix)?;
        }
        Ok((view, freshness))
    }

    /// The Bitcoin peers, if the node follows them.
    pub fn peers(&self) -> Option<PeersReport> {
        self.0.progress.borrow().report.peers.clone()
    }

    /// How current an answer would be now. To read as well, use [`Index::view_with_freshness`].
    pub fn freshness(&self) -> Freshness {
        freshness(self.status())
    }

    /// What is amiss, and does not stop the node.
    pub fn warnings(&self) -> Result<Vec<String>> {
        let mut warnings = self.0.progress.borrow().report.warnings.clone();
        if let Some(failing) = self.view().failing_tries()? {
            warnings.push(failing.to_string());
        }
        warnings.extend(self.view().missing_parent_warning()?);
        warnings.extend(self.0.progress.borrow().report.follow_warnings.clone());
        warnings.extend(
            self.view()
                .trust()?
                .findings
                .iter()
                .map(ToString::to_string),
        );
        Ok(warnings)
    }
}

fn freshness(status: Status) -> Freshness {
    Freshness {
        height: status.totals.tip.map_or(Height(0), |tip| tip.height),
        seq: status.totals.events,
        stale: status.stale,
    }
}
