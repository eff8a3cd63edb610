//! `verify` and `reindex`.

use anyhow::{Result, bail};
use sidelight::internal::{Settings, check_network};
use sidelight_archive::Reindexed;
use sidelight_index::{Folder, Index, Soundness};

use super::archive::describe;
use crate::terminal::{block_progress, count, say};

const SHOWN: u64 = 50;

#[derive(clap::Args)]
pub struct Args {
    /// Go on even if damage has cost something, and keep all that is readable
    #[arg(long)]
    salvage: bool,
}

pub fn verify(settings: &Settings) -> Result<()> {
    check_network(settings)?;
    let index = Index::open_strictly(&settings.data_dir)?;
    let (view, mut shown, mut differences) = (index.view(), Vec::new(), 0);
    // The comparison names rows that are missing, so it has the first word on those.
    let miscounted = match view.soundness() {
        Soundness::Sound => None,
        Soundness::Miscounted(damage) => Some(damage),
        Soundness::Unreadable(damage) => bail!(damage),
    };
    let compared = sidelight_archive::verify(
        &view,
        &settings.data_dir,
        &mut block_progress(index.network().genesis_height)?,
        |difference| {
            differences += 1;
            shown.extend((differences <= SHOWN).then_some(difference));
        },
    );
    let summary = match (compared, miscounted) {
        (Err(_), Some(damage)) => bail!(damage),
        (Ok(_), Some(damage)) if differences == 0 => bail!(damage),
        (compared, _) => compared?,
    };
    for difference in shown {
        say!("{difference}");
    }
    say!("Recomputed {}", describe(&summary));
    say!("digest {}", hex::encode(view.digest()?));
    say!("ledger digest {}", hex::encode(view.ledger_digest()?));
    if !view.has_locks_in_force()? {
        say!(
            "This index lacks some outputs that could be locks, so its ledger digest differs until it scans a block."
        );
    }
    if differences > 0 {
        bail!(
            "found {}; `sidelight reindex` rebuilds the index from its anchors and files",
            count(differences, "difference")
        );
    }
    let undecided = view.undecided_count();
    if undecided > 0 {
        say!(
            "No difference. Both digests differ from other nodes' while anchors wait for a parent transaction ({undecided} here)."
        );
        return Ok(());
    }
    say!(
        "No difference. A node at the same block has the same ledger digest, and the same digest unless other files are \
         missing there ({} here).",
        summary.totals.pending
    );
    Ok(())
}

pub fn reindex(args: Args, settings: &Settings) -> Result<()> {
    check_network(settings)?;
    let mut progress = block_progress(Folder::network_of(&settings.data_dir)?.genesis_height)?;
    let Reindexed {
        summary,
        losses,
        set_aside,
    } = sidelight_archive::reindex(&settings.data_dir, args.salvage, &mut progress)?;
    drop(progress);
    say!("Rebuilt {}", describe(&summary));
    say!("The index has a new id, and its feed starts again from 1.");
    if let Some(folder) = set_aside {
        say!("The damage cost {losses}.");
        say!(
            "Run the node: it scans and fetches again what it can, and `sidelight files missing` then lists the rest."
        );
        say!(
            "The damaged index is kept in {}. Delete it when you no longer need it.",
            folder.display()
        );
    }
    Ok(())
}
