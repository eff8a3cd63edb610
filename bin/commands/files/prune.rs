//! `files prune`.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Result, bail};
use indicatif::HumanBytes;
use sidelight::internal::{Settings, open_beside, open_checked};
use sidelight_cas::read_batch;
use sidelight_index::{Folder, Index, Status, View};
use sidelight_protocol::AnchorNumber;

use crate::terminal::{count, say};

const BLOCKS_PER_COMMIT: usize = 100_000;

pub fn run(dry_run: bool, settings: &Settings) -> Result<()> {
    let network = open_beside(settings)?.network().clone();
    let folder = (!dry_run)
        .then(|| Folder::claim(&settings.data_dir, &network))
        .transpose()?;
    // With rows missing, a block in use could look unused.
    let checked = open_checked(settings)?;
    let Status {
        totals,
        node_height,
        ..
    } = checked.status();
    let scanned = totals
        .tip
        .map_or(network.genesis_height.minus(1), |tip| tip.height);
    if node_height.is_none_or(|height| scanned < height) {
        bail!(
            "the scan may be behind the ledger, and anchors to come use blocks too; run `sidelight sync` first"
        );
    }
    let (multihashes, sizes): (Vec<Vec<u8>>, Vec<usize>) =
        unused(&checked.view())?.into_iter().unzip();
    drop(checked);
    let size = HumanBytes(sizes.iter().sum::<usize>() as u64);
    let what = format!(
        "{} ({size}) that no anchor uses",
        count(multihashes.len() as u64, "IPFS block")
    );
    let Some(folder) = folder else {
        say!("Would remove {what}.");
        return Ok(());
    };
    if !multihashes.is_empty() {
        let index = Index::open(Arc::new(folder))?;
        for some in multihashes.chunks(BLOCKS_PER_COMMIT) {
            index.committer()?.remove_file_blocks(some.to_vec())?;
        }
        index.compact_files()?;
        index.close()?;
    }
    say!("Removed {what}.");
    Ok(())
}

/// An anchor that a fork has brought back uses its blocks even before it has been tried.
fn unused(view: &View<'_>) -> Result<Vec<(Vec<u8>, usize)>> {
    let mut wanted = HashSet::new();
    for row in view.all_pending(AnchorNumber::FIRST) {
        let anchor = view.pending_anchor(row?.0)?;
        let (_, blocks) = read_batch(anchor.batch_reader(view.network()), |multihash| {
            view.file_block(multihash)
        })?;
        wanted.extend(blocks);
    }
    let unused = view
        .unused_file_blocks()
        .filter(|row| !matches!(row, Ok((block, _)) if wanted.contains(block)));
    Ok(unused.collect::<Result<_, _>>()?)
}
