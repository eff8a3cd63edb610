//! `resolve did:trustbloc:DOMAIN:SUFFIX`.

use std::path::PathBuf;

use anyhow::{Result, bail};
use serde_json::{Value, json};
use sidelight::internal::Settings;
use sidelight_consortium::{Agreed, Domain, TrustblocDid};

use crate::terminal::say;

pub async fn resolve(
    did: &str,
    genesis_file: Option<PathBuf>,
    as_json: bool,
    settings: &Settings,
) -> Result<()> {
    let did = TrustblocDid::parse(did)?;
    let discovery = super::discovery(did.domain.clone(), genesis_file, settings);
    let (code, message) = match sidelight_consortium::resolve(&discovery, &did).await {
        Ok(agreed) if agreed.document.is_none() && !agreed.is_deactivated => {
            let mut message = format!("the DID is not found by {}", names(&agreed.members));
            for (member, cause) in &agreed.others {
                message.push_str(&format!("; {member}: {cause}"));
            }
            ("did_not_found", message)
        }
        Ok(agreed) if as_json => {
            say!("{}", to_json(&did, agreed));
            return Ok(());
        }
        Ok(agreed) => return describe(&did, &agreed),
        Err(error) => ("unavailable", error.to_string()),
    };
    if as_json {
        say!("{}", json!({"code": code, "message": message}));
    }
    bail!(message)
}

fn names(members: &[Domain]) -> String {
    let names: Vec<_> = members.iter().map(Domain::to_string).collect();
    names.join(", ")
}

fn to_json(did: &TrustblocDid, mut agreed: Agreed) -> Value {
    if agreed.is_deactivated {
        agreed.metadata.insert("deactivated".into(), true.into());
    }
    let others: Vec<_> = (agreed.others.iter())
        .map(|(domain, cause)| json!({"domain": domain, "message": cause}))
        .collect();
    json!({
        "@context": "https://w3id.org/did-resolution/v1",
        "didDocument": agreed.document.unwrap_or_else(|| json!({"id": did.to_string()})),
        "didDocumentMetadata": agreed.metadata,
        "didResolutionMetadata": {
            "consortium": {"needed": agreed.needed, "agreed": agreed.members, "others": others},
        },
    })
}

fn describe(did: &TrustblocDid, agreed: &Agreed) -> Result<()> {
    say!("{did}");
    match agreed.is_deactivated {
        true => say!("  status    deactivated"),
        false => say!("  status    active"),
    }
    say!(
        "  agreed    by {}; {} needed",
        names(&agreed.members),
        agreed.needed
    );
    for (member, cause) in &agreed.others {
        say!("  without   {member}: {cause}");
    }
    let document = agreed.document.as_ref().unwrap_or(&Value::Null);
    let items = |name: &str| document[name].as_array().into_iter().flatten();
    let text = |value: &Value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    };
    for key in items("verificationMethod").chain(items("publicKey")) {
        say!("  key       {} {}", text(&key["id"]), text(&key["type"]));
        say!("            {}", key.get("publicKeyJwk").unwrap_or(key));
    }
    for service in items("service") {
        let (id, kind) = (text(&service["id"]), text(&service["type"]));
        say!("  service   {id} {kind} {}", service["serviceEndpoint"]);
    }
    Ok(())
}
