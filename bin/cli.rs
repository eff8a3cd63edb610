//! The command line's grammar, and the settings that it gives.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, CommandFactory, Parser, Subcommand};
use sidelight::Config;
use sidelight::internal::Settings;

use crate::commands::{
    archive, config, consortium, demo, did, doctor, explain, export, files, manual, nats, proof,
    rebuild, resolve, run, serve, status, tail, writer,
};
use crate::terminal;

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
    /// A TOML file of settings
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
    /// Check the settings, the Bitcoin node, the file sources and the machine
    Doctor,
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
    /// Convert ION's settings
    #[command(subcommand)]
    Config(config::Command),
    /// Print a shell's completions
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    Man { folder: PathBuf },
}

impl Sources {
    fn config(&self) -> Result<Config> {
        let mut config = self
            .config
            .as_ref()
            .map(Config::load)
            .transpose()?
            .unwrap_or_default();
        config.read_environment()?;
        for assignment in &self.set {
            let (key, value) = assignment
                .split_once('=')
                .context("--set takes KEY=VALUE")?;
            config.set(key.trim(), value).context("--set")?;
        }
        let from = (!self.from.is_empty()).then(|| self.from.join(","));
        for (flag, key, value) in [
            ("--from", "follow.nodes", &from),
            ("--data-dir", "data_dir", &self.data_dir),
            ("--listen", "listen", &self.listen),
            ("--network", "network.preset", &self.network),
        ] {
            value
                .iter()
                .try_for_each(|value| config.set(key, value).map(drop))
                .context(flag)?;
        }
        Ok(config)
    }
}

impl Cli {
    pub async fn run(self) -> Result<ExitCode> {
        // These work whatever is wrong with the settings.
        let command = match self.command {
            Command::Doctor => return doctor::run(self.sources.config()).await,
            Command::Config(command) => return config::run(command).map(|()| ExitCode::SUCCESS),
            Command::Completions { shell } => {
                return manual::completions(Cli::command(), shell).map(|()| ExitCode::SUCCESS);
            }
            Command::Man { folder } => {
                return manual::pages(Cli::command(), &folder).map(|()| ExitCode::SUCCESS);
            }
            other => other,
        };
        let mut config = self.sources.config()?;
        if let Command::Serve(args) = &command {
            args.configure(&mut config)?;
        }
        let settings = &Settings::of(&config)?;
        // The demo tells its own story, and a line for every block would drown it.
        terminal::start_log(if matches!(command, Command::Demo(_)) {
            tracing::Level::WARN
        } else {
            settings.log
        });
        match command {
            Command::Run => run::run(config, settings).await,
            Command::Sync => run::sync(config).await,
            Command::Demo(args) => demo::run(args, settings.listen).await,
            Command::Resolve(args) => resolve::run(args, settings).await,
            Command::Did(command) => did::run(command, settings).await,
            Command::Explain(args) => explain::run(args, settings).await,
            Command::Status(args) => status::run(args, settings),
            Command::Tail(args) => tail::run(args, settings),
            Command::Export(args) => export::run(args, settings),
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
        .map(|()| ExitCode::SUCCESS)
    }
}
