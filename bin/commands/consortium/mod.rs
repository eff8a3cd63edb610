//! `consortium`, and `resolve` for did:trustbloc.

mod resolve;
mod sign;
mod verify;

use std::path::PathBuf;

use anyhow::Result;
use sidelight::internal::Settings;
use sidelight_consortium::{Algorithm, Domain, Identity};
use sidelight_index::Folder;
use sidelight_protocol::Network;

use crate::terminal::say;
pub use resolve::resolve;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a consortium's members, and whether each endorses its list
    Verify(verify::Args),
    /// Make a member's signing key, and a DID that has it
    Key {
        /// Where to write the key. The DID's own keys go to FILE.recovery
        file: PathBuf,
        /// EdDSA, ES256 or ES256K
        #[arg(long, value_name = "NAME", default_value = "EdDSA")]
        algorithm: Algorithm,
    },
    /// Make and co-sign the files of a consortium and its members
    #[command(subcommand)]
    Sign(sign::Command),
}

pub async fn run(command: Command, settings: &Settings) -> Result<()> {
    match command {
        Command::Verify(args) => verify::run(args, settings).await,
        Command::Sign(command) => sign::run(command, settings),
        Command::Key { file, algorithm } => {
            let identity = Identity::create(&file, algorithm, &network(settings))?;
            let recovery = Identity::recovery_path(&file);
            say!("{}", identity.did());
            say!("wrote {}, which signs", file.display());
            say!(
                "wrote {}, which controls the DID; keep it offline",
                recovery.display()
            );
            Ok(())
        }
    }
}

/// The network that the settings give, or else the data folder's if there is one.
fn network(settings: &Settings) -> Network {
    match Folder::network_of(&settings.data_dir) {
        Ok(stored) if !settings.network_is_given => stored,
        _ => settings.network.clone(),
    }
}

fn discovery(
    domain: Domain,
    genesis_file: Option<PathBuf>,
    settings: &Settings,
) -> sidelight_consortium::Settings {
    let is_followed = settings.follow.consortium.as_ref() == Some(&domain);
    let configured = settings.follow.genesis_file.clone().filter(|_| is_followed);
    sidelight_consortium::Settings {
        domain,
        genesis_file: genesis_file.or(configured),
        cache_dir: settings.data_dir.clone(),
        network: network(settings),
        proxy: settings.proxy.clone(),
    }
}
