//! How far the index has come and whether it is current, for whoever asks or waits.

use std::path::Path;

use sidelight_base::now;
use sidelight_protocol::{Height, LedgerHash};
use tokio::sync::watch;

use super::store::Store;
use super::{Index, Role, notes};
use crate::rows::decode;
use crate::{Freshness, LedgerTip, Report, Result, Stale, StaleReason, Status, Totals, View};

const REPORT: &str = "report.json";

pub(crate) fn saved_report(path: &Path) -> Option<Report> {
    notes::read(&path.join(REPORT))
}

/// The report of a release that kept it in two rows of the store.
pub(crate) fn older_report(store: &Store) -> Result<Report> {
    type Row = (Option<(Height, LedgerHash)>, Option<String>);
    let (best, waiting): Row = store
        .db
        .get("ledger")?
        .as_deref()
        .map(decode)
        .transpose()?
        .unwrap_or_default();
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
        self.advance(|progress| change(&mut progress.report));
    }

    pub(crate) fn publish(&self, totals: Totals) {
        self.advance(|progress| progress.totals = totals);
    }

    fn advance(&self, change: impl FnOnce(&mut Progress)) {
        let (genesis, mut is_news) = (self.network().genesis_height, false);
        self.0.progress.send_if_modified(|progress| {
            let (before, now) = (progress.clone(), now());
            // Time alone may have made the node stale, and that must count even if the change ends
            // it.
            progress.report.update(progress.totals, genesis, now);
            change(progress);
            progress.report.update(progress.totals, genesis, now);
            is_news = progress.report.differs_from(&before.report);
            is_news || progress.totals != before.totals
        });
        if is_news {
            self.save_report();
        }
    }

    /// Shows readers in other processes that the node is alive.
    pub fn heartbeat(&self) {
        self.advance(|_| {});
        self.save_report();
    }

    fn save_report(&self) {
        if let Role::Primary { saving, .. } = &self.0.role {
            let _turn = super::locked(saving);
            let report = self.0.progress.borrow().report.clone();
            // If it fails, readers find the last report too old.
            _ = notes::write(&self.0.path.join(REPORT), &report);
        }
    }

    pub fn totals(&self) -> Totals {
        self.0.progress.borrow().totals
    }

    /// Wakes at every commit, and when the report has news.
    pub fn watch(&self) -> watch::Receiver<Progress> {
        self.0.progress.subscribe()
    }

    pub fn status(&self) -> Status {
        let progress = self.0.progress.borrow();
        self.judge(&progress, progress.totals)
    }

    fn judge(
        &self,
        Progress {
            report, outdated, ..
        }: &Progress,
        totals: Totals,
    ) -> Status {
        let at = if matches!(self.0.role, Role::Primary { .. }) {
            now()
        } else {
            report.times.updated
        };
        let status = report.status(totals, self.network().genesis_height, at);
        Status {
            stale: outdated.clone().or(status.stale),
            ..status
        }
    }

    /// A view, and what an answer from it rests on.
    pub fn dated_view(&self) -> Result<(View<'_>, Freshness)> {
        // The report is taken first, so that it never vouches for a view that is older than itself.
        let progress = self.0.progress.borrow().clone();
        let view = self.view();
        let totals = view.totals()?;
        Ok((view, freshness(self.judge(&progress, totals))))
    }

    pub fn freshness(&self) -> Freshness {
        freshness(self.status())
    }

    /// What is amiss, and does not stop the node.
    pub fn warnings(&self) -> Result<Vec<String>> {
        let mut warnings = self.0.progress.borrow().report.warnings.clone();
        warnings.extend(
            self.view()
                .failing_tries()?
                .map(|failing| failing.to_string()),
        );
        Ok(warnings)
    }
}

fn freshness(Status { totals, stale, .. }: Status) -> Freshness {
    Freshness {
        height: totals.tip.map_or(Height(0), |tip| tip.height),
        seq: totals.events,
        stale,
    }
}
