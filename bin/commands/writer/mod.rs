//! `writer`: the key, its funds and its locks.

mod lock;
mod status;
mod withdraw;

use std::path::PathBuf;

use anyhow::{Context, Result};
use indicatif::HumanCount;
use sidelight::internal::{Settings, http_client, ledger};
use sidelight_ledger::BlockSource;
use sidelight_protocol::{LockId, typed};
use sidelight_writer::{Account, Transfer, generate_key, read_key};

pub use self::status::ask_running_node;
use crate::terminal::{confirm, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a new key, and print the address to fund
    Keygen {
        /// Where to write it [default: the setting writer.key_file]
        file: Option<PathBuf>,
    },
    /// Print the address to fund
    Address,
    /// Show the funds, the locks and the queue
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Lock coins for the network's duration, which buys batches of more than 100
    Lock(lock::Args),
    /// Send an expired lock's coins back to the key
    Unlock {
        /// The lock's id [default: the setting writer.lock_id]
        id: Option<String>,
    },
    /// Send the key's coins to another address
    Withdraw(withdraw::Args),
}

/// How a command that spends goes about it.
#[derive(clap::Args)]
struct Consent {
    /// Show what would be sent, and send nothing
    #[arg(long)]
    dry_run: bool,
    /// Do not ask first on a terminal
    #[arg(long, short)]
    yes: bool,
}

impl Consent {
    /// Says what is about to happen. Only in a dry run is that the command's output.
    fn tell(&self, text: &str) -> Result<()> {
        match self.dry_run {
            true => say!("{text}"),
            false => eprintln!("{text}"),
        }
        Ok(())
    }

    /// Shows the fee, and returns whether to send.
    fn agrees_to(&self, transfer: &Transfer) -> Result<bool> {
        self.tell(&fee_of(transfer))?;
        if self.dry_run {
            say!("This was a dry run, and nothing was sent.");
        } else if !self.yes {
            confirm("Send it?")?;
        }
        Ok(!self.dry_run)
    }
}

fn fee_of(transfer: &Transfer) -> String {
    let guess = transfer.guessed_rate.map(|rate| {
        format!(
            " That is a guess of {rate} sat/vB, since Bitcoin Core has no fee estimate; \
             writer.fee_rate sets the rate."
        )
    });
    let cap = transfer.capped_rate.map(|rate| {
        format!(" writer.max_fee holds it to {rate:.1} sat/vB, so it may wait long for a block.")
    });
    let remarks: String = guess.into_iter().chain(cap).collect();
    format!("The fee is {} sat.{remarks}", transfer.fee)
}

/// Such as `33,700,000 sat (0.337 BTC)`.
fn money(satoshis: u64) -> String {
    let coins = format!("{}.{:08}", satoshis / 100_000_000, satoshis % 100_000_000);
    let coins = coins.trim_end_matches('0').trim_end_matches('.');
    format!("{} sat ({coins} BTC)", HumanCount(satoshis))
}

pub async fn run(command: Command, settings: &Settings) -> Result<()> {
    let preset = settings.network.preset;
    let own = settings.writer.as_ref();
    let own = own.context("this needs [writer] with key_file in the settings");
    if let Command::Keygen { file } = command {
        let file = file.map_or_else(|| own.map(|own| own.key_file.clone()), Ok)?;
        let address = generate_key(&file, preset)?.address();
        eprintln!(
            "Wrote a {preset} key to {}. Keep a copy: its coins are lost with it. Fund this address:",
            file.display()
        );
        say!("{address}");
        return Ok(());
    }
    let own = own?;
    let key = read_key(&own.key_file, preset)?;
    let ledger = ledger(settings, &http_client(settings, None, false)?);
    let (data_dir, fees) = (&settings.data_dir, own.batching.fees);
    let mut account = Account::new(data_dir, &ledger, &key, &settings.network, fees);
    match command {
        Command::Keygen { .. } | Command::Address => say!("{}", key.address()),
        Command::Status { json } => status::run(settings, &key, &mut account, json).await?,
        Command::Lock(args) => {
            ledger.connect(preset).await?;
            lock::run(args, settings, &ledger, &mut account).await?;
        }
        Command::Unlock { id } => {
            let given = id
                .map(|id| LockId::parse(typed::pasted(&id)).context("that is no lock id"))
                .transpose()?;
            let id = given.or(own.batching.lock_id.clone()).context(
                "give the lock's id, which `sidelight writer status` lists, or set writer.lock_id",
            )?;
            let transfer = account.unlock(&id).await?;
            eprintln!("{}", fee_of(&transfer));
            account.send(&transfer).await?;
            let advice = match own.batching.lock_id == Some(id) {
                true => " Remove writer.lock_id from the settings.",
                false => "",
            };
            say!(
                "Transaction {} returns {} sat to the key.{advice}",
                transfer.txid(),
                transfer.amount
            );
        }
        Command::Withdraw(args) => {
            ledger.connect(preset).await?;
            withdraw::run(args, settings, &mut account).await?;
        }
    }
    Ok(())
}
