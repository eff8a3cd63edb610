//! `writer lock`.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use sidelight::internal::{Settings, open_beside};
use sidelight_index::Index;
use sidelight_ledger::BitcoinCore;
use sidelight_protocol::{
    FREE_OPERATIONS, Height, LedgerHash, LockId, MAX_BATCH_OPERATIONS, operations_bought,
};
use sidelight_writer::{Account, HeldLock, lock_amount_for};

use super::{Consent, money};
use crate::terminal::{count, say};

const BLOCKS_A_DAY: f64 = 144.0;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("size").required(true))]
pub struct Args {
    /// Enough for batches of this many operations
    #[arg(long, group = "size", value_name = "N", value_parser = clap::value_parser!(u32).range(i64::from(FREE_OPERATIONS) + 1..=i64::from(MAX_BATCH_OPERATIONS)))]
    operations: Option<u32>,
    /// This many satoshis
    #[arg(long, group = "size", value_name = "SAT")]
    amount: Option<u64>,
    /// Send the lock that waits for a block again, at a higher fee; its id changes
    #[arg(long, group = "size")]
    raise: bool,
    /// Make a lock although one of this size is new
    #[arg(long, conflicts_with = "raise")]
    another: bool,
    #[command(flatten)]
    consent: Consent,
}

/// The file that lists the id of every lock that was sent.
fn record(settings: &Settings) -> PathBuf {
    settings.data_dir.join("locks.txt")
}

pub fn recorded_txids(settings: &Settings) -> Vec<LedgerHash> {
    let text = fs::read_to_string(record(settings)).unwrap_or_default();
    let ids = text.lines().filter_map(|line| LockId::parse(line.trim()));
    ids.map(|id| id.txid).collect()
}

/// The index and its last block, if that is near Bitcoin Core's.
async fn synced_index(settings: &Settings, ledger: &BitcoinCore) -> Result<(Index, Height)> {
    let index = open_beside(settings)
        .context("a lock's worth depends on the normalized fee, so sync first")?;
    let height = ledger.info().await?.headers;
    let tip = (index.totals().tip)
        .filter(|tip| tip.height.plus(6) >= height)
        .context("the index is behind Bitcoin Core; sync first")?;
    Ok((index, tip.height))
}

pub async fn run(
    args: Args,
    settings: &Settings,
    ledger: &BitcoinCore,
    account: &mut Account<'_>,
) -> Result<()> {
    let (network, consent) = (&settings.network, &args.consent);
    let (index, tip) = synced_index(settings, ledger).await?;
    let fee_at = |height| {
        index
            .view()
            .existing_block(height)
            .map(|block| block.normalized_fee)
    };
    let normalized = fee_at(tip)?;
    let recorded = recorded_txids(settings);
    let holdings = account.holdings(&recorded, Duration::ZERO).await?;
    let terms = |amount| {
        format!(
            "This locks {} for {} blocks, about {:.1} days, and nothing can release it sooner. It \
             buys batches of about {}.",
            money(amount),
            network.lock_duration,
            f64::from(network.lock_duration) / BLOCKS_A_DAY,
            operations_bought(amount, normalized as u64)
        )
    };
    let transfer = if args.raise {
        let transfer = account.raise_lock(&holdings).await?;
        consent.tell(&terms(transfer.amount))?;
        consent.tell("It takes the place of the lock that is waiting, and has another id.")?;
        transfer
    } else {
        let for_operations = lock_amount_for(args.operations.unwrap_or(0), normalized, network);
        let amount = args.amount.unwrap_or(for_operations);
        let bought = operations_bought(amount, normalized as u64);
        if bought <= FREE_OPERATIONS.into() {
            bail!(
                "{amount} sat buys {}, and {FREE_OPERATIONS} need no lock; lock at least {}",
                count(bought, "operation"),
                lock_amount_for(FREE_OPERATIONS + 1, normalized, network)
            );
        }
        // A lock in the second half of its term may be renewed without a word.
        let is_repeated = |lock: &&HeldLock| {
            // A lock's worth is fixed by the normalized fee of its own block.
            let then = lock.height.and_then(|height| fee_at(Height(height)).ok());
            let buys = operations_bought(lock.amount, then.unwrap_or(normalized) as u64);
            let is_alike = match args.operations.map(u64::from) {
                Some(wanted) => (wanted..=wanted + wanted / 2).contains(&buys),
                None => lock.amount == amount,
            };
            is_alike && lock.blocks_left > network.lock_duration / 2
        };
        if let Some(lock) = holdings
            .locks
            .iter()
            .rfind(is_repeated)
            .filter(|_| !args.another)
        {
            let advice = match lock.height {
                Some(_) => "",
                None => " It waits for a block, and --raise pays more for that.",
            };
            eprintln!(
                "Nothing was sent: transaction {} already locks {}, for {} more.{advice} Use \
                 --another for a second lock.",
                lock.txid,
                money(lock.amount),
                count(lock.blocks_left.into(), "block")
            );
            say!("lock_id = \"{}\"", lock.id);
            return Ok(());
        }
        consent.tell(&terms(amount))?;
        account.lock(amount).await?
    };
    if !consent.agrees_to(&transfer)? {
        return Ok(());
    }
    // The id leads back to the coins, so it is on the disk before they are sent.
    let (id, path) = (account.lock_id(transfer.txid()), record(settings));
    let mut file = File::options().create(true).append(true).open(&path)?;
    writeln!(file, "{}", id.encode()).and_then(|()| file.sync_all())?;
    account.send(&transfer).await?;
    eprintln!(
        "Transaction {} is sent, and its id is kept in {}. Put this under [writer], and restart \
         the node:",
        id.txid,
        path.display()
    );
    say!("lock_id = \"{}\"", id.encode());
    Ok(())
}
