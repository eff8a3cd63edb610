//! Reads the whole data folder.

use std::path::Path;

use sidelight::internal::Settings;
use sidelight_index::{Error as StoreError, Folder, Index, StaleReason};
use sidelight_protocol::Height;

use super::follow;
use super::report::Report;

/// What the other checks need to know of the index.
#[derive(Default)]
pub struct Standing {
    pub id: Option<String>,
    pub tip: Option<Height>,
    /// The first block that rests on someone's word.
    pub first_trusted: Option<Height>,
}

pub fn check(report: &mut Report, settings: &Settings) -> Standing {
    let path = &settings.data_dir;
    if let Err(error) = Folder::check_access(path) {
        report.error("data", error, "");
        return Standing::default();
    }
    let opened = Folder::network_of(path)
        .and_then(|stored| Folder::require_same(path, &stored, &settings.network))
        .and_then(|()| Index::open_strictly(path));
    match opened.and_then(|index| inspect(report, &index, path)) {
        Ok(standing) => return standing,
        Err(StoreError::Absent(_)) => report.ok("data", format!("{} is new", path.display())),
        Err(StoreError::Damaged(damage)) => report.fault(
            "data",
            format!("the store is damaged: {damage}"),
            "stop the node and run `sidelight reindex`, which changes nothing if anything would be lost",
        ),
        Err(error @ StoreError::NoLabel(_)) => report.error("data", error, ""),
        Err(error) => report.fault("data", error, "set data_dir to a folder of this network, or to a new one"),
    }
    Standing::default()
}

fn inspect(report: &mut Report, index: &Index, path: &Path) -> Result<Standing, StoreError> {
    index.view().check()?;
    let tip = index.totals().tip.map(|tip| tip.height);
    report.ok(
        "data",
        format!(
            "{} is {}",
            path.display(),
            tip.map_or("new".into(), |tip| format!("at block {tip}"))
        ),
    );
    match index.status().stale {
        None => report.ok("answers", "the running node is current"),
        Some(stale) if stale.reason == StaleReason::NodesDisagree => {}
        Some(stale) if stale.reason == StaleReason::NodeStopped => {
            report.note("answers", format!("stale: {stale}"))
        }
        Some(stale)
            if matches!(
                stale.reason,
                StaleReason::FirstSync | StaleReason::CatchingUp
            ) =>
        {
            report.fault(
                "answers",
                format!("stale: {stale}"),
                "wait until `sidelight status` says that they are current",
            )
        }
        Some(stale) => report.fault(
            "answers",
            format!("stale: {stale}"),
            "remove that cause, and the node goes on by itself",
        ),
    }
    match index.view().failing_tries()? {
        Some(failing) if failing.lacking == failing.tried => report.error("batches", failing, ""),
        Some(failing) => report.warn("batches", failing.to_string()),
        None => {}
    }
    let trust = index.view().trust()?;
    follow::trust(report, &trust);
    if Folder::is_claimed(path) {
        let warnings = index.watch().borrow().report.follow_warnings.clone();
        warnings
            .iter()
            .for_each(|warning| report.warn("running node", warning));
    }
    if let Some(warning) = index.view().missing_parent_warning()? {
        report.warn("parents", warning);
    }
    Ok(Standing {
        id: Some(index.id()),
        tip,
        first_trusted: trust.ranges.first().map(|range| range.from),
    })
}
