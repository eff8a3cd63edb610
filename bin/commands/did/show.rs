//! `did list` and `did show`.

use anyhow::Result;
use serde_json::{Map, Value, json};
use sidelight::internal::Settings;
use sidelight_owner::{Part, Standing};

use super::args::Common;
use super::note;
use crate::terminal::say;

fn describe(standing: &Standing) -> Value {
    let key_files: Map<String, Value> = (standing.key_files.iter())
        .map(|(id, path)| (id.clone(), path.display().to_string().into()))
        .collect();
    let pending = standing.pending.as_ref();
    json!({
        "did": standing.did,
        "longForm": standing.long_form,
        "status": standing.status,
        "hasUpdateKey": standing.has_update_key,
        "hasRecoveryKey": standing.has_recovery_key,
        "pending": pending.map(|(kind, status)| json!({"type": kind, "status": status})),
        "unapplied": standing.unapplied,
        "folder": standing.folder.display().to_string(),
        "keyFiles": key_files,
        "warnings": standing.warnings,
    })
}

fn warn(standings: &[Standing]) {
    let mut warnings: Vec<_> = standings.iter().flat_map(|one| &one.warnings).collect();
    warnings.sort();
    warnings.dedup();
    for warning in warnings {
        note(&format!("warning: {warning}"));
    }
}

fn keys_at_hand(standing: &Standing) -> [(&'static str, Option<bool>); 2] {
    [
        ("update", standing.has_update_key),
        ("recovery", standing.has_recovery_key),
    ]
}

pub async fn list(common: &Common, settings: &Settings) -> Result<()> {
    let standings = common.owner(settings)?.list().await?;
    warn(&standings);
    if common.json {
        let dids: Vec<Value> = standings.iter().map(describe).collect();
        say!("{}", json!({"dids": dids}));
        return Ok(());
    }
    if standings.is_empty() {
        note("The key folder holds no DID.");
    }
    for standing in &standings {
        let mut facts = vec![standing.status.to_owned()];
        facts.extend((standing.pending.iter()).map(|(kind, status)| format!("{kind} {status}")));
        for (role, has_key) in keys_at_hand(standing) {
            facts.extend((has_key == Some(false)).then(|| format!("no {role} key here")));
        }
        say!("{}  {}", standing.did, facts.join(", "));
    }
    Ok(())
}

fn part(label: &str, part: &Part) -> Result<()> {
    let [kind, content] =
        [&part.kind, &part.content].map(|json| json.as_ref().map_or("null", |json| json.get()));
    say!("  {label:<13} #{} {kind} {content}", part.id());
    Ok(())
}

pub async fn one(did: &str, common: &Common, settings: &Settings) -> Result<()> {
    let standing = common.owner(settings)?.show(did).await?;
    warn(std::slice::from_ref(&standing));
    let document = standing.document.as_ref();
    if common.json {
        // The document stays text, since a `Value` cannot hold all that a document can.
        let text = document.map_or("null", |document| &document.text);
        let text = text.replace(['\n', '\r', '\t'], " ");
        let rest = describe(&standing).to_string();
        say!("{},\"document\":{text}}}", &rest[..rest.len() - 1]);
        return Ok(());
    }
    say!("{}", standing.did);
    say!("  status        {}", standing.status);
    if let Some((kind, status)) = &standing.pending {
        say!("  pending       {kind}, {status}");
    }
    if !standing.unapplied.is_empty() {
        let kinds: Vec<_> = standing.unapplied.iter().map(|kind| kind.name()).collect();
        say!("  not applied   {}", kinds.join(", "));
    }
    for (role, has_key) in keys_at_hand(&standing) {
        if let Some(has_key) = has_key {
            let place = if has_key { "here" } else { "not here" };
            say!("  {:<13} {place}", format!("{role} key"));
        }
    }
    for key in document.iter().flat_map(|document| &document.keys) {
        part("key", key)?;
        if let Some(path) = standing.key_files.get(key.id()) {
            say!("                {}", path.display());
        }
    }
    for service in document.iter().flat_map(|document| &document.services) {
        part("service", service)?;
    }
    if standing.folder.exists() {
        say!("  folder        {}", standing.folder.display());
    }
    if let Some(long_form) = &standing.long_form {
        say!("  long form     {long_form}");
    }
    Ok(())
}
