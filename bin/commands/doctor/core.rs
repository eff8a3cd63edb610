//! Tries Bitcoin Core with the calls that the node makes, and shows the errors that it would show.

use std::time::Duration;

use sidelight::internal::Settings;
use sidelight_index::LedgerTip;
use sidelight_ledger::{
    BestChain, BitcoinCore, BlockSource, ChainInfo, Error as LedgerError, SCAN_METHODS,
    WITHOUT_CORE, WRITER_METHODS,
};
use sidelight_protocol::Height;

use super::data::Standing;
use super::report::Report;

const PATIENCE: Duration = Duration::from_secs(60);
const TOPIC: &str = "Bitcoin Core";
const OTHERWISE: &str = "see Bitcoin Core's log";
/// How far back to look for a block that spends anything.
const SEARCHED_BLOCKS: u32 = 20;
/// As many as the scan asks for at once.
const HASHES: u32 = 500;
/// A Core that was started from a snapshot may have the next block, and lack later ones.
const SAMPLED_BLOCKS: u32 = 8;
/// Without these the scan still goes on, until it meets a fork or wants to warn.
const SELDOM_NEEDED: [&str; 3] = ["getblockheader", "getchaintips", "getconnectioncount"];

/// `next` is the next block that the scan needs.
pub async fn check(
    report: &mut Report,
    settings: &Settings,
    ledger: &BitcoinCore,
    standing: &Standing,
    next: Height,
) {
    let tried = async {
        let info = ledger.info().await?;
        ledger.connect(settings.network.preset).await?;
        report.ok(
            TOPIC,
            format!("chain {:?} at block {}", info.chain, info.height),
        );
        methods(report, settings, ledger).await?;
        sync(report, settings, ledger.best_chain().await?, standing);
        // Followed nodes give the history.
        let scanned = Some(next).filter(|_| !settings.follow.has_nodes());
        let audited = standing
            .first_trusted
            .or(Some(next))
            .filter(|_| settings.follow.audit);
        if let Some(first) = audited.or(scanned) {
            blocks(report, settings, ledger, &info, first).await;
        }
        ways(report, ledger, &info).await;
        spent_outputs(report, ledger, &info).await
    };
    let Ok(tried) = tokio::time::timeout(PATIENCE, tried).await else {
        report.warn(TOPIC, "it is slow or limits our requests, so not all was tried in a minute; the scan will be slow too");
        return;
    };
    let Err(error) = tried else { return };
    report.error(TOPIC, &error, OTHERWISE);
    if error.means_no_core() {
        report.note(TOPIC, WITHOUT_CORE);
    }
}

async fn methods(
    report: &mut Report,
    settings: &Settings,
    ledger: &BitcoinCore,
) -> Result<(), LedgerError> {
    let of_writer = WRITER_METHODS
        .into_iter()
        .filter(|_| settings.writer.is_some());
    for method in SCAN_METHODS.into_iter().chain(of_writer) {
        match ledger.probe_method(method).await {
            Err(error @ LedgerError::MethodBarred { .. }) if SELDOM_NEEDED.contains(&method) => {
                report.warn(TOPIC, error.to_string());
            }
            // A provider may refuse a call with no parameters in its own way.
            Ok(()) | Err(LedgerError::NoReply { .. } | LedgerError::ServerFailed { .. }) => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

fn sync(report: &mut Report, settings: &Settings, mut best: BestChain, standing: &Standing) {
    best.is_pruning &= !settings.follow.has_nodes();
    let BestChain {
        height,
        hash,
        headers,
        ..
    } = best;
    if let Err(error) = best.require_synced(standing.tip) {
        report.error("sync", error, "");
    } else if let Some(doubt) = best.doubt {
        report.error("sync", doubt, "");
    } else if let Some(lag) = (LedgerTip {
        height,
        hash,
        headers,
    })
    .lag()
    {
        report.fault(
            "sync",
            lag,
            "wait for it; until then answers are marked as stale",
        );
    }
}

/// Gets the first block that is needed as the scan does, and some of those after it.
async fn blocks(
    report: &mut Report,
    settings: &Settings,
    ledger: &BitcoinCore,
    info: &ChainInfo,
    first: Height,
) {
    if first > info.height {
        return;
    }
    let step = (info.height.minus(first.0).0 / SAMPLED_BLOCKS).max(1);
    let tried = async {
        ledger
            .hashes(first, info.height.min(first.plus(HASHES - 1)))
            .await?;
        for height in (first.0..=info.height.0).step_by(step as usize).map(Height) {
            ledger
                .summary(
                    height,
                    ledger.hash_at(height).await?,
                    &settings.network.prefix,
                )
                .await?;
        }
        Ok::<_, LedgerError>(())
    };
    match tried.await {
        Ok(()) => report.ok(
            "blocks",
            format!("it serves block {first}, which is needed next"),
        ),
        Err(error) => report.error("blocks", error, OTHERWISE),
    }
}

async fn ways(report: &mut Report, ledger: &BitcoinCore, info: &ChainInfo) {
    match ledger.probe_rest().await {
        true => report.ok("REST", "blocks come by REST"),
        false => report.note(
            "REST",
            "it is off, so blocks come by RPC; rest=1 in bitcoin.conf makes the scan faster",
        ),
    }
    match ledger.probe_files(info.hash).await {
        None => report.note(
            "block files",
            "on Bitcoin Core's machine, bitcoin.blocks_dir makes the first scan much faster",
        ),
        Some(Ok(true)) => report.ok("block files", "they hold Bitcoin Core's last block"),
        Some(Ok(false)) => report.fault(
            "block files",
            "they lack Bitcoin Core's last block",
            "set bitcoin.blocks_dir to the blocks folder of the Core at bitcoin.url",
        ),
        Some(Err(error)) => report.error("block files", error, ""),
    }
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
            Err(LedgerError::Rpc { .. }) if height < info.height => break,
            Ok(Some(route)) => report.ok("spent outputs", format!("by {route}")),
            Err(error) => report.error("spent outputs", error, OTHERWISE),
        }
        return Ok(());
    }
    report.note(
        "spent outputs",
        "not tried, since no recent block spends anything",
    );
    Ok(())
}
