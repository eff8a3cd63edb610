//! Builds an index beside another, to replace it or to check it.

use std::path::Path;

use sidelight_index::{Difference, Folder, Index, View};

use crate::replay::Replay;
use crate::{Error, OnProgress, Summary, export};

/// Has `fill` build an index beside the folder's own, and swaps it in only when it is whole.
pub(crate) fn build_in<T>(
    folder: &Folder,
    fill: impl FnOnce(&Index) -> Result<T, Error>,
) -> Result<T, Error> {
    let build = || {
        let index = Index::create_at(&folder.staging(), folder.network())?;
        let outcome = fill(&index)?;
        index.flush()?;
        Ok::<_, Error>(outcome)
    };
    let outcome = build().inspect_err(|_| _ = std::fs::remove_dir_all(folder.staging()))?;
    folder.adopt_staging()?;
    Ok(outcome)
}

/// Rebuilds the index in a temporary folder under `scratch`, and reports each row that comes out
/// differently.
pub fn verify(
    view: &View<'_>,
    scratch: &Path,
    on_progress: OnProgress<'_>,
    report: impl FnMut(Difference),
) -> Result<Summary, Error> {
    let place = tempfile::Builder::new()
        .prefix("verifying.")
        .tempdir_in(scratch)
        .or_else(|_| tempfile::tempdir())?;
    let rebuilt = Index::create_at(place.path(), view.network())?;
    let head = export::head(view.network(), view.totals()?);
    let mut replay = Replay::new(&rebuilt, &head, on_progress)?;
    export::records(view, &head, &export::Extent::ALL, |record| {
        replay.take(record)
    })?;
    let summary = replay.finish()?;
    view.compare(&rebuilt.view(), report)?;
    Ok(summary)
}
