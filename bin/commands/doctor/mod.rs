//! `doctor`: tries everything that a node depends on, and says how to mend what fails.

mod core;
mod follow;
mod peers;
mod report;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use indicatif::HumanBytes;
use rustix::process::{Resource, getrlimit};
use sidelight::Config;
use sidelight::internal::{Settings, http_client, ledger, sources, token};
use sidelight_cas::{Failure, Sources};
use sidelight_index::{Error as StoreError, Folder, Index, StaleReason};
use sidelight_observer::{isolated_daemons, isolated_ledger};
use sidelight_protocol::{Height, Preset};

use self::report::Report;
use crate::terminal::{count, line};

const OPEN_FILES: u64 = 4096;

pub async fn run(config: Result<Config>) -> Result<ExitCode> {
    let mut report = Report::default();
    match config.and_then(|config| Ok(Settings::of(&config)?)) {
        Err(error) => report.fault(
            "config",
            format!("{error:#}"),
            "correct that setting; docs/configuration.md lists them all",
        ),
        Ok(settings) => {
            report.ok(
                "config",
                format!(
                    "{} (did:{}), from block {}",
                    settings.network.preset,
                    settings.network.method,
                    settings.network.genesis_height
                ),
            );
            let http = http_client(&settings, None, true)?;
            let next = data(&mut report, &settings);
            let sources = sources(&settings)?;
            let mut isolated = Vec::new();
            if let Some(own) = &settings.peers {
                peers::check(&mut report, &settings.network, own, next).await?;
            } else if settings.has_bitcoin_source {
                let ledger = ledger(&settings, &http);
                core::check(&mut report, &settings, &ledger, next).await;
                isolated.extend(isolated_ledger(&*ledger, settings.network.preset).await);
            }
            if !(sources.all().is_empty() && settings.follow.has_nodes()) {
                files(&mut report, &sources).await;
            }
            follow::check(&mut report, &settings, &sources, next).await?;
            isolated.extend(isolated_daemons(&sources).await);
            if settings.writer.is_some()
                && let Some(kubo) = sources.all().first().and_then(|source| source.daemon())
                && matches!(kubo.peers().await, Ok(Some(0)))
            {
                isolated.push(sidelight_writer::NO_PEERS.to_owned());
            }
            for warning in isolated {
                report.warn("peers", warning);
            }
            extras(&mut report, &settings).await;
            machine(&mut report, &settings);
        }
    }
    line(&match (report.faults, report.warnings) {
        (0, 0) => "No faults.".to_owned(),
        (0, warnings) => format!(
            "Nothing stops the node, but see the {}.",
            count(warnings.into(), "warning")
        ),
        (faults, _) => format!("{} to fix.", count(faults.into(), "fault")),
    })?;
    Ok(if report.faults == 0 {
        ExitCode::SUCCESS
    } else {
        ExitCode::FAILURE
    })
}

/// Returns the next block that the scan needs.
fn data(report: &mut Report, settings: &Settings) -> Height {
    let (path, genesis) = (&settings.data_dir, settings.network.genesis_height);
    let opened = Folder::network_of(path)
        .and_then(|stored| Folder::require_same(path, &stored, &settings.network))
        .and_then(|()| Index::open_strictly(path));
    match opened.and_then(|index| inspect(report, &index, path)) {
        Ok(Some(tip)) => return tip.plus(1),
        Ok(None) => {}
        Err(StoreError::Absent(_)) => report.ok("data", format!("{} is new", path.display())),
        Err(StoreError::Damaged(damage)) => report.fault(
            "data",
            format!("the store is damaged: {damage}"),
            "stop the node and run `sidelight reindex`, which changes nothing if anything would be lost",
        ),
        Err(error @ StoreError::NoLabel(_)) => report.error("data", error, ""),
        Err(error) => report.fault("data", error, "set data_dir to a folder of this network, or to a new one"),
    }
    genesis
}

/// Reads the whole store. Returns its last block.
fn inspect(report: &mut Report, index: &Index, path: &Path) -> Result<Option<Height>, StoreError> {
    index.view().check()?;
    let tip = index.totals().tip.map(|tip| tip.height);
    report.ok(
        "data",
        format!(
            "{} is {}",
            path.display(),
            tip.map_or("new".into(), |tip| format!("at block {tip}"))
        ),
    );
    match index.status().stale {
        None => report.ok("answers", "the running node is current"),
        Some(stale) if stale.reason == StaleReason::NodesDisagree => {}
        Some(stale) if stale.reason == StaleReason::NodeStopped => {
            report.note("answers", format!("stale: {stale}"))
        }
        Some(stale)
            if matches!(
                stale.reason,
                StaleReason::FirstSync | StaleReason::CatchingUp
            ) =>
        {
            report.fault(
                "answers",
                format!("stale: {stale}"),
                "wait until `sidelight status` says that they are current",
            )
        }
        Some(stale) => report.fault(
            "answers",
            format!("stale: {stale}"),
            "remove that cause, and the node goes on by itself",
        ),
    }
    match index.view().failing_tries()? {
        Some(failing) if failing.lacking == failing.tried => report.error("batches", failing, ""),
        Some(failing) => report.warn("batches", failing.to_string()),
        None => {}
    }
    follow::trust(report, &index.view().trust()?);
    if let Some(warning) = index.view().missing_parent_warning()? {
        report.warn("parents", warning);
    }
    Ok(tip)
}

async fn files(report: &mut Report, sources: &Sources) {
    if sources.all().is_empty() {
        report.fault(
            "files",
            "there is no source of files",
            "set ipfs.api to an IPFS daemon, or ipfs.gateways to a gateway or another sidelight",
        );
    }
    for source in sources.all().iter() {
        let name = source.endpoint();
        if let Some(kubo) = source.daemon() {
            match kubo.version().await {
                Ok(version) => report.ok("IPFS daemon", format!("{name} is version {version}")),
                Err(error) => report.fault(
                    "IPFS daemon",
                    error,
                    "run `ipfs daemon`, and set ipfs.api to its API address (port 5001), not its gateway",
                ),
            }
            continue;
        }
        match source.probe().await {
            Ok(()) => report.ok("gateway", format!("{name} answers")),
            Err(Failure::Lacks) => report.warn(
                "gateway",
                format!("{name} lacks even the empty file, so it may be no gateway at all"),
            ),
            Err(failure) => report.fault(
                "gateway",
                format!("{name} {failure}"),
                "correct it in ipfs.gateways, or remove it; it must serve /ipfs/CID?format=raw",
            ),
        }
    }
}

async fn extras(report: &mut Report, settings: &Settings) {
    if let Some(nats) = &settings.nats {
        match sidelight_feed::nats::check(nats).await {
            Ok(()) => report.ok("NATS", "JetStream answers"),
            Err(error) => report.fault(
                "NATS",
                error,
                "start nats-server with JetStream on, and check nats.url and the credentials",
            ),
        }
    }
    if let Some(writer) = &settings.writer {
        match (
            sidelight_writer::read_key(&writer.key_file, settings.network.preset),
            token(settings),
        ) {
            (Ok(key), Ok(_)) => report.ok("writer", format!("its address is {}", key.address())),
            (Err(error), _) => report.error(
                "writer",
                error,
                "set writer.key_file to a key of this network",
            ),
            (_, Err(error)) => report.error(
                "writer",
                error,
                "set writer.token_file to a file that holds one token",
            ),
        }
    }
}

fn machine(report: &mut Report, settings: &Settings) {
    let nearest = settings
        .data_dir
        .ancestors()
        .find(|folder| folder.exists())
        .unwrap_or(Path::new("."));
    let needed: u64 = if settings.network.preset == Preset::Regtest {
        100 << 20
    } else {
        1 << 30
    };
    let free = rustix::fs::statvfs(nearest)
        .map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
        .map_err(std::io::Error::from);
    match free.and_then(|free| tempfile::tempfile_in(nearest).map(|_| free)) {
        Err(error) => report.fault(
            "disk",
            format!("cannot write in {}: {error}", nearest.display()),
            "set data_dir to a folder that this user may write to",
        ),
        Ok(free) if free < needed => report.fault(
            "disk",
            format!("only {} is free", HumanBytes(free)),
            &format!("free at least {}, or move data_dir", HumanBytes(needed)),
        ),
        Ok(free) => report.ok("disk", format!("{} is free", HumanBytes(free))),
    }
    match getrlimit(Resource::Nofile)
        .current
        .filter(|limit| *limit < OPEN_FILES)
    {
        None => report.ok("open files", format!("the limit is at least {OPEN_FILES}")),
        Some(limit) => report.fault(
            "open files",
            format!("the limit is {limit}"),
            &format!(
                "raise it to {OPEN_FILES} or more: LimitNOFILE in the systemd unit, or `ulimit -n`"
            ),
        ),
    }
}
