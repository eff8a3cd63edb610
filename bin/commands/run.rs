//! `run` and `sync`.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, bail};
use indicatif::DecimalBytes;
use sidelight::internal::{Settings, index_of, make_due_retries};
use sidelight::{Config, Node};
use sidelight_index::{Index, Status};

use crate::terminal::{and_undecided, count, progress_bar, say};
use crate::{log, service};

pub async fn run(config: Config, settings: &Settings) -> Result<()> {
    let stop = service::stop_signal()?;
    let node = Node::start(config).await?;
    let address = node.serve().await?;
    service::notify_ready();
    tracing::info!(
        "following {} into {}; serving http://{address}",
        settings.network.preset,
        settings.data_dir.display()
    );
    let announce = async {
        let synced = tokio::select! {
            synced = node.synced() => synced,
            never = show_progress(index_of(&node)) => match never {},
        };
        if synced.is_ok() {
            tracing::info!("{}", summary(index_of(&node)));
        }
        node.failed().await
    };
    stop.run_until_cancelled(announce).await;
    service::notify_stopping();
    node.stop().await?;
    tracing::info!("stopped");
    Ok(())
}

pub async fn sync(config: Config) -> Result<()> {
    let stop = service::stop_signal()?;
    let node = Node::start(config).await?;
    let work = async {
        node.synced().await?;
        make_due_retries(&node).await
    };
    let outcome = tokio::select! {
        retries_left = work => Some(retries_left),
        () = stop.cancelled() => None,
        never = show_progress(index_of(&node)) => match never {},
    };
    let (summary, mut warnings) = (summary(index_of(&node)), node.status().warnings);
    let doubt = index_of(&node).watch().borrow().report.ledger_doubt.clone();
    warnings.extend(doubt);
    node.stop().await?;
    let Some(retries_left) = outcome.transpose()? else {
        bail!("interrupted; the next sync goes on from here");
    };
    if retries_left > 0 {
        warnings.push(format!(
            "{} waiting for a file could not be tried again, since the sources were slow or out of reach; the next \
             sync goes on with them",
            count(retries_left as u64, "batch")
        ));
    }
    say!("{summary}");
    for warning in warnings {
        log::warning(&warning);
    }
    Ok(())
}

fn summary(index: &Index) -> String {
    let totals = index.totals();
    let place = totals.tip.map_or(
        "with a chain that has not reached the network's first block".into(),
        |tip| format!("to block {}", tip.height),
    );
    let counts = [
        count(totals.anchors, "anchor"),
        count(totals.operations, "operation"),
        count(totals.dids, "DID"),
    ]
    .join(", ");
    let undecided = index.view().undecided_count();
    format!(
        "synced {place}: {counts}, {} waiting for a file{}",
        count(totals.pending.saturating_sub(undecided), "batch"),
        and_undecided(undecided)
    )
}

/// Counts blocks while the scan runs, and then the batches that are left.
async fn show_progress(index: &Index) -> Infallible {
    let height = |status: &Status| {
        u64::from(
            status
                .totals
                .tip
                .map_or(index.network().genesis_height.minus(1), |tip| tip.height)
                .0,
        )
    };
    let (start, mut bar, mut scanning) = (height(&index.status()), progress_bar("blocks", 0), true);
    loop {
        let status = index.status();
        if scanning && status.scanned {
            (bar, scanning) = (progress_bar("batches", status.totals.untried), false);
        }
        if scanning {
            bar.set_length(
                status
                    .node_height
                    .map_or(0, |node| u64::from(node.0).saturating_sub(start)),
            );
            bar.set_position(height(&status).saturating_sub(start));
        } else {
            bar.set_position(
                bar.length()
                    .unwrap_or(0)
                    .saturating_sub(status.totals.untried),
            );
        }
        let mut notes = vec![count(status.totals.dids, "DID")];
        if let Some(peers) = index.peers() {
            let connected = count(peers.connected.len() as u64, "peer");
            notes.push(format!(
                "{} from {connected}",
                DecimalBytes(peers.bytes_received)
            ));
        }
        if status.waiting.is_some() {
            notes.push("waiting".to_owned());
        }
        bar.set_message(format!("({})", notes.join(", ")));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
