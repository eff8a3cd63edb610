//! How far the index has come, for whoever asks or waits.

use std::sync::atomic::Ordering;

use rocksdb::WriteOptions;
use sidelight_protocol::Height;
use tokio::sync::watch;

use super::{CAUGHT_UP, Index, LEDGER, TOTALS};
use crate::rows::{decode, encode};
use crate::{LedgerView, Result, Totals};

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
    pub(super) fn refresh(&self) -> Result<()> {
        let totals = self.db().get(TOTALS)?.as_deref().map(decode).transpose()?.unwrap_or_default();
        let ledger = self.db().get(LEDGER)?.as_deref().map(decode).transpose()?.unwrap_or_default();
        self.0.progress.send_replace(Progress { totals, ledger });
        Ok(())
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
}
