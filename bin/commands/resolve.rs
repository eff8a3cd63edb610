//! `resolve`.

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use sidelight::internal::{Settings, open_beside};
use sidelight_consortium::TrustblocDid;
use sidelight_protocol::{Did, Purpose, typed};
use sidelight_resolver::{
    Content, Error, Media, Options, Query, Resolved, check_staleness, ion_error, ion_result,
    look_up, time,
};

use super::consortium;
use crate::terminal::{say, warn_if_stale};

#[derive(clap::Args)]
pub struct Args {
    /// A DID in short or long form, a DID URL, or did:trustbloc:DOMAIN:SUFFIX
    did: String,
    /// The state with this version
    #[arg(long, value_name = "NUMBER", conflicts_with = "version_time")]
    version_id: Option<String>,
    /// The state at this time, such as 2024-05-10T17:00:00Z
    #[arg(long, value_name = "TIME")]
    version_time: Option<String>,
    /// For did:trustbloc, a list from which the consortium's current one must descend
    #[arg(long, value_name = "FILE")]
    genesis_file: Option<PathBuf>,
    /// Print what GET /identifiers answers
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn is_for_a_consortium(&self) -> bool {
        typed::pasted(&self.did).starts_with(TrustblocDid::PREFIX)
    }
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let did = typed::pasted(&args.did);
    if args.is_for_a_consortium() {
        ensure!(
            args.version_id.is_none() && args.version_time.is_none(),
            "a consortium is asked only for a DID's current state"
        );
        return consortium::resolve(did, args.genesis_file, args.json, settings).await;
    }
    ensure!(
        args.genesis_file.is_none(),
        "--genesis-file is only for did:trustbloc"
    );
    from_index(args, settings)
}

fn from_index(args: Args, settings: &Settings) -> Result<()> {
    let (index, text) = (open_beside(settings)?, typed::pasted(&args.did));
    let mut stale = index.status().stale;
    let mut resolve = || {
        let mut options = Options::default();
        for (name, value) in [
            ("versionId", &args.version_id),
            ("versionTime", &args.version_time),
        ] {
            value
                .iter()
                .try_for_each(|value| options.set(name, typed::pasted(value)))?;
        }
        // A plain DID is refused in ION's words.
        if !text.contains(['?', '#', '/']) {
            Did::parse(text, &index.network().method)?;
        }
        let query = Query::parse(text, options, &index.network().method)?;
        let (lookup, freshness) = look_up(&index, query.suffix(), query.when())?;
        stale = freshness.stale;
        check_staleness(stale.as_ref(), settings.max_staleness)?;
        let resolved = query.resolve(lookup)?;
        let part = (query.selects() && !resolved.state.is_deactivated())
            .then(|| query.dereference(&resolved, Media::Did));
        Ok::<_, Error>((part.transpose()?, resolved))
    };
    let outcome = resolve();
    let stale = stale.as_ref();
    warn_if_stale(stale);
    match outcome {
        Ok((Some(Content::Json(part)), _)) => say!("{part}"),
        Ok((_, resolved)) if args.json => say!("{}", ion_result(&resolved, stale).body),
        Ok((_, resolved)) => describe(&resolved)?,
        Err(error) => {
            if args.json {
                say!("{}", ion_error(&error, stale).body);
            }
            bail!(error);
        }
    }
    Ok(())
}

pub fn describe(resolved: &Resolved<'_>) -> Result<()> {
    let state = &resolved.state;
    say!("{}", resolved.did.short_form);
    match (resolved.is_published(), state.is_deactivated()) {
        (false, _) => say!("  status    not published; this is what its long form holds"),
        (_, true) => say!("  status    deactivated"),
        (_, false) => say!("  status    active"),
    }
    if resolved.is_published() {
        say!(
            "  created   {} in block {}",
            time::format(state.created.time),
            state.created.number.height()
        );
        say!(
            "  version   {} of {}",
            state.version(),
            time::format(state.updated.time)
        );
    }
    if let Some(next) = resolved.next {
        say!(
            "  followed  by {} of {}",
            next.number,
            time::format(next.time)
        );
    }
    if let Some(did_type) = &state.did_type {
        say!("  type      {did_type}");
    }
    for key in &state.document.keys {
        let purposes: Vec<_> = key.purposes.iter().copied().map(Purpose::name).collect();
        say!(
            "  key       #{} {} for {}",
            key.id,
            key.kind,
            if purposes.is_empty() {
                "no purpose".into()
            } else {
                purposes.join(", ")
            }
        );
        say!("            {}", key.jwk);
    }
    for service in state.document.services() {
        say!(
            "  service   #{} {} {}",
            service.id,
            service.kind,
            service.endpoint
        );
    }
    Ok(())
}
