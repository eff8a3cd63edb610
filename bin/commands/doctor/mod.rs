//! `doctor`: tries everything that a node depends on, and says how to mend what fails.

mod core;
mod data;
mod follow;
mod machine;
mod peers;
mod report;

use std::process::ExitCode;

use anyhow::Result;
use sidelight::internal::{Found, SYSTEM_CONFIG, Settings, http_client, ledger, sources, token};
use sidelight_cas::{Failure, Sources};
use sidelight_observer::{isolated_daemons, isolated_ledger};

use self::report::Report;
use crate::terminal::{count, line};

/// `user` is whom the command has become, if root started it.
pub async fn run(configured: Result<(Settings, Found)>, user: Option<String>) -> Result<ExitCode> {
    let mut report = Report::default();
    match configured {
        Err(error) => report.fault(
            "config",
            format!("{error:#}"),
            "correct that setting; docs/configuration.md lists them all",
        ),
        Ok((settings, found)) => {
            config(&mut report, &settings, &found, user);
            check_all(&mut report, &settings).await?;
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

fn config(report: &mut Report, settings: &Settings, found: &Found, user: Option<String>) {
    let network = &settings.network;
    let file = found
        .file
        .as_ref()
        .map(|file| format!(", by {}", file.display()));
    report.ok(
        "config",
        format!(
            "{} (did:{}), from block {}{}",
            network.preset,
            network.method,
            network.genesis_height,
            file.unwrap_or_default()
        ),
    );
    if let Some(why) = &found.passed_over {
        let finding = format!("{SYSTEM_CONFIG} is not used: {why}");
        match found.is_system_config_denied {
            true => report.warn("config", finding),
            false => report.note("config", finding),
        }
    }
    found
        .warnings
        .iter()
        .for_each(|warning| report.warn("config", warning));
    let Some(user) = user else { return };
    report.ok("user", format!("all is tried as {user}, who runs the node"));
    if found.file.as_deref() == Some(SYSTEM_CONFIG.as_ref())
        && let Err(error) = std::fs::File::open(SYSTEM_CONFIG)
    {
        let fix = format!("sudo chgrp {user} {SYSTEM_CONFIG}, and chmod 640 it");
        report.fault(
            "config",
            format!("{user} cannot read {SYSTEM_CONFIG}: {error}"),
            &fix,
        );
    }
}

async fn check_all(report: &mut Report, settings: &Settings) -> Result<()> {
    let standing = data::check(report, settings);
    let next = standing
        .tip
        .map_or(settings.network.genesis_height, |tip| tip.plus(1));
    let sources = sources(settings)?;
    let mut isolated = Vec::new();
    if let Some(own) = &settings.peers {
        peers::check(report, &settings.network, own, next).await?;
    } else if settings.has_bitcoin_source {
        let ledger = ledger(settings, &http_client(settings, None, true)?);
        core::check(report, settings, &ledger, &standing, next).await;
        isolated.extend(isolated_ledger(&*ledger, settings.network.preset).await);
    }
    if !(sources.all().is_empty() && settings.follow.has_nodes()) {
        files(report, &sources).await;
    }
    follow::check(report, settings, &sources, next).await?;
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
    extras(report, settings).await;
    machine::addresses(report, settings, standing.id.as_deref()).await;
    machine::resources(report, settings);
    Ok(())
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
        if let Some(warning) = sidelight_writer::key_exposure(&writer.key_file) {
            report.warn("writer", warning);
        }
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
