//! What became of operations and transactions, for the API, the command line and exports alike.

use serde::Serialize;
use serde_json::value::RawValue;
use sidelight_index::{Anchor, Ignored, Result, StaleReason, Undecided, View};
use sidelight_protocol::{
    AnchorNumber, AnchorString, Anchored, Counts, Fate, Height, Key, Kind, LedgerHash, Outcome,
    Patch, Reason, Service, Story, Suffix, fee, typed,
};

use crate::time;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OperationReport {
    #[serde(rename = "type")]
    pub kind: Kind,
    pub anchor: AnchorNumber,
    pub txid: String,
    pub height: Height,
    pub time: String,
    pub outcome: &'static str,
    /// Why it does not apply; or, if it does, why without its delta.
    pub reason: Option<String>,
    pub changes: Vec<PatchReport>,
}

/// One thing that a delta does.
#[derive(Clone, Debug, Serialize)]
pub struct PatchReport {
    /// `clear`, `add` or `remove`.
    pub action: &'static str,
    /// `document`, `key` or `service`.
    pub target: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// A key's type, or a service's endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
}

fn changes(patch: &Patch) -> Vec<PatchReport> {
    let change = |action, target, id: &str, value: Option<&str>| {
        // `RawValue` keeps a lone surrogate's escape as it is.
        let value = value.and_then(|json| RawValue::from_string(json.to_owned()).ok());
        PatchReport {
            action,
            target,
            id: (!id.is_empty()).then(|| id.to_owned()),
            value,
        }
    };
    let key = |key: &Key| change("add", "key", &key.id, Some(key.kind.as_str()));
    let service = |service: &Service| {
        change(
            "add",
            "service",
            &service.id,
            Some(service.endpoint.as_str()),
        )
    };
    match patch {
        Patch::Replace(document) => {
            let added = document
                .keys
                .iter()
                .map(key)
                .chain(document.services().iter().map(service));
            [change("clear", "document", "", None)]
                .into_iter()
                .chain(added)
                .collect()
        }
        Patch::AddKeys(keys) => keys.iter().map(key).collect(),
        Patch::AddServices(services) => services.iter().map(service).collect(),
        Patch::RemoveKeys(ids) => ids
            .iter()
            .map(|id| change("remove", "key", id, None))
            .collect(),
        Patch::RemoveServices(ids) => ids
            .iter()
            .map(|id| change("remove", "service", id, None))
            .collect(),
    }
}

/// A DID's stored operations from an anchor on, each with what became of it.
pub fn operations(
    view: &View<'_>,
    suffix: Suffix,
    from: AnchorNumber,
) -> Result<impl Iterator<Item = Result<OperationReport>>> {
    let story = Story::of(&mut view.history(suffix))?;
    Ok(view.operations(suffix, from).map(move |anchored| {
        let anchored: Anchored = anchored?;
        let (number, fate, delta) = (
            anchored.stamp.number,
            story.fate(&anchored),
            anchored.operation.delta(),
        );
        let anchor = view.existing_anchor(number)?;
        let with_file = |fate: Fate| match (fate.reason(), &anchor.verdict.reason) {
            (Some(reason), Some(file)) if fate.code().starts_with("file_") => {
                Some(format!("{reason}: {file}"))
            }
            (reason, _) => reason,
        };
        let emptied = || {
            Some(format!(
                "it leaves an empty document, because {}",
                with_file(Fate::Flawed(delta?.err()?))?
            ))
        };
        Ok(OperationReport {
            kind: anchored.operation.kind(),
            anchor: number,
            txid: anchor.txid.to_string(),
            height: number.height(),
            time: time::format(anchored.stamp.time),
            outcome: fate.code(),
            reason: with_file(fate).or_else(emptied),
            changes: delta
                .into_iter()
                .flatten()
                .flat_map(|delta| &delta.patches)
                .flat_map(changes)
                .collect(),
        })
    }))
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AnchorReport {
    pub number: AnchorNumber,
    pub txid: String,
    pub height: Height,
    pub time: String,
    pub anchor: String,
    pub writer: String,
    pub fee: u64,
    pub normalized_fee: u64,
    /// Absent when the anchor string has no count.
    pub required_fee: Option<u64>,
    pub selected: bool,
    pub outcome: Outcome,
    pub reason: Option<String>,
    pub reason_code: Option<&'static str>,
    pub operations: u64,
    pub counts: Counts,
    /// The writer's locks in force, where the count needs one.
    pub locks: Vec<LockReport>,
    pub missing: Option<MissingReport>,
}

#[derive(Clone, Debug, Serialize)]
pub struct LockReport {
    pub txid: String,
    pub height: Height,
    pub amount: u64,
    pub buys: u64,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MissingReport {
    pub file: String,
    pub cid: String,
    pub attempts: u32,
    pub next_try: String,
}

impl AnchorReport {
    pub fn of(view: &View<'_>, anchor: Anchor) -> Result<AnchorReport> {
        let Anchor {
            stamp,
            txid,
            text,
            writer,
            fee,
            normalized_fee,
            locks,
            verdict,
        } = anchor;
        let missing = match &verdict.reason {
            Some(Reason::Missing { file, uri }) => {
                view.pending(stamp.number)?.map(|pending| MissingReport {
                    file: file.to_string(),
                    cid: uri.clone(),
                    attempts: pending.attempts,
                    next_try: time::format(pending.next_try.div_ceil(1000) as i64),
                })
            }
            _ => None,
        };
        Ok(AnchorReport {
            number: stamp.number,
            txid: txid.to_string(),
            height: stamp.number.height(),
            time: time::format(stamp.time),
            required_fee: AnchorString::parse(&text)
                .map(|parsed| fee::required(parsed.count, normalized_fee)),
            anchor: text,
            writer: writer.to_string(),
            fee,
            normalized_fee,
            selected: verdict.selected(),
            outcome: verdict.outcome(),
            reason: verdict.reason.as_ref().map(Reason::to_string),
            reason_code: verdict.reason.as_ref().map(Reason::code),
            operations: verdict.counts.total(),
            counts: verdict.counts,
            locks: (locks.iter())
                .map(|lock| LockReport {
                    txid: lock.id.txid.to_string(),
                    height: lock.height,
                    amount: lock.amount,
                    buys: lock.operations(),
                })
                .collect(),
            missing,
        })
    }
}

/// A transaction that carries the prefix and is no anchor.
#[derive(Clone, Debug, Serialize)]
pub struct IgnoredReport {
    pub number: AnchorNumber,
    pub txid: String,
    pub height: Height,
    pub time: String,
    pub anchor: String,
    pub selected: bool,
    /// Always `ignored`.
    pub outcome: &'static str,
    pub reason: String,
}

/// A transaction that may be an anchor, and has no verdict yet.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct UndecidedReport {
    pub number: AnchorNumber,
    pub txid: String,
    pub height: Height,
    pub time: String,
    pub anchor: String,
    /// Always `pending`.
    pub outcome: Outcome,
    pub reason: String,
    /// Always `parent_missing`.
    pub reason_code: &'static str,
    pub missing_parents: Vec<String>,
}

impl UndecidedReport {
    fn of(undecided: Undecided) -> UndecidedReport {
        let Anchor {
            stamp, txid, text, ..
        } = &undecided.anchor;
        UndecidedReport {
            number: stamp.number,
            txid: txid.to_string(),
            height: stamp.number.height(),
            time: time::format(stamp.time),
            anchor: text.clone(),
            outcome: Outcome::Pending,
            reason: format!("it {}", undecided.cause()),
            reason_code: StaleReason::ParentMissing.code(),
            missing_parents: undecided
                .missing
                .iter()
                .map(LedgerHash::to_string)
                .collect(),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum TransactionReport {
    Anchor(Box<AnchorReport>),
    Ignored(IgnoredReport),
    Undecided(UndecidedReport),
}

/// `id` is a transaction id or an anchor number, as pasted. The outer `None` means that it is
/// neither.
pub fn find_transaction(view: &View<'_>, id: &str) -> Option<Result<Option<TransactionReport>>> {
    let id = typed::pasted(id);
    let number = match LedgerHash::parse(id) {
        Some(txid) => view.number_of(txid),
        None => Ok(Some(AnchorNumber(id.parse().ok()?))),
    };
    Some(number.and_then(|number| {
        let Some(number) = number else {
            return Ok(None);
        };
        if let Some(anchor) = view.anchor(number)? {
            return Ok(Some(TransactionReport::Anchor(Box::new(AnchorReport::of(
                view, anchor,
            )?))));
        }
        if let Some(undecided) = view.undecided(number)? {
            return Ok(Some(TransactionReport::Undecided(UndecidedReport::of(
                undecided,
            ))));
        }
        Ok(view.ignored(number)?.map(
            |Ignored {
                 stamp,
                 txid,
                 text,
                 reason,
             }| {
                TransactionReport::Ignored(IgnoredReport {
                    number,
                    txid: txid.to_string(),
                    height: number.height(),
                    time: time::format(stamp.time),
                    anchor: text,
                    selected: false,
                    outcome: "ignored",
                    reason: format!("it carries the prefix but is no anchor: {reason}"),
                })
            },
        ))
    }))
}
