//! `writer`: the key, its funds and its lock.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};
use sidelight::internal::{Settings, WriterSettings, http_client, ledger, open_beside};
use sidelight_index::Folder;
use sidelight_ledger::BlockSource;
use sidelight_ledger::Key;
use sidelight_protocol::{FREE_OPERATIONS, LockId, MAX_BATCH_OPERATIONS, operations_bought, typed};
use sidelight_writer::{generate_key, lock, lock_amount_for, read_key, unlock};

use crate::terminal::{count, say};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a new key, and print the address to fund
    Keygen {
        /// Where to write it [default: the setting writer.key_file]
        file: Option<PathBuf>,
    },
    /// Print the address to fund
    Address,
    /// Show the funds and the queue
    Status {
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Lock coins for the network's duration, which buys batches of more than 100
    #[command(group = clap::ArgGroup::new("size").required(true))]
    Lock {
        /// Enough for batches of this many operations
        #[arg(long, group = "size", value_name = "N", value_parser = clap::value_parser!(u32).range(i64::from(FREE_OPERATIONS) + 1..=i64::from(MAX_BATCH_OPERATIONS)))]
        operations: Option<u32>,
        /// This many satoshis
        #[arg(long, group = "size", value_name = "SAT")]
        amount: Option<u64>,
    },
    /// Send an expired lock's coins back to the key
    Unlock {
        /// The lock's id [default: the setting writer.lock_id]
        id: Option<String>,
    },
}

pub async fn run(command: Command, settings: &Settings) -> Result<()> {
    let own = || {
        settings
            .writer
            .as_ref()
            .context("this needs [writer] with key_file in the settings")
    };
    let key = || anyhow::Ok(read_key(&own()?.key_file, settings.network.preset)?);
    match command {
        Command::Keygen { file } => {
            let file = file.map_or_else(|| own().map(|own| own.key_file.clone()), Ok)?;
            let address = generate_key(&file, settings.network.preset)?.address();
            eprintln!(
                "Wrote a {} key to {}. Keep a copy: its coins are lost with it. Fund this address:",
                settings.network.preset,
                file.display()
            );
            say!("{address}");
        }
        Command::Address => say!("{}", key()?.address()),
        Command::Status { json } => status(settings, &key()?, json).await?,
        Command::Lock { operations, amount } => {
            make_lock(settings, own()?, &key()?, operations, amount).await?
        }
        Command::Unlock { id } => {
            let given = id
                .map(|id| LockId::parse(typed::pasted(&id)).context("that is no lock id"))
                .transpose()?;
            let id = given
                .or(own()?.batching.lock_id.clone())
                .context("give the lock's id, or set writer.lock_id")?;
            let ledger = ledger(settings, &http_client(settings, None, false)?);
            let (txid, amount) = unlock(
                &ledger,
                &key()?,
                &settings.network,
                own()?.batching.fees,
                &id,
            )
            .await?;
            say!(
                "Transaction {txid} returns {amount} sat to the key. Remove writer.lock_id from the settings."
            );
        }
    }
    Ok(())
}

async fn make_lock(
    settings: &Settings,
    own: &WriterSettings,
    key: &Key,
    operations: Option<u32>,
    amount: Option<u64>,
) -> Result<()> {
    let network = &settings.network;
    let index = open_beside(settings)
        .context("a lock's worth depends on the normalized fee, so sync first")?;
    let ledger = ledger(settings, &http_client(settings, None, false)?);
    ledger.connect(network.preset).await?;
    let height = ledger.info().await?.height;
    let tip = index
        .totals()
        .tip
        .filter(|tip| tip.height.plus(6) >= height)
        .context("the index is behind the Bitcoin node; sync first")?;
    let normalized = index.view().existing_block(tip.height)?.normalized_fee;
    let amount = amount
        .unwrap_or_else(|| lock_amount_for(operations.unwrap_or_default(), normalized, network));
    let bought = operations_bought(amount, normalized as u64);
    if bought <= FREE_OPERATIONS.into() {
        bail!(
            "{amount} sat buys {}, and {FREE_OPERATIONS} need no lock; lock at least {}",
            count(bought, "operation"),
            lock_amount_for(FREE_OPERATIONS + 1, normalized, network)
        );
    }
    // The id is all that leads back to the coins, so it is on the disk before they are sent.
    let record = settings.data_dir.join("locks.txt");
    let announce = |id: &LockId| {
        let mut file = std::fs::File::options()
            .create(true)
            .append(true)
            .open(&record)?;
        writeln!(file, "{}", id.encode()).and_then(|()| file.sync_all())
    };
    let id = lock(&ledger, key, network, own.batching.fees, amount, announce).await?;
    eprintln!(
        "Transaction {} locks {amount} sat for {} blocks, which buys batches of about {bought}.",
        id.txid, network.lock_duration
    );
    eprintln!(
        "Its id is kept in {}. Put this under [writer], and restart the node:",
        record.display()
    );
    say!("lock_id = \"{}\"", id.encode());
    Ok(())
}

async fn status(settings: &Settings, key: &Key, json: bool) -> Result<()> {
    let http = http_client(settings, None, false)?;
    let running = Folder::is_claimed(&settings.data_dir);
    let mut status = json!({"address": key.address()});
    // Only the running node can read its queue.
    if running {
        let listen = settings.listen;
        let address = if listen.ip().is_unspecified() {
            SocketAddr::from((Ipv4Addr::LOCALHOST, listen.port()))
        } else {
            listen
        };
        let asked = async {
            http.get(format!("http://{address}/status"))
                .timeout(Duration::from_secs(10))
                .send()
                .await?
                .json::<Value>()
                .await
        };
        let answer = asked.await.with_context(|| {
            format!("a node is running on this data, but does not answer at {address}")
        })?;
        status = answer
            .get("writer")
            .filter(|writer| writer.is_object())
            .cloned()
            .context("the running node's writer is off; restart it")?;
    } else {
        status["queued"] = sidelight_writer::count_queued(&settings.data_dir)?.into();
    }
    status["running"] = running.into();
    let coins = ledger(settings, &http).find_coins(&key.script()).await;
    status["balance"] = coins
        .as_ref()
        .ok()
        .map(|coins| coins.iter().map(|coin| coin.value).sum::<u64>())
        .into();
    if json {
        say!("{status}");
        return Ok(());
    }
    say!("address    {}", key.address());
    match coins {
        Ok(_) => say!("balance    {} sat confirmed", status["balance"]),
        Err(error) => say!("balance    unknown: {error}"),
    }
    if !running {
        say!(
            "queue      {} held, and no node is running to see them through",
            status["queued"]
        );
        return Ok(());
    }
    say!(
        "queue      {} of at most {}",
        status["queued"],
        status["queueLimit"]
    );
    say!("batches    up to {} operations", status["maxBatchSize"]);
    say!(
        "budget     {} of {} sat used in the last 24 hours",
        status["spentToday"],
        status["dailyBudget"]
    );
    for (label, name) in [
        ("lock ends  at block", "lockExpires"),
        ("in flight ", "inFlight"),
        ("waiting   ", "waiting"),
    ] {
        match &status[name] {
            Value::Null => {}
            Value::String(text) => say!("{label} {text}"),
            other => say!("{label} {other}"),
        }
    }
    Ok(())
}
