//! Sends an operation, waits for it, and says how it went.

use anyhow::{Result, anyhow};
use serde_json::{Map, Value, json};
use sidelight_owner::{Error, Operation, Stage};
use sidelight_protocol::Kind;

use super::args::Sending;
use super::note;
use crate::terminal::say;

fn describe(operation: &Operation) -> Value {
    let key_files: Map<String, Value> = (operation.key_files())
        .map(|(id, path)| (id.to_owned(), path.display().to_string().into()))
        .collect();
    json!({
        "did": operation.did(),
        "longForm": operation.long_form(),
        "type": operation.kind(),
        "status": match operation.stage {
            Stage::Unsent => "unsent",
            Stage::Sent => "sent",
            Stage::Applied => "applied",
        },
        "id": operation.id,
        "folder": operation.folder().display().to_string(),
        "keyFiles": key_files,
        "recoveryKeyFile": operation.recovery_key_file().map(|file| file.display().to_string()),
        "warnings": operation.warnings,
    })
}

fn print_did(operation: &Operation) -> Result<()> {
    say!("{}", operation.did());
    if let Some(long_form) = operation.long_form() {
        say!("{long_form}");
    }
    Ok(())
}

fn note_keys_and_warnings(operation: &Operation) {
    let folder = operation.folder();
    if operation.kind() == Kind::Create && folder.exists() {
        note(&format!(
            "Its keys are in {}. Back them up.",
            folder.display()
        ));
    }
    match (operation.kind(), operation.recovery_key_file()) {
        (Kind::Recover, Some(file)) => note(&format!(
            "Its new recovery key is {}. Back that up: once this recover has applied, no older \
             copy can recover or deactivate the DID.",
            file.display()
        )),
        (_, Some(file)) if !file.starts_with(&folder) => {
            note(&format!(
                "Its recovery key is {}. Back that up too.",
                file.display()
            ));
        }
        _ => {}
    }
    for (id, path) in operation.key_files() {
        note(&format!("The private key of #{id} is {}", path.display()));
    }
    for warning in &operation.warnings {
        note(&format!("warning: {warning}"));
    }
}

/// Prints a DID that stays offline.
pub fn keep(operation: &Operation, as_json: bool) -> Result<()> {
    note_keys_and_warnings(operation);
    let did = operation.did();
    note(&format!("To publish it: sidelight did publish {did}"));
    if as_json {
        say!("{}", describe(operation));
        return Ok(());
    }
    print_did(operation)
}

fn dry_run(operation: &Operation, as_json: bool) -> Result<()> {
    note_keys_and_warnings(operation);
    let (did, kind, request) = (operation.did(), operation.kind(), operation.request());
    note(&match (operation.stage, kind) {
        (Stage::Applied, _) => format!("This {} of {did} has applied already.", kind.name()),
        (_, Kind::Deactivate) => format!("Not sent. Whoever has this request can end {did}."),
        _ => format!("Not sent. This {} of {did} can be sent later.", kind.name()),
    });
    if as_json {
        let mut description = describe(operation);
        description["request"] = serde_json::from_str(request.as_deref().unwrap_or("null"))?;
        say!("{description}");
    } else if let Some(request) = request {
        say!("{request}");
    }
    Ok(())
}

/// Adds what to do next.
fn unsent(operation: &Operation, error: Error) -> anyhow::Error {
    let did = operation.did();
    match (operation.kind(), &error) {
        (Kind::Create, Error::InvalidDid(_)) => {
            anyhow!(
                "{error}; a test network's DIDs begin with did:ion:test:, and keep their suffix"
            )
        }
        (_, Error::InvalidDid(_)) => error.into(),
        (Kind::Create, _) => anyhow!("{error}; to send it again: sidelight did publish {did}"),
        (kind, Error::Unavailable(_))
            if kind == Kind::Recover || operation.key_files().count() > 0 =>
        {
            anyhow!(
                "{error}; repeat the command unless `sidelight did show` has it applied, since it \
                 would then make new keys again"
            )
        }
        (_, Error::Unavailable(_)) => anyhow!("{error}; it is safe to repeat the command"),
        _ => error.into(),
    }
}

async fn wait(operation: &mut Operation, sending: &Sending) -> Result<()> {
    let waiting = operation.wait(|news| note(&format!("waiting: {news}")));
    let Some(limit) = sending.timeout else {
        return Ok(waiting.await?);
    };
    match tokio::time::timeout(limit, waiting).await {
        Ok(outcome) => Ok(outcome?),
        Err(_) => Err(anyhow!(
            "it has not applied within {}, and still may; `sidelight did show` tells",
            humantime::format_duration(limit)
        )),
    }
}

/// Does with an operation what the flags say.
pub async fn run(mut operation: Operation, sending: &Sending, as_json: bool) -> Result<()> {
    if sending.dry_run {
        return dry_run(&operation, as_json);
    }
    let sent = match sending.wait {
        true => operation.send_to_wait().await,
        false => operation.send().await,
    };
    let mut outcome = sent.map_err(|error| unsent(&operation, error));
    let was_applied = operation.stage == Stage::Applied;
    note_keys_and_warnings(&operation);
    // A closed pipe must not pass for success while the operation has failed or is pending.
    let mut printed = Ok(());
    if outcome.is_ok() && !as_json {
        printed = print_did(&operation);
    }
    if outcome.is_ok() && sending.wait {
        outcome = wait(&mut operation, sending).await;
    }
    if as_json {
        let mut description = describe(&operation);
        if let Err(error) = &outcome {
            description["error"] = format!("{error:#}").into();
        }
        printed = print_json(&description);
    }
    outcome?;
    let kind = operation.kind().name();
    note(&match operation.stage {
        _ if was_applied => format!("The {kind} has applied already, so nothing was sent."),
        Stage::Applied => format!("The {kind} has applied."),
        _ => format!("The node has taken the {kind}. It applies once it is anchored."),
    });
    printed
}

fn print_json(description: &Value) -> Result<()> {
    say!("{description}");
    Ok(())
}
