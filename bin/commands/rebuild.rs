//! `verify` and `reindex`.

use anyhow::{Result, bail};
use sidelight::internal::{Settings, open_beside};

use super::archive::describe;
use crate::terminal::{block_progress, count, say};

const SHOWN: u64 = 50;

pub fn verify(settings: &Settings) -> Result<()> {
    let index = open_beside(settings)?;
    let (view, mut shown, mut differences) = (index.view(), Vec::new(), 0);
    let summary = sidelight_archive::verify(
        &view,
        &settings.data_dir,
        &mut block_progress(index.network().genesis_height)?,
        |difference| {
            differences += 1;
            shown.extend((differences <= SHOWN).then_some(difference));
        },
    )?;
    for difference in shown {
        say!("{difference}");
    }
    say!("Recomputed {}", describe(&summary));
    say!("digest {}", hex::encode(view.digest()?));
    if differences > 0 {
        bail!(
            "found {}; `sidelight reindex` rebuilds the index from its anchors and files",
            count(differences, "difference")
        );
    }
    say!(
        "No difference. A node at the same block has the same digest, unless other files are missing there ({} here).",
        summary.totals.pending
    );
    Ok(())
}

pub fn reindex(settings: &Settings) -> Result<()> {
    let first = open_beside(settings)?.network().genesis_height;
    let summary = sidelight_archive::reindex(&settings.data_dir, &mut block_progress(first)?)?;
    say!("Rebuilt {}", describe(&summary));
    say!("The index has a new id, and its feed starts again from 1.");
    Ok(())
}
