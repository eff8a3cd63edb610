//! `status`.

use anyhow::Result;
use indicatif::{HumanBytes, HumanCount};
use sidelight::internal::{Settings, open_beside};
use sidelight_index::{Folder, Status};
use sidelight_resolver::time;

use crate::terminal::{count, say};

#[derive(clap::Args)]
pub struct Args {
    /// Print what GET /status answers, and whether a node is running
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args, settings: &Settings) -> Result<()> {
    let (index, running) = (
        open_beside(settings)?,
        Folder::is_claimed(&settings.data_dir),
    );
    if args.json {
        let mut status = sidelight_api::node_status(&index);
        status["running"] = running.into();
        say!("{status}");
        return Ok(());
    }
    let Status {
        synced,
        totals,
        node_height,
        waiting,
        stale,
        ..
    } = index.status();
    let state = match waiting {
        None if synced => "synced".to_owned(),
        Some(why) if synced => format!("synced, and waiting: {why}"),
        Some(why) => format!("waiting: {why}"),
        None => "syncing".to_owned(),
    };
    say!(
        "network     {} (did:{})",
        index.network().preset,
        index.network().method
    );
    say!(
        "node        {}",
        if running {
            format!("running, {state}")
        } else {
            format!("not running; when it last ran, it was {state}")
        }
    );
    say!(
        "answers     {}",
        stale.map_or("current".into(), |stale| format!("may be stale: {stale}"))
    );
    for warning in index.warnings()? {
        say!("warning     {warning}");
    }
    match totals.tip {
        Some(tip) => say!(
            "tip         block {} of {}, {}",
            tip.height,
            time::format(tip.time),
            tip.hash
        ),
        None => say!(
            "tip         none yet; the network begins at block {}",
            index.network().genesis_height
        ),
    }
    say!(
        "Bitcoin     {}",
        node_height.map_or("not seen".into(), |height| format!("block {height}"))
    );
    for peer in index
        .peers()
        .filter(|_| running)
        .into_iter()
        .flat_map(|peers| peers.connected)
    {
        let height = peer.height.map(|height| format!(", at block {height}"));
        let pruned = if peer.pruned { ", pruned" } else { "" };
        say!(
            "peer        {} {}{}{pruned}",
            peer.address,
            peer.user_agent,
            height.unwrap_or_default()
        );
    }
    let report = index.watch().borrow().report.clone();
    for node in report.followed.iter().filter(|_| running) {
        let state = match (&node.fault, node.height) {
            (Some(fault), _) => fault.clone(),
            (None, Some(height)) => format!("is at block {height}"),
            (None, None) => "has no block yet".to_owned(),
        };
        say!("following   {} {state}", node.node);
    }
    let trust = index.view().trust()?;
    for range in &trust.ranges {
        say!(
            "trusted     blocks {} to {}, on the word of {}",
            range.from,
            range.to,
            range.source
        );
    }
    if trust.audited > 0 || report.is_auditing {
        say!(
            "audit       {} done, {} left",
            count(trust.audited, "block"),
            HumanCount(trust.trusted_blocks())
        );
    }
    say!("anchors     {}", HumanCount(totals.anchors));
    say!(
        "pending     {}, {} not tried yet",
        count(totals.pending, "batch"),
        HumanCount(totals.untried)
    );
    say!("operations  {}", HumanCount(totals.operations));
    say!("DIDs        {}", HumanCount(totals.dids));
    say!(
        "store       {} in {}",
        HumanBytes(index.bytes_on_disk()),
        settings.data_dir.display()
    );
    Ok(())
}
