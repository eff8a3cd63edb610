//! `did`.

mod args;
mod send;
mod show;

use std::io::{self, Write};

use anyhow::Result;
use serde_json::json;
use sidelight::internal::Settings;
use sidelight_owner::{Changes, Operation};
use sidelight_protocol::{Kind, typed};

use self::args::{Additions, Common, Sending};
use crate::terminal::{confirm, plain, say};

const PURPOSES: &str = "PURPOSES is none, or some of authentication, assertionMethod, \
    keyAgreement, capabilityInvocation and capabilityDelegation, separated by commas. The default \
    is the first two.";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a DID, and print its short and long form
    #[command(after_help = PURPOSES)]
    Create {
        #[command(flatten)]
        additions: Additions,
        /// Declare a type of up to four characters, such as 0001
        #[arg(long = "type", value_name = "TYPE")]
        did_type: Option<String>,
        /// Send nothing: the long form works as it is, and `did publish` sends it later
        #[arg(long, conflicts_with_all = ["wait", "dry_run"])]
        offline: bool,
        #[command(flatten)]
        sending: Sending,
        #[command(flatten)]
        common: Common,
    },
    /// Send the create of a DID that was made offline, or whose request was lost
    Publish {
        /// A DID of the key folder, or any long form
        did: String,
        #[command(flatten)]
        sending: Sending,
        #[command(flatten)]
        common: Common,
    },
    /// Add, replace or remove keys and services
    #[command(after_help = PURPOSES)]
    Update {
        /// A DID in short or long form
        did: String,
        #[command(flatten)]
        additions: Additions,
        /// Remove a service
        #[arg(long, value_name = "ID", value_parser = args::id)]
        remove_service: Vec<String>,
        /// Remove a key
        #[arg(long, value_name = "ID", value_parser = args::id)]
        remove_key: Vec<String>,
        #[command(flatten)]
        sending: Sending,
        #[command(flatten)]
        common: Common,
    },
    /// Replace the whole document and the update key, with the recovery key
    #[command(after_help = PURPOSES)]
    Recover {
        /// A DID in short or long form
        did: String,
        #[command(flatten)]
        additions: Additions,
        #[command(flatten)]
        sending: Sending,
        #[command(flatten)]
        common: Common,
    },
    /// End a DID for good, with the recovery key
    Deactivate {
        /// A DID in short or long form
        did: String,
        /// Do not ask first, even on a terminal
        #[arg(long, short)]
        yes: bool,
        #[command(flatten)]
        sending: Sending,
        #[command(flatten)]
        common: Common,
    },
    /// Say where each DID of the key folder stands
    List {
        #[command(flatten)]
        common: Common,
    },
    /// Say where a DID stands, and which of its keys are at hand
    Show {
        /// A DID in short or long form
        did: String,
        #[command(flatten)]
        common: Common,
    },
}

/// Writes to standard error, which leaves standard output to scripts.
fn note(text: &str) {
    _ = writeln!(io::stderr(), "{}", plain(text));
}

/// With `--json`, a failure prints one object too.
fn or_report<T>(outcome: Result<T>, did: Option<&str>, common: &Common) -> Result<T> {
    if let (Err(error), true) = (&outcome, common.json) {
        let did = did.map(typed::pasted);
        say!("{}", json!({"did": did, "error": format!("{error:#}")}));
    }
    outcome
}

async fn create(
    changes: Result<Changes>,
    is_offline: bool,
    common: &Common,
    settings: &Settings,
) -> Result<Operation> {
    let mut owner = common.owner(settings)?;
    if is_offline {
        owner.set_method(&settings.network.method)?;
    }
    Ok(owner.create(&changes?).await?)
}

async fn change(
    kind: Kind,
    did: &str,
    changes: Result<Changes>,
    (sending, common): (&Sending, &Common),
    settings: &Settings,
) -> Result<Operation> {
    let mut owner = common.owner(settings)?;
    owner.is_rehearsing = sending.dry_run;
    Ok(owner.change(kind, did, &changes?).await?)
}

pub async fn run(command: Command, settings: &Settings) -> Result<()> {
    let (kind, did, changes, sending, common) = match command {
        Command::List { common } => {
            return or_report(show::list(&common, settings).await, None, &common);
        }
        Command::Show { did, common } => {
            return or_report(
                show::one(&did, &common, settings).await,
                Some(&did),
                &common,
            );
        }
        Command::Create {
            additions,
            did_type,
            offline,
            sending,
            common,
        } => {
            let changes = (additions.changes()).map(|changes| Changes {
                did_type,
                ..changes
            });
            let made = create(changes, offline || sending.dry_run, &common, settings).await;
            let operation = or_report(made, None, &common)?;
            return match offline {
                true => send::keep(&operation, common.json),
                false => send::run(operation, &sending, common.json).await,
            };
        }
        Command::Publish {
            did,
            sending,
            common,
        } => {
            let found = (common.owner(settings)).and_then(|owner| Ok(owner.publish(&did)?));
            let operation = or_report(found, Some(&did), &common)?;
            return send::run(operation, &sending, common.json).await;
        }
        Command::Update {
            did,
            additions,
            remove_service,
            remove_key,
            sending,
            common,
        } => {
            let changes = additions.changes().map(|changes| Changes {
                removed_keys: remove_key,
                removed_services: remove_service,
                ..changes
            });
            (Kind::Update, did, changes, sending, common)
        }
        Command::Recover {
            did,
            additions,
            sending,
            common,
        } => (Kind::Recover, did, additions.changes(), sending, common),
        Command::Deactivate {
            did,
            yes,
            sending,
            common,
        } => {
            let agreed = match yes || sending.dry_run {
                true => Ok(()),
                false => confirm(&format!("Deactivate {did}? That can never be undone.")),
            };
            let changes = agreed.map(|()| Changes::default());
            (Kind::Deactivate, did, changes, sending, common)
        }
    };
    let made = change(kind, &did, changes, (&sending, &common), settings).await;
    send::run(or_report(made, Some(&did), &common)?, &sending, common.json).await
}
