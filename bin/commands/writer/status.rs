//! `writer status`.

use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use sidelight::internal::Settings;
use sidelight_index::Folder;
use sidelight_ledger::Key;
use sidelight_protocol::LedgerHash;
use sidelight_writer::{Account, HeldLock, Holdings};

use super::lock::recorded_txids;
use crate::commands::status::ask_local;
use crate::terminal::{count, say};

/// How long the mempool is searched for payments to the key.
const MEMPOOL_PATIENCE: Duration = Duration::from_secs(5);

/// The answer of the node that is running on the data folder. Only it can read its queue.
pub async fn ask_running_node(settings: &Settings, path: &str) -> Result<Value> {
    let answer = ask_local(settings, path).await;
    answer.context("a node is running on this data, but it cannot be asked")
}

pub async fn run(
    settings: &Settings,
    key: &Key,
    account: &mut Account<'_>,
    json: bool,
) -> Result<()> {
    let running = Folder::is_claimed(&settings.data_dir);
    let mut status = if running {
        let writer = ask_running_node(settings, "/status").await?["writer"].take();
        let writer = Some(writer).filter(Value::is_object);
        writer.context("the running node's writer is off; restart it")?
    } else {
        let queued = sidelight_writer::count_queued(&settings.data_dir)?;
        json!({"address": key.address(), "queued": queued})
    };
    status["running"] = running.into();
    let mut likely = recorded_txids(settings);
    let abandoned = status["abandoned"].as_array().into_iter().flatten();
    let anchors = abandoned.chain([&status["inFlight"]]);
    likely.extend(anchors.filter_map(|txid| LedgerHash::parse(txid.as_str()?)));
    let holdings = account.holdings(&likely, MEMPOOL_PATIENCE).await;
    if json {
        let known = holdings.as_ref().ok();
        status["balance"] = json!(known.map(|known| known.confirmed));
        status["spendable"] = json!(known.map(|known| known.spendable));
        status["newlyMined"] = json!(known.map(|known| known.newly_mined));
        status["unconfirmed"] = json!(known.map(|known| known.unconfirmed));
        status["mempoolSearched"] = json!(known.map(|known| known.is_complete));
        status["locks"] = json!(known.map(|known| &known.locks));
        say!("{status}");
        return Ok(());
    }
    say!("address    {}", key.address());
    match holdings {
        Ok(holdings) => tell_holdings(&holdings, settings)?,
        Err(error) => say!("balance    unknown: {error}"),
    }
    if running {
        tell_writer(&status)?;
    } else {
        let queued = &status["queued"];
        say!("queue      {queued} held, and no node is running to see them through");
    }
    Ok(())
}

fn tell_holdings(holdings: &Holdings, settings: &Settings) -> Result<()> {
    say!("balance    {} sat confirmed", holdings.confirmed);
    say!("           {} sat spendable now", holdings.spendable);
    if holdings.newly_mined > 0 {
        let mined = holdings.newly_mined;
        say!("           {mined} sat newly mined, which needs 100 confirmations");
    }
    if !holdings.is_complete {
        let found = holdings.unconfirmed;
        say!("           at least {found} sat unconfirmed; the mempool is too large to search");
    } else if holdings.unconfirmed > 0 {
        say!("           {} sat unconfirmed", holdings.unconfirmed);
    }
    let configured = settings.writer.as_ref();
    let configured =
        configured.and_then(|own| Some(own.batching.lock_id.as_ref()?.txid.to_string()));
    for lock in &holdings.locks {
        let stage = match (lock.height, lock.blocks_left) {
            (None, _) => "unconfirmed; `writer lock --raise` pays more".to_owned(),
            (_, 0) => "expired; `writer unlock ID` releases it".to_owned(),
            (_, left) => format!("for {} more", count(left.into(), "block")),
        };
        let is_used = configured.as_ref() == Some(&lock.txid);
        let used = if is_used { " (writer.lock_id)" } else { "" };
        say!("lock       {} sat, {stage}{used}", lock.amount);
        say!("           {}", lock.id);
    }
    let is_held = |txid: &String| {
        holdings
            .locks
            .iter()
            .any(|lock: &HeldLock| lock.txid == *txid)
    };
    if let Some(txid) = configured.filter(|txid| !is_held(txid)) {
        say!("lock       writer.lock_id names {txid}, which is released, replaced or unknown");
    }
    Ok(())
}

fn tell_writer(status: &Value) -> Result<()> {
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
    let lines = [
        ("lock ends  at block", &status["lockExpires"]),
        ("in flight ", &status["inFlight"]),
        ("waiting   ", &status["waiting"]),
    ];
    for txid in status["abandoned"].as_array().into_iter().flatten() {
        let txid = txid.as_str().unwrap_or_default();
        say!("abandoned  {txid}, which the next batch replaces if it still waits");
    }
    let warnings = status["warnings"].as_array().into_iter().flatten();
    let warnings = warnings.filter(|warning| **warning != status["waiting"]);
    for (label, value) in lines
        .into_iter()
        .chain(warnings.map(|one| ("warning   ", one)))
    {
        match value {
            Value::Null => {}
            Value::String(text) => say!("{label} {text}"),
            other => say!("{label} {other}"),
        }
    }
    Ok(())
}
