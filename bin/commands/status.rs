//! `status`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use indicatif::{HumanBytes, HumanCount};
use serde_json::Value;
use sidelight::internal::{Settings, http_client, open_beside};
use sidelight_index::{Folder, Status};
use sidelight_resolver::time;

use crate::terminal::{count, say};

#[derive(clap::Args)]
pub struct Args {
    /// Print what GET /status answers, and whether a node is running
    #[arg(long)]
    json: bool,
    /// Print one line, and fail unless a node is running and its answers are current
    #[arg(long, conflicts_with = "json")]
    check: bool,
}

/// A resolver on NATS has no data folder, so it is asked over HTTP.
async fn check(settings: &Settings) -> Result<()> {
    let fault = if settings.nats.is_some() && !Folder::has_index(&settings.data_dir) {
        let answer = ask_local(settings, "/ready").await?;
        (answer["ready"] != true).then(|| {
            answer["message"]
                .as_str()
                .unwrap_or("it is no sidelight")
                .to_owned()
        })
    } else {
        open_beside(settings)?
            .status()
            .stale
            .map(|stale| stale.to_string())
    };
    if let Some(fault) = fault {
        bail!("not current: {fault}");
    }
    say!("current");
    Ok(())
}

/// What the server at `listen` answers.
pub async fn ask_local(settings: &Settings, path: &str) -> Result<Value> {
    let mut address = settings.listen;
    match address.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
        _ => {}
    }
    let request = http_client(settings, None, false)?.get(format!("http://{address}{path}"));
    let answer = async {
        request
            .timeout(Duration::from_secs(10))
            .send()
            .await?
            .json()
            .await
    };
    answer
        .await
        .with_context(|| format!("no node answers at {address}"))
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    if args.check {
        return check(settings).await;
    }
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
