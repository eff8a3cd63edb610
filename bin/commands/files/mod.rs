//! `files missing` and `files import`.

mod prune;
mod transactions;

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use serde_json::json;
use sidelight::internal::{Settings, open_beside};
use sidelight_cas::{Block, CarReader, Inbox, import, read_batch};
use sidelight_index::{Folder, Index, Pending, Settlement};
use sidelight_observer::decide_at_hand;
use sidelight_protocol::AnchorNumber;
use sidelight_protocol::files::FileKind;
use sidelight_resolver::AnchorReport;

use self::transactions::Found;
use crate::terminal::{count, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// List the files and parent transactions that pending anchors wait for
    Missing {
        /// Print JSON Lines
        #[arg(long)]
        json: bool,
    },
    /// Supply lost files or parent transactions; a node may be running
    Import {
        /// CAR files, batch files as they were stored (gzip), IPFS blocks, raw transactions (hex or
        /// binary), or folders of these
        #[arg(required = true)]
        paths: Vec<PathBuf>,
    },
    /// Remove the IPFS blocks that no anchor uses, such as those that forks left; stop the node
    /// first
    Prune {
        /// Only say what would go
        #[arg(long)]
        dry_run: bool,
    },
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    match command {
        Command::Missing { json } => missing(&open_beside(settings)?, json),
        Command::Import { paths } => supply(&paths, settings),
        Command::Prune { dry_run } => prune::run(dry_run, settings),
    }
}

fn missing(index: &Index, json: bool) -> Result<()> {
    let (view, mut listed) = (index.view(), 0);
    for row in view.all_pending(AnchorNumber::FIRST) {
        let AnchorReport {
            number,
            txid,
            missing: Some(file),
            ..
        } = AnchorReport::of(&view, view.pending_anchor(row?.0)?)?
        else {
            continue;
        };
        listed += 1;
        if json {
            say!(
                "{}",
                json!({"cid": file.cid, "file": file.file, "anchor": number, "txid": txid, "attempts": file.attempts, "nextTry": file.next_try})
            );
        } else {
            say!(
                "{}  {} file of anchor {number}, {}, next at {}",
                file.cid,
                file.file,
                count(file.attempts.into(), "attempt"),
                file.next_try
            );
        }
    }
    for row in view.missing_parents() {
        let (parent, spender) = row?;
        let (number, txid) = (spender.anchor.number(), spender.anchor.txid.to_string());
        listed += 1;
        if json {
            say!(
                "{}",
                json!({"parent": parent.to_string(), "file": "parent transaction", "anchor": number, "txid": txid})
            );
        } else {
            say!("{parent}  parent transaction of anchor {number}");
        }
    }
    if !json {
        eprintln!(
            "{} missing; {} not tried yet",
            count(listed, "file"),
            count(index.totals().untried, "anchor")
        );
    }
    Ok(())
}

fn supply(paths: &[PathBuf], settings: &Settings) -> Result<()> {
    let beside = open_beside(settings)?;
    let network = beside.network().clone();
    let (inbox, mut files) = (Inbox::of(&settings.data_dir), 0);
    for path in paths {
        files += take(path, &inbox, &beside, true)?;
    }
    if files == 0 {
        bail!("found no file to import");
    }
    drop(beside);
    inbox.notify()?;
    match Folder::claim(&settings.data_dir, &network) {
        Err(sidelight_index::Error::InUse(_)) => {
            say!(
                "Took in {}. The running node now tries the anchors that wait for them.",
                count(files, "file")
            )
        }
        claimed => {
            let index = Index::open(Arc::new(claimed?))?;
            let advanced = settle(&index, &inbox)?;
            say!(
                "Took in {}, which advanced {}; {} still pending.",
                count(files, "file"),
                count(advanced, "anchor"),
                index.totals().pending
            );
            index.close()?;
        }
    }
    Ok(())
}

/// Returns how many files it read. Names play no part: a block is known by its hash.
fn take(path: &Path, inbox: &Inbox, index: &Index, named: bool) -> Result<u64> {
    if path.is_dir() {
        let entries = fs::read_dir(path)
            .with_context(|| path.display().to_string())?
            .flatten();
        // A link to a folder could lead in a circle.
        let entries = entries.filter(|entry| {
            entry.file_type().is_ok_and(|kind| kind.is_dir()) || entry.path().is_file()
        });
        return entries
            .map(|entry| take(&entry.path(), inbox, index, false))
            .sum();
    }
    let read = || {
        let is_car = path
            .extension()
            .is_some_and(|extension| extension.eq_ignore_ascii_case("car"));
        match CarReader::new(BufReader::new(File::open(path)?)) {
            Ok(mut car) => {
                return car
                    .try_for_each(|block| inbox.put(&block?.1))
                    .map(|()| 1)
                    .map_err(anyhow::Error::from);
            }
            Err(error) if is_car => bail!(error),
            Err(_) => {}
        }
        let mut bytes = Vec::new();
        File::open(path)?
            .take(FileKind::Chunk.limit() as u64 + 1)
            .read_to_end(&mut bytes)?;
        match bytes.len() > FileKind::Chunk.limit() {
            true if named => bail!("it is no CAR file, and larger than any batch file"),
            true => return Ok(0),
            false => {}
        }
        let transactions = transactions::read(&bytes);
        if let Found::Transactions(parents) = transactions {
            return parents
                .into_iter()
                .try_for_each(|parent| transactions::put(parent, inbox, index))
                .map(|()| 1);
        }
        // It may be a block itself, or a file that was added in the default way.
        let (_, blocks) = import(&bytes);
        blocks
            .into_iter()
            .chain([Block::hashed(bytes.into())])
            .try_for_each(|block| inbox.put(&block))?;
        if named && matches!(transactions, Found::OtherHex) {
            bail!("it is hex, but no whole raw transaction; is it cut short, or only an id?");
        }
        Ok(1)
    };
    read().with_context(|| path.display().to_string())
}

/// With no node running, reads what the new blocks complete. Returns how many verdicts changed.
fn settle(index: &Index, inbox: &Inbox) -> Result<u64> {
    let mut advanced: HashSet<AnchorNumber> = decide_at_hand(index, inbox)?.into_iter().collect();
    let view = index.view();
    for row in view.all_pending(AnchorNumber::FIRST) {
        let (number, pending) = row?;
        let anchor = view.pending_anchor(number)?;
        let (batch, blocks) = read_batch(anchor.batch_reader(index.network()), |multihash| {
            if let Some(bytes) = view.file_block(multihash)? {
                return Ok(Some(bytes));
            }
            let Some(bytes) = inbox.get(multihash) else {
                return Ok(None);
            };
            index
                .put_file_block(multihash, &bytes)
                .map(|()| Some(bytes))
        })?;
        if !blocks.is_empty() && batch.verdict != anchor.verdict {
            advanced.insert(number);
            let pending = Pending {
                next_try: 0,
                ..pending
            };
            index.settle(vec![Settlement {
                anchor,
                read: Some((batch, blocks)),
                pending,
            }])?;
        }
    }
    inbox.remove_used(
        |multihash| index.view().is_file_block_used(multihash),
        || index.sync(),
    )?;
    Ok(advanced.len() as u64)
}
