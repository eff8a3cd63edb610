//! `archive create` and `archive restore`.

mod origin;

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use sidelight::internal::{Settings, open_checked};
use sidelight_archive::{Created, Extent, Restore, Restored, Summary};
use sidelight_protocol::{LedgerHash, Preset};

use self::origin::Origin;
use crate::terminal::{and_undecided, block_progress, count, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write all that the index is derived from; a node may be running
    Create {
        /// The archive, or - for standard output
        file: PathBuf,
    },
    /// Build the index from an archive, checking it by the rules
    Restore {
        /// The archive, the URL of one or of a node, or - for standard input
        file: PathBuf,
        /// Refuse it unless the whole file has this SHA-256, or this is its checksum
        #[arg(long, value_name = "HEX")]
        sha256: Option<String>,
        /// Replace the index that is there; its batch files, and a writer's key and queue, stay
        #[arg(long)]
        replace: bool,
    },
}

pub async fn run(command: Command, settings: &Settings) -> Result<()> {
    match command {
        Command::Create { file } => {
            create(&file, settings).with_context(|| format!("writing {}", file.display()))
        }
        Command::Restore {
            file,
            sha256,
            replace,
        } => {
            let origin = Origin::of(&file)?;
            let restored = async {
                restore(
                    origin.open(sha256.as_deref(), settings).await?,
                    &origin,
                    replace,
                    settings,
                )
            };
            restored
                .await
                .with_context(|| format!("restoring {origin}"))
        }
    }
}

fn create(file: &Path, settings: &Settings) -> Result<()> {
    let index = open_checked(settings)?;
    let mut progress = block_progress(index.network().genesis_height)?;
    // A pipe or a device cannot be replaced by a finished file.
    if file == "-" || file.metadata().is_ok_and(|file| !file.is_file()) {
        let out: Box<dyn io::Write> = if file == "-" {
            Box::new(io::stdout().lock())
        } else {
            Box::new(File::create(file)?)
        };
        return Ok(sidelight_archive::create(
            &index.view(),
            &Extent::ALL,
            BufWriter::new(out),
            &mut progress,
        )
        .map(drop)?);
    }
    let folder = file
        .parent()
        .filter(|folder| *folder != "")
        .unwrap_or(Path::new("."));
    let draft = tempfile::Builder::new()
        .prefix(".archive.")
        .permissions(PermissionsExt::from_mode(0o666))
        .tempfile_in(folder)?;
    let Created {
        checksum,
        unproven_anchors,
    } = sidelight_archive::create(
        &index.view(),
        &Extent::ALL,
        BufWriter::new(draft.as_file()),
        &mut progress,
    )?;
    drop(progress);
    draft.as_file().sync_all()?;
    let (size, totals) = (
        indicatif::HumanBytes(draft.persist(file)?.metadata()?.len()),
        index.totals(),
    );
    let tip = totals
        .tip
        .map_or("no block".into(), |tip| format!("block {}", tip.height));
    let undecided = index.view().undecided_count();
    say!(
        "Wrote {} ({size}): {} up to {tip}, {} of them lacking a file{}.",
        file.display(),
        count(totals.anchors, "anchor"),
        totals.pending.saturating_sub(undecided),
        and_undecided(undecided)
    );
    say_unproven(&unproven_anchors)?;
    say!("checksum {}", hex::encode(checksum));
    Ok(())
}

/// Lists the anchors that come without their parent transactions.
fn say_unproven(txids: &[LedgerHash]) -> Result<()> {
    const LISTED: usize = 20;
    if txids.is_empty() {
        return Ok(());
    }
    say!(
        "Unproven: the fees and writers of {} rest on the archive's word, for lack of parent transactions.",
        count(txids.len() as u64, "anchor")
    );
    for txid in txids.iter().take(LISTED) {
        say!("  {txid}");
    }
    if txids.len() > LISTED {
        say!("  and {} more", txids.len() - LISTED);
    }
    Ok(())
}

fn restore(
    source: impl Read,
    origin: &Origin,
    may_replace: bool,
    settings: &Settings,
) -> Result<()> {
    let (data_dir, network) = (&settings.data_dir, &settings.network);
    let restore = Restore {
        source: &origin.as_source(),
        data_dir,
        network,
        may_replace,
    };
    let Restored {
        summary,
        has_replaced,
        set_aside,
    } = restore.from(
        BufReader::new(source),
        &mut block_progress(network.genesis_height)?,
    )?;
    say!("Restored {}: {}", data_dir.display(), describe(&summary));
    if has_replaced {
        say!("The index has a new id, and its feed starts again from 1.");
    }
    if let Some(folder) = set_aside {
        say!(
            "The old index was damaged or further on, so it is kept in {}. Delete it once the node is current.",
            folder.display()
        );
    }
    say!(
        "Its headers carry the work of 2^{:.1} hashes. `sidelight run` confirms the tip with your source of blocks, and goes on.",
        summary.work.max(1.0).log2()
    );
    if network.preset != Preset::Mainnet {
        say!(
            "Work on {} is cheap, so until then the headers prove nothing.",
            network.preset
        );
    }
    say_unproven(&summary.unproven_anchors)?;
    for txid in &summary.misstated_anchors {
        say!(
            "The archive misstates what transaction {txid} spends. Its parent transactions count instead."
        );
    }
    if summary.unproven_locks > 0 {
        say!(
            "{} came without a transaction, and rest on the archive's word.",
            count(summary.unproven_locks as u64, "value-time lock")
        );
    }
    Ok(())
}

pub fn describe(Summary { totals, .. }: &Summary) -> String {
    let tip = totals.tip.map_or("no block".into(), |tip| {
        format!("block {} ({})", tip.height, tip.hash)
    });
    format!(
        "{}, {} and {} up to {tip}.",
        count(totals.anchors, "anchor"),
        count(totals.operations, "operation"),
        count(totals.dids, "DID")
    )
}
