//! `consortium verify`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};
use sidelight::internal::Settings;
use sidelight_consortium::{Basis, Domain, Report, Verdict, survey};
use url::Url;

use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// The consortium's domain, with a port if it has one
    domain: Domain,
    /// A list that you have reviewed, from which the current one must descend
    #[arg(long, value_name = "FILE")]
    genesis_file: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let discovery = super::discovery(args.domain, args.genesis_file, settings);
    let report = survey(&discovery).await;
    match &report {
        Ok(report) if args.json => say!("{}", to_json(report)),
        Ok(report) => describe(report)?,
        Err(error) if args.json => say!(
            "{}",
            json!({"domain": discovery.domain, "endorsed": false, "error": error.to_string()})
        ),
        Err(_) => {}
    }
    Ok(report?.check()?)
}

fn describe(report: &Report) -> Result<()> {
    say!(
        "{}: endorsed by {} of {}, and {} needed",
        report.domain,
        report.endorsers().count(),
        report.members.len(),
        report.needed
    );
    let basis = match report.basis {
        Basis::FirstUse => "seen for the first time",
        Basis::Remembered => "follows from the list remembered here",
        Basis::Genesis => "follows from the genesis file",
    };
    say!("  list      {}, {basis}", report.fingerprint);
    if let Some(cause) = &report.unreachable {
        say!("            the remembered copy stands in for {cause}");
    }
    for member in &report.members {
        match &member.outcome {
            Ok(endorsement) => {
                let endpoints: Vec<_> = endorsement.endpoints.iter().map(Url::as_str).collect();
                say!("  endorses  {} at {}", member.domain, endpoints.join(", "));
                if let Some(cause) = &endorsement.stale {
                    say!("            its DID came from a stale node: {cause}");
                }
            }
            Err(fault) => say!("  fails     {}: {fault}", member.domain),
        }
    }
    Ok(())
}

fn to_json(report: &Report) -> Value {
    json!({
        "domain": report.domain,
        "endorsed": report.check().is_ok(),
        "needed": report.needed,
        "fingerprint": report.fingerprint,
        "basis": match report.basis {
            Basis::FirstUse => "first_use",
            Basis::Remembered => "remembered",
            Basis::Genesis => "genesis",
        },
        "maxAge": report.max_age.as_secs(),
        "unreachable": report.unreachable,
        "members": report.members.iter().map(member_json).collect::<Vec<_>>(),
    })
}

fn member_json(member: &Verdict) -> Value {
    let mut json = json!({"domain": member.domain, "did": member.did});
    match &member.outcome {
        Ok(endorsement) => {
            json["verdict"] = "endorses".into();
            json["endpoints"] = endorsement.endpoints.iter().map(Url::as_str).collect();
            json["stale"] = endorsement.stale.clone().into();
        }
        Err(fault) => {
            json["verdict"] = fault.code().into();
            json["message"] = fault.to_string().into();
        }
    }
    json
}
