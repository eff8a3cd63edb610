//! `consortium sign`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use sidelight::internal::Settings;
use sidelight_consortium::{Domain, Draft, Entry, Identity, List, Site};

use crate::terminal::say;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a member's file, its did-configuration, and its entry for a list
    Member(MemberArgs),
    /// Draft a consortium's list of members, or the next one, and sign it
    List(ListArgs),
    /// Add your signature to a list
    Add {
        /// The list, which is rewritten
        file: PathBuf,
        /// Your signing key
        #[arg(long, value_name = "FILE")]
        key: PathBuf,
    },
    /// Put a list that has enough signatures in place, and keep the one before in history/
    Publish {
        /// The list
        file: PathBuf,
        /// The folder that the consortium's domain serves
        #[arg(long, value_name = "DIR")]
        site: PathBuf,
    },
}

#[derive(clap::Args)]
pub struct MemberArgs {
    /// The member's domain
    domain: Domain,
    /// The base URL of one of the member's nodes; repeat it for more
    #[arg(long, value_name = "URL", required = true)]
    endpoint: Vec<String>,
    /// The member's signing key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// The folder that the member's domain serves
    #[arg(long, value_name = "DIR")]
    site: PathBuf,
    /// How long clients may keep the file
    #[arg(long, value_name = "DURATION", default_value = "1day")]
    #[arg(value_parser = humantime::parse_duration)]
    max_age: Duration,
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// The consortium's domain
    domain: Domain,
    /// A member's entry, as `sign member` wrote it; repeat it for each
    #[arg(long, value_name = "FILE", required = true)]
    member: Vec<PathBuf>,
    /// How many members a client must hear from [default: more than half]
    #[arg(long, value_name = "N")]
    num_queries: Option<usize>,
    /// How long clients may keep the list
    #[arg(long, value_name = "DURATION", default_value = "1day")]
    #[arg(value_parser = humantime::parse_duration)]
    max_age: Duration,
    /// The published list that this one replaces
    #[arg(long, value_name = "FILE")]
    previous: Option<PathBuf>,
    /// Your signing key
    #[arg(long, value_name = "FILE")]
    key: PathBuf,
    /// Where to write the draft
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

pub fn run(command: Command, settings: &Settings) -> Result<()> {
    match command {
        Command::Member(args) => {
            let (site, identity) = (Site(args.site), Identity::load(&args.key)?);
            for path in site.add_member(&args.domain, &identity, &args.endpoint, args.max_age)? {
                say!("wrote {}", path.display());
            }
        }
        Command::List(args) => draft(args, settings)?,
        Command::Add { file, key } => {
            let list = List::load(&file)?.signed(&Identity::load(&key)?)?;
            list.save(&file)?;
            describe(&list)?;
        }
        Command::Publish { file, site } => {
            let path = Site(site).publish(&List::load(&file)?)?;
            say!("wrote {}", path.display());
        }
    }
    Ok(())
}

fn draft(args: ListArgs, settings: &Settings) -> Result<()> {
    ensure!(
        !args.out.exists(),
        "{} exists; remove it, or choose another --out",
        args.out.display()
    );
    let members = args.member.iter().map(|path| Entry::load(path));
    let draft = Draft {
        domain: args.domain,
        members: members.collect::<Result<_, _>>()?,
        needed: args.num_queries.unwrap_or(args.member.len() / 2 + 1),
        max_age: args.max_age,
        network: &super::network(settings),
        previous: args.previous.as_deref().map(List::load).transpose()?,
    };
    let list = draft.to_list()?.signed(&Identity::load(&args.key)?)?;
    list.save(&args.out)?;
    describe(&list)
}

/// Shows a signer what the list says, since its payload is not readable as it stands.
fn describe(list: &List) -> Result<()> {
    let (domain, members) = (list.domain(), list.members());
    say!("{domain}: {} of {} needed", list.needed(), members.len());
    say!("  list      {}", list.fingerprint());
    if let Some(hash) = list.previous() {
        say!("  previous  {hash}");
    }
    for member in members {
        let state = match list.check_signature(member) {
            Ok(()) => "signed",
            Err(_) => "unsigned",
        };
        match member.key() {
            Ok(key) => say!("  {state:<9} {} with {}", member.domain, key.jwk()),
            Err(fault) => say!("  {state:<9} {}: {fault}", member.domain),
        }
    }
    Ok(())
}
