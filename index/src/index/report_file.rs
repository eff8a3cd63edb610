//! Keeps the node's [`Report`] for other processes and for the next start.
//!
//! It is a file beside the tables, and is overwritten in place. That needs no room, so it can say that the disk is
//! full, and it adds nothing to the store's log, which every reader replays.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sidelight_protocol::{Height, LedgerHash};

use super::store::Store;
use crate::rows::decode;
use crate::{LedgerTip, Report, Result, StaleReason};

const NAME: &str = "report.json";
const PAGE: usize = 4096;

pub(super) fn write(index: &Path, report: &Report) -> io::Result<()> {
    let file = File::options().write(true).create(true).truncate(false).open(index.join(NAME))?;
    let mut text = serde_json::to_vec(report)?;
    text.resize(text.len().max(file.metadata()?.len() as usize).next_multiple_of(PAGE), b' ');
    file.write_all_at(&text, 0)
}

/// Nothing if there is no file. One that is unreadable vouches for nothing.
pub(super) fn read(index: &Path) -> Option<Report> {
    let mut text = fs::read(index.join(NAME)).ok()?;
    // A read may overlap a write, so only a text that comes twice is whole.
    for _ in 0..10 {
        let again = fs::read(index.join(NAME)).ok()?;
        if again == text {
            return Some(serde_json::from_slice(&text).unwrap_or_default());
        }
        text = again;
    }
    Some(Report::default())
}

/// The report of a release that kept it in two rows of the store.
pub(super) fn from_rows(store: &Store) -> Result<Report> {
    type Row = (Option<(Height, LedgerHash)>, Option<String>);
    let (best, waiting): Row = store.db.get("ledger")?.as_deref().map(decode).transpose()?.unwrap_or_default();
    Ok(Report {
        ledger: best.map(|(height, hash)| LedgerTip { height, hash, headers: height }),
        scan_fault: waiting.map(|message| (StaleReason::ScanFailed, message)),
        first_sync_done: store.db.get("caught up")?.is_some(),
        ..Report::default()
    })
}
