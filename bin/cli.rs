//! The command line's grammar, and the settings that it gives.

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, bail};
use clap::{Args, CommandFactory, Parser, Subcommand};
use sidelight::Config;
use sidelight::internal::{self, Found, LogFormat, SYSTEM_CONFIG, Settings, find_config};

use crate::commands::{
    archive, compare, config, consortium, demo, did, doctor, explain, export, files, manual, nats,
    proof, rebuild, resolve, run, serve, status, tail, writer,
};
use crate::log;
use crate::user::{Rights, become_owner};

/// A light, fast node for ION (did:ion) and other Sidetree networks on Bitcoin
#[derive(Parser)]
#[command(name = "sidelight", version, max_term_width = 100)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    sources: Sources,
}

#[derive(Args)]
#[command(next_help_heading = "Settings (the file, then SIDELIGHT_* variables, then these flags)")]
struct Sources {
    /// A TOML file of settings [default: ~/.config/sidelight/sidelight.toml, or the one in
    /// /etc/sidelight]
    #[arg(
        long,
        short,
        global = true,
        value_name = "FILE",
        env = "SIDELIGHT_CONFIG",
        hide_env_values = true
    )]
    config: Option<PathBuf>,
    /// Where the index is kept
    #[arg(long, global = true, value_name = "DIR")]
    data_dir: Option<String>,
    /// Where to serve HTTP [default: 127.0.0.1:3000]
    #[arg(long, global = true, value_name = "ADDR")]
    listen: Option<String>,
    /// mainnet, testnet3, testnet4 or regtest
    #[arg(long, global = true, value_name = "PRESET")]
    network: Option<String>,
    /// Other sidelight nodes to follow, separated by commas; they stand in for Bitcoin and IPFS
    #[arg(long, global = true, value_name = "URLS")]
    from: Vec<String>,
    /// Any setting by its dotted name, such as bitcoin.url=http://10.0.0.2:8332
    #[arg(long, global = true, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

#[derive(Subcommand)]
enum Command {
    /// Follow the network and serve HTTP
    Run,
    /// Catch up with the network, then exit
    Sync,
    /// Try it out on a simulated network, with nothing else installed
    Demo(demo::Args),
    /// Print a DID's document
    Resolve(resolve::Args),
    /// Create, update, recover or deactivate your own DIDs
    #[command(subcommand)]
    Did(did::Command),
    /// Say what became of a DID's operations, or of a transaction, and why
    Explain(explain::Args),
    /// Say how far the index has come
    Status(status::Args),
    /// Print the feed of events as JSON Lines
    Tail(tail::Args),
    /// Write the index as tables for analysis
    Export(export::Args),
    /// Check the settings, the source of blocks, the file sources and the machine
    Doctor,
    /// Check this node's answers against those of a running ION node
    Compare(compare::Args),
    /// Write or restore an archive, from which a node starts with no scan
    #[command(subcommand)]
    Archive(archive::Command),
    /// List the batch files that are missing, supply them, or remove unused ones
    #[command(subcommand)]
    Files(files::Command),
    /// Check a consortium, whose members sign a list of nodes to follow, or sign its files
    #[command(subcommand)]
    Consortium(consortium::Command),
    /// Check a DID's proof against block headers, offline
    VerifyProof(proof::Args),
    /// Recompute the index from its anchors and files, and report any difference
    Verify,
    /// Rebuild the index from its anchors and files, with no network
    Reindex(rebuild::Args),
    /// Manage the batch writer's key and value-time lock
    #[command(subcommand)]
    Writer(writer::Command),
    /// Resolve from NATS, with no disk, ledger or IPFS
    Serve(serve::Args),
    /// Hand the NATS buckets or stream to this node
    #[command(subcommand)]
    Nats(nats::Command),
    /// Show the settings in force, or convert ION's
    #[command(subcommand)]
    Config(config::Command),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}

impl Sources {
    fn find(&self, command: &Command) -> Result<Found> {
        let mut flags = Vec::new();
        for assignment in &self.set {
            let (key, value) = assignment
                .split_once('=')
                .context("--set takes KEY=VALUE")?;
            flags.push(("--set", key.trim().to_owned(), value.to_owned()));
        }
        let from = (!self.from.is_empty()).then(|| self.from.join(","));
        let nats = match command {
            Command::Serve(args) => args.nats.clone(),
            _ => None,
        };
        for (flag, key, value) in [
            ("--from", "follow.nodes", &from),
            ("--data-dir", "data_dir", &self.data_dir),
            ("--listen", "listen", &self.listen),
            ("--network", "network.preset", &self.network),
            ("--nats", "nats.url", &nats),
        ] {
            flags.extend(value.clone().map(|value| (flag, key.to_owned(), value)));
        }
        Ok(find_config(&internal::Sources {
            file: self.config.clone(),
            flags,
            may_use_system_config: !matches!(
                command,
                Command::Demo(_) | Command::VerifyProof(_) | Command::Serve(_)
            ),
        })?)
    }
}

impl Command {
    /// Whether it can do its work where there is no index yet.
    fn can_start_afresh(&self) -> bool {
        use Command::*;
        match self {
            Archive(command) => matches!(command, archive::Command::Restore { .. }),
            Resolve(args) => args.is_for_a_consortium(),
            other => matches!(other, Run | Sync | Writer(_) | Did(_) | Consortium(_)),
        }
    }

    /// What it keeps of root's rights, if it may make files in the data folder.
    fn rights(&self) -> Option<Rights> {
        use Command::*;
        match self {
            Doctor => Some(Rights::OfTheNode),
            Archive(archive::Command::Restore { .. })
            | Consortium(consortium::Command::Verify(_))
            | Run
            | Sync
            | Resolve(_)
            | Files(_)
            | Verify
            | Reindex(_)
            | Writer(_)
            | Nats(_) => Some(Rights::OfRoot),
            _ => None,
        }
    }
}

/// Settles whom the command runs as, and returns that user's name if it has changed.
fn choose_user(command: &Command, found: &Found, settings: &Settings) -> Result<Option<String>> {
    let is_service = found.file.as_deref() == Some(Path::new(SYSTEM_CONFIG));
    match command.rights() {
        Some(rights) => become_owner(&settings.data_dir, is_service, rights),
        None => Ok(None),
    }
}

fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .enable_all()
        .build()?;
    let outcome = runtime.block_on(work);
    runtime.shutdown_timeout(std::time::Duration::from_secs(5));
    outcome
}

impl Cli {
    pub fn run(self) -> Result<ExitCode> {
        let found = self.sources.find(&self.command);
        let configured = found.and_then(|found| Ok((Settings::of(&found.config)?, found)));
        match self.command {
            // These work whatever is wrong with the settings.
            Command::Doctor => {
                let user = match &configured {
                    Ok((settings, found)) => choose_user(&self.command, found, settings)?,
                    Err(_) => None,
                };
                log::start(tracing::Level::WARN, LogFormat::Text);
                return block_on(doctor::run(configured, user));
            }
            Command::Config(command) => config::run(command, configured),
            Command::Completions { shell } => manual::completions(Cli::command(), shell),
            Command::Man { folder } => manual::pages(Cli::command(), &folder),
            command => {
                let (settings, found) = configured?;
                prepare(&command, &found, &settings)?;
                block_on(dispatch(command, found.config, &settings))
            }
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

fn prepare(command: &Command, found: &Found, settings: &Settings) -> Result<()> {
    // The demo tells its own story, and a line for every block would drown it.
    let level = match command {
        Command::Demo(_) => tracing::Level::WARN,
        _ => settings.log,
    };
    log::start(level, settings.log_format);
    found
        .warnings
        .iter()
        .for_each(|warning| log::warning(warning));
    if let Some(why) = found
        .passed_over
        .as_ref()
        .filter(|_| found.is_system_config_denied)
    {
        if !command.can_start_afresh() {
            bail!("{SYSTEM_CONFIG} has this machine's settings, and {why}");
        }
        // These are mostly run by people who are not the machine's operator.
        if !matches!(command, Command::Did(_) | Command::Consortium(_)) {
            log::warning(&format!("{SYSTEM_CONFIG} is not used: {why}"));
        }
    }
    choose_user(command, found, settings).map(drop)
}

async fn dispatch(command: Command, config: Config, settings: &Settings) -> Result<()> {
    match command {
        Command::Run => run::run(config, settings).await,
        Command::Sync => run::sync(config).await,
        Command::Demo(args) => demo::run(args, settings.listen).await,
        Command::Resolve(args) => resolve::run(args, settings).await,
        Command::Did(command) => did::run(command, settings).await,
        Command::Explain(args) => explain::run(args, settings).await,
        Command::Status(args) => status::run(args, settings).await,
        Command::Tail(args) => tail::run(args, settings),
        Command::Export(args) => export::run(args, settings),
        Command::Compare(args) => compare::run(args, settings).await,
        Command::Archive(command) => archive::run(command, settings).await,
        Command::Files(command) => files::run(command, settings),
        Command::Consortium(command) => consortium::run(command, settings).await,
        Command::VerifyProof(args) => proof::run(args, settings),
        Command::Verify => rebuild::verify(settings),
        Command::Reindex(args) => rebuild::reindex(args, settings),
        Command::Writer(command) => writer::run(command, settings).await,
        Command::Serve(args) => serve::run(args, settings).await,
        Command::Nats(command) => nats::run(command, settings).await,
        Command::Doctor
        | Command::Config(_)
        | Command::Completions { .. }
        | Command::Man { .. } => Ok(()),
    }
}
