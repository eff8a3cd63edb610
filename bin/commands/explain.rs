//! `explain`.

use anyhow::{Context, Result, bail};
use sidelight::internal::{Settings, open_beside};
use sidelight_index::{Folder, Index};
use sidelight_protocol::{AnchorNumber, Did, Kind, Outcome, Suffix, typed};
use sidelight_resolver::{
    AnchorReport, EntryReport, KeyReport, OperationReport, Resolved, TransactionReport, When,
    find_transaction, look_up, operations,
};

use super::writer::ask_running_node;
use crate::terminal::{count, say, warn_if_stale};

#[derive(clap::Args)]
pub struct Args {
    /// A DID, a transaction id, or an anchor number
    #[arg(value_name = "DID|TXID")]
    subject: String,
    /// Print JSON: a line for each operation, or one for the transaction
    #[arg(long)]
    json: bool,
}

pub async fn run(args: Args, settings: &Settings) -> Result<()> {
    let (index, text) = (open_beside(settings)?, typed::pasted(&args.subject));
    warn_if_stale(index.status().stale.as_ref());
    let Some(found) = find_transaction(&index.view(), text) else {
        let suffix = did(&index, text, args.json)?;
        return match args.json {
            true => Ok(()),
            false => tell_queued(settings, suffix).await,
        };
    };
    let scanned = index
        .totals()
        .tip
        .map_or("no block has been scanned yet".into(), |tip| {
            format!("the scan is at block {}", tip.height)
        });
    let report = found?.with_context(|| {
        format!("no transaction {text} with the prefix {:?} is in a scanned block: it is unconfirmed, forked away, or no anchor ({scanned})", index.network().prefix)
    })?;
    match report {
        _ if args.json => say!("{}", serde_json::to_string(&report)?),
        TransactionReport::Anchor(anchor) => tell_anchor(&anchor)?,
        TransactionReport::Ignored(ignored) => {
            say!(
                "Transaction {} in block {} is ignored: {}.",
                ignored.txid,
                ignored.height,
                ignored.reason
            );
            say!("  string    {}", ignored.anchor);
        }
        TransactionReport::Undecided(undecided) => {
            say!(
                "Transaction {} in block {} has no verdict yet: {}.",
                undecided.txid,
                undecided.height,
                undecided.reason
            );
            say!("  string    {}", undecided.anchor);
            say!(
                "`sidelight files missing` lists the parents that are needed, and `sidelight files import` takes them."
            );
        }
    }
    Ok(())
}

/// Says so if the running node's writer holds an operation of the DID that the index lacks.
async fn tell_queued(settings: &Settings, suffix: Suffix) -> Result<()> {
    if settings.writer.is_none() || !Folder::is_claimed(&settings.data_dir) {
        return Ok(());
    }
    let path = format!("/operations/{suffix}");
    let report = ask_running_node(settings, &path).await.unwrap_or_default();
    if let (Some(kind), Some(status)) = (report["type"].as_str(), report["status"].as_str())
        && status != "indexed"
    {
        say!("This node's queue holds its {kind}, which is {status}; GET {path} follows it.");
        if let Some(cause) = report["waiting"].as_str() {
            say!("The writer is waiting: {cause}.");
        }
    }
    Ok(())
}

fn did(index: &Index, text: &str, json: bool) -> Result<Suffix> {
    let whole =
        Suffix::parse(text).map_or_else(|| text.to_owned(), |suffix| index.network().did(suffix));
    if !whole.starts_with("did:") {
        bail!("give a DID, a transaction id of 64 hex digits, or an anchor number");
    }
    let did = Did::parse(&whole, &index.network().method)?;
    let (suffix, short_form) = (
        did.suffix
            .context("the DID's suffix is no hash, so it cannot exist")?,
        did.short_form,
    );
    warn_if_stale(index.view().doubt_about(suffix)?.as_ref());
    if !json {
        match Resolved::new(did, When::Now, look_up(index, Some(suffix), When::Now)?.0) {
            Ok(resolved) if !resolved.is_published() => {
                say!("{short_form} is not published, and resolves from its long form.")
            }
            Ok(resolved) if resolved.state.is_deactivated() => say!("{short_form} is deactivated."),
            Ok(resolved) => say!(
                "{short_form} is active, at version {}.",
                resolved.state.version()
            ),
            Err(error) => say!("{short_form} does not resolve. {error}."),
        }
    }
    let (view, mut told) = (index.view(), false);
    for operation in operations(&view, suffix, AnchorNumber::FIRST, usize::MAX)? {
        told = true;
        match operation? {
            operation if json => say!("{}", serde_json::to_string(&operation)?),
            operation => tell_operation(&operation)?,
        }
    }
    if !told && !json {
        say!(
            "No batch that counts has an operation on it. If one was anchored, `sidelight explain TXID` says what became of that."
        );
        let pending = index.totals().pending;
        if pending > 0 {
            say!(
                "It may be in one of the {} that lack a file: `sidelight files missing` lists them.",
                count(pending, "batch")
            );
        }
    }
    Ok(suffix)
}

fn tell_operation(operation: &OperationReport) -> Result<()> {
    say!();
    say!(
        "{} at anchor {} (block {}, {})",
        operation.kind.name(),
        operation.anchor,
        operation.height,
        operation.time
    );
    say!("  transaction {}", operation.txid);
    let reason = operation.reason.as_deref().unwrap_or_default();
    match (operation.status, operation.cause) {
        (_, None) if reason.is_empty() => say!("  applied"),
        (_, None) => say!("  applied, but {reason}"),
        ("superseded", _) => say!("  superseded: {reason}"),
        (_, Some(cause)) => say!("  not applied ({}): {reason}", cause.replace('_', " ")),
    }
    for change in &operation.changes {
        let id = change.id.as_ref().map(|id| format!(" #{id}"));
        let value = change.value.as_ref().map(|value| format!(" {value}"));
        let key = change
            .key
            .as_ref()
            .map(|key| format!(" {}", describe_key(key)));
        let details = [id, value, key].map(Option::unwrap_or_default).concat();
        say!("    {} {}{details}", change.action, change.target);
    }
    for effect in &operation.effects {
        if let Some(EntryReport::Key { key, .. }) = &effect.old {
            say!("    key #{} was {}", effect.id, describe_key(key));
        }
    }
    Ok(())
}

fn describe_key(key: &KeyReport) -> String {
    let thumbprint = key.thumbprint.as_deref().unwrap_or("without a thumbprint");
    match key.purposes.is_empty() {
        true => thumbprint.to_owned(),
        false => format!("{thumbprint} for {}", key.purposes.join(", ")),
    }
}

fn tell_anchor(anchor: &AnchorReport) -> Result<()> {
    let verdict = match anchor.outcome {
        Outcome::Indexed => "is indexed",
        Outcome::Pending => "is pending",
        Outcome::Partial => "counts in part, without its deltas and updates",
        Outcome::Rejected => "is rejected",
        Outcome::Skipped => "is not selected",
    };
    say!(
        "Anchor {} {verdict}{}.",
        anchor.number,
        anchor
            .reason
            .as_ref()
            .map(|reason| format!(": {reason}"))
            .unwrap_or_default()
    );
    say!("  transaction  {}", anchor.txid);
    say!("  block        {} of {}", anchor.height, anchor.time);
    say!("  string       {}", anchor.anchor);
    say!(
        "  writer       {} ({})",
        anchor.writer,
        anchor.writer_address
    );
    let required = anchor
        .required_fee
        .map(|fee| format!(", {fee} required"))
        .unwrap_or_default();
    say!(
        "  fee          {} sat paid{required}; the normalized fee is {}",
        anchor.fee,
        anchor.normalized_fee
    );
    for lock in &anchor.locks {
        say!(
            "  lock         {} from block {}: {} sat, which buys {}",
            lock.txid,
            lock.height,
            lock.amount,
            count(lock.buys, "operation")
        );
    }
    say!(
        "  yields       {}",
        Kind::ALL
            .map(|kind| count(anchor.counts.of(kind).into(), kind.name()))
            .join(", ")
    );
    if let Some(missing) = &anchor.missing {
        say!(
            "  missing      {} ({}), after {}; the next try is at {}",
            missing.cid,
            missing.file,
            count(missing.attempts.into(), "attempt"),
            missing.next_try
        );
    }
    Ok(())
}
