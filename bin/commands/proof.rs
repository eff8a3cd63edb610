//! `verify-proof`.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::json;
use sidelight::internal::Settings;
use sidelight_archive::{Proof, Proven};
use sidelight_protocol::{Did, Network, Preset, typed};
use sidelight_resolver::{Resolved, Style};

use crate::terminal::say;

#[derive(clap::Args)]
pub struct Args {
    /// What GET /dids/{did}/proof answered, or - for standard input
    file: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

/// The network that the settings ask for, if any. Regtest chains share no parameters, so there the
/// proof's own stand in for the figures that are not given. None of them has a bearing on which DID
/// is proven.
fn asked_for(settings: &Settings, claimed: &Network) -> Option<Network> {
    let mut asked = Some(settings.network.clone()).filter(|_| settings.network_is_given)?;
    if asked.preset == Preset::Regtest {
        let pick = |key: &str| {
            if settings.network_keys.contains(&key) {
                &settings.network
            } else {
                claimed
            }
        };
        asked.genesis_height = pick("genesis_height").genesis_height;
        asked.initial_fee = pick("initial_fee").initial_fee;
        asked.fee_window = pick("fee_window").fee_window;
        asked.fee_max_change = pick("fee_max_change").fee_max_change;
        asked.lock_duration = pick("lock_duration").lock_duration;
    }
    Some(asked)
}

pub fn run(args: Args, settings: &Settings) -> Result<()> {
    let check = || {
        let mut bytes = Vec::new();
        match args.file.to_str() {
            Some("-") => std::io::stdin().read_to_end(&mut bytes).map(drop)?,
            _ => bytes = std::fs::read(&args.file)?,
        }
        let proof = Proof::parse(&typed::saved(&bytes)?)?;
        anyhow::Ok((
            proof.check(asked_for(settings, &proof.network).as_ref())?,
            proof,
        ))
    };
    let (Proven { state, anchors }, proof) =
        check().with_context(|| args.file.display().to_string())?;
    let (deactivated, chain) = (state.is_deactivated(), proof.network.preset);
    let document = Resolved {
        did: Did::parse(&proof.did, &proof.network.method)?,
        state,
        digest: None,
        next: None,
    }
    .document(Style::ION);
    if args.json {
        let blocks = anchors.iter().map(|anchor| {
            json!({"height": anchor.height, "hash": anchor.block.to_string(), "txid": anchor.txid.to_string(), "type": anchor.kind, "complete": anchor.complete})
        });
        say!(
            r#"{{"chain":"{chain}","deactivated":{deactivated},"didDocument":{document},"blocks":{}}}"#,
            blocks.collect::<serde_json::Value>()
        );
        return Ok(());
    }
    say!(
        "The proof holds. {} {}:",
        proof.did,
        if deactivated {
            "is deactivated"
        } else {
            "has this document"
        }
    );
    say!("{document}");
    say!();
    say!("Trust it only if these are blocks of the best {chain} chain, at these heights:");
    for anchor in &anchors {
        let lack = if anchor.complete {
            ""
        } else {
            " (a file of its batch is not in the proof)"
        };
        say!(
            "  {:>8}  {}  {}{lack}",
            anchor.height.0,
            anchor.block,
            anchor.kind.name()
        );
    }
    if chain != Preset::Mainnet {
        say!("Work on {chain} is cheap, so its headers prove nothing by themselves.");
    }
    say!(
        "It shows that these operations are anchored. It does not show that their fees were paid, or that no others exist."
    );
    Ok(())
}
