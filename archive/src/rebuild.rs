//! Rebuilds an index from its own evidence, to replace it or to check it.

use std::path::Path;

use sidelight_index::{Difference, Folder, Index, View};

use crate::record::Head;
use crate::replay::Replay;
use crate::{Error, OnProgress, Summary, export};

/// Builds an index beside the folder's own, and swaps it in only when it is whole.
pub(crate) fn build_in(
    folder: &Folder,
    head: &Head,
    on_progress: OnProgress<'_>,
    feed: impl FnOnce(&mut Replay<'_>) -> Result<(), Error>,
) -> Result<Summary, Error> {
    let build = || {
        let index = Index::create_at(&folder.workshop(), &head.network)?;
        let mut replay = Replay::new(&index, head, on_progress)?;
        feed(&mut replay)?;
        let summary = replay.finish()?;
        index.flush()?;
        Ok::<_, Error>(summary)
    };
    let summary = build().inspect_err(|_| _ = std::fs::remove_dir_all(folder.workshop()))?;
    folder.adopt_workshop()?;
    Ok(summary)
}

/// Replaces the index with one made from its anchors and files. The new one has a new id and a new feed.
pub fn reindex(data_dir: &Path, on_progress: OnProgress<'_>) -> Result<Summary, Error> {
    let folder = Folder::claim(data_dir, &Folder::network_of(data_dir)?)?;
    let old = Index::open_beside(data_dir)?;
    let head = export::head(&old.view())?;
    build_in(&folder, &head, on_progress, |replay| export::records(&old.view(), &head, |record| replay.take(record)))
}

/// Rebuilds the index in a temporary folder under `scratch`, and reports each row that comes out differently.
pub fn verify(
    view: &View<'_>,
    scratch: &Path,
    on_progress: OnProgress<'_>,
    report: impl FnMut(Difference),
) -> Result<Summary, Error> {
    let place = tempfile::Builder::new().prefix("verifying.").tempdir_in(scratch).or_else(|_| tempfile::tempdir())?;
    let rebuilt = Index::create_at(place.path(), view.network())?;
    let head = export::head(view)?;
    let mut replay = Replay::new(&rebuilt, &head, on_progress)?;
    export::records(view, &head, |record| replay.take(record))?;
    let summary = replay.finish()?;
    view.compare(&rebuilt.view(), report)?;
    Ok(summary)
}
