//! Tries the Bitcoin peers and the Electrum servers, with connections of its own.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sidelight_index::MAX_LAG;
use sidelight_ledger::{BestChain, BlockSource, Error as LedgerError, Peers, PeersSettings};
use sidelight_protocol::{Height, Network};
use tokio::time::{Instant, sleep};

use super::report::Report;

/// How long peers get to connect, and to send their headers.
const PATIENCE: Duration = Duration::from_secs(30);
const FIX: &str = "check this machine's network, `proxy`, and that bitcoin.peers names \
                   peer-to-peer ports (8333 on mainnet) of nodes that have finished their own sync";

/// `next` is the next block that the scan needs.
pub async fn check(
    report: &mut Report,
    network: &Network,
    settings: &PeersSettings,
    next: Height,
) -> Result<()> {
    // It starts where the scan stands, and leaves the data folder alone.
    let folder = tempfile::tempdir()?;
    let from_next = Network {
        genesis_height: next,
        ..network.clone()
    };
    let path = folder.path().to_owned();
    let peers = Peers::new(
        settings.clone(),
        &from_next,
        path,
        std::iter::empty(),
        Arc::new(|| None),
    )?;
    tokio::select! {
        never = peers.run() => match never {},
        () = try_peers(report, &peers, settings, (next, network)) => {}
    }
    try_electrum(report, &peers).await;
    Ok(())
}

async fn best_chain(peers: &Peers, settings: &PeersSettings) -> Result<BestChain, LedgerError> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        let best = peers.best_chain().await;
        let have_all_failed =
            !settings.peers.is_empty() && peers.faults().len() >= settings.peers.len();
        let is_early = matches!(
            best,
            Err(LedgerError::TakingHeaders(_) | LedgerError::NoPeer(_))
        );
        if !is_early || have_all_failed || Instant::now() > deadline {
            return best;
        }
        sleep(Duration::from_millis(100)).await;
    }
}

async fn try_peers(
    report: &mut Report,
    peers: &Peers,
    settings: &PeersSettings,
    (next, network): (Height, &Network),
) {
    let best = best_chain(peers, settings).await;
    for peer in peers
        .connections()
        .into_iter()
        .flat_map(|connections| connections.peers)
    {
        let height = peer
            .height
            .map(|height| format!(", at block {height}"))
            .unwrap_or_default();
        let pruned = if peer.is_pruned { ", pruned" } else { "" };
        report.ok(
            "Bitcoin peer",
            format!("{} is {}{height}{pruned}", peer.address, peer.user_agent),
        );
    }
    if !settings.peers.is_empty() {
        for (address, cause) in peers.faults() {
            report.warn("Bitcoin peer", format!("{address}: {cause}"));
        }
    }
    let best = match best {
        Ok(best) => best,
        Err(error @ LedgerError::TakingHeaders(_)) => {
            return report.note("Bitcoin peers", error.to_string());
        }
        Err(error) => return report.fault("Bitcoin peers", error, FIX),
    };
    if let Some(doubt) = best.doubt {
        report.error("headers", doubt, FIX);
    }
    if next > network.genesis_height && best.height.plus(MAX_LAG + 1) < next {
        let finding = format!("the peers are at block {}, behind this index", best.height);
        return report.fault("blocks", finding, FIX);
    }
    if next > best.height {
        return report.ok("blocks", format!("the peers are at block {}", best.height));
    }
    let first = async {
        peers
            .summary(next, peers.hash_at(next).await?, &network.prefix)
            .await
    };
    let left = best.height.0 - next.0 + 1;
    match tokio::time::timeout(PATIENCE, first).await {
        Ok(Ok(_)) => report.ok(
            "blocks",
            format!("block {next} came, the first of {left} to download"),
        ),
        Ok(Err(error)) => report.fault(
            "blocks",
            error,
            "add a peer that is not pruned to bitcoin.peers",
        ),
        Err(_) => report.fault("blocks", format!("block {next} did not come in time"), FIX),
    }
}

async fn try_electrum(report: &mut Report, peers: &Peers) {
    let mut has_server = false;
    for (server, answer) in peers.probe_electrum().await {
        match answer {
            Ok(software) => {
                has_server = true;
                report.ok("Electrum", format!("{server} is {software}"));
            }
            Err(cause) => report.warn("Electrum", format!("{server} cannot be used: {cause}")),
        }
    }
    if !has_server {
        report.warn(
            "Electrum",
            "with no server, an anchor waits unless its parent transaction is in the index or in its own block; set bitcoin.electrum",
        );
    }
}
