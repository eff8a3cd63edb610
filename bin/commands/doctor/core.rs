//! Tries Bitcoin Core.

use sidelight::internal::Settings;
use sidelight_index::LedgerTip;
use sidelight_ledger::{BitcoinCore, BlockSource, ChainInfo, Error as LedgerError, WITHOUT_CORE};
use sidelight_protocol::{Height, Preset};

use super::report::Report;

/// How far back to look for a block that spends anything.
const SEARCHED_BLOCKS: u32 = 200;

/// `next` is the next block that the scan needs.
pub async fn check(report: &mut Report, settings: &Settings, ledger: &BitcoinCore, next: Height) {
    let Err(error) = bitcoin(report, settings, ledger, next).await else {
        return;
    };
    let is_absent = error.means_no_core();
    let fix = "start Bitcoin Core with server=1, and point bitcoin.url at its RPC port";
    report.error("Bitcoin node", error, fix);
    if is_absent {
        report.note("Bitcoin node", WITHOUT_CORE);
    }
}

async fn bitcoin(
    report: &mut Report,
    settings: &Settings,
    ledger: &BitcoinCore,
    next: Height,
) -> Result<(), LedgerError> {
    let info = ledger.info().await?;
    ledger.connect(settings.network.preset).await?;
    report.ok(
        "Bitcoin node",
        format!("chain {:?} at block {}", info.chain, info.height),
    );
    if info.is_syncing {
        let fix = if settings.network.preset == Preset::Regtest {
            "mine a block, since its tip is old"
        } else {
            "wait for it; sidelight does too"
        };
        report.fault(
            "sync",
            format!(
                "the node is still syncing: block {} of {}",
                info.height, info.headers
            ),
            fix,
        );
    } else if let Some(lag) = (LedgerTip {
        height: info.height,
        hash: info.hash,
        headers: info.headers,
    })
    .lag()
    {
        report.fault(
            "sync",
            lag,
            "wait for it; until then answers are marked as stale",
        );
    }
    if let Some(kept) = info.pruned_below.filter(|kept| *kept > next) {
        report.error(
            "pruning",
            format!(
                "it has only blocks from {kept} on: {}",
                LedgerError::Pruned(next)
            ),
            "",
        );
    }
    match ledger.probe_rest().await? {
        true => report.ok("REST", "blocks come by REST"),
        false => report.note(
            "REST",
            "it is off, so blocks come by RPC; rest=1 in bitcoin.conf makes the scan faster",
        ),
    }
    match ledger.probe_files(info.hash).await {
        None => report.note(
            "block files",
            "on the node's machine, bitcoin.blocks_dir makes the first scan much faster",
        ),
        Some(Ok(true)) => report.ok("block files", "they hold the node's last block"),
        Some(Ok(false)) => report.fault(
            "block files",
            "they lack the node's last block",
            "set bitcoin.blocks_dir to this node's own blocks folder",
        ),
        Some(Err(error)) => report.fault(
            "block files",
            error,
            "set bitcoin.blocks_dir to the node's blocks folder, and let this user read it",
        ),
    }
    spent_outputs(report, ledger, &info).await
}

async fn spent_outputs(
    report: &mut Report,
    ledger: &BitcoinCore,
    info: &ChainInfo,
) -> Result<(), LedgerError> {
    let lowest = info
        .height
        .minus(SEARCHED_BLOCKS)
        .max(info.pruned_below.unwrap_or_default());
    for height in (lowest.0.max(1)..=info.height.0).rev().map(Height) {
        match ledger
            .probe_route(height, ledger.hash_at(height).await?)
            .await
        {
            Ok(None) => continue,
            Ok(Some(route)) => report.ok("spent outputs", format!("by {route}")),
            Err(error) => report.error("spent outputs", error, "check the Bitcoin node's log"),
        }
        return Ok(());
    }
    report.note(
        "spent outputs",
        "not tried, since no recent block spends anything",
    );
    Ok(())
}
