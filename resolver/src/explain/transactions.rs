//! What became of a transaction that carries the prefix.

use serde::Serialize;
use sidelight_index::{Anchor, Ignored, Result, StaleReason, Undecided, View};
use sidelight_protocol::{
    AnchorNumber, AnchorString, Counts, Height, LedgerHash, Outcome, Reason, fee, typed,
};

use super::writer_address;
use crate::time;

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct AnchorReport {
    pub number: AnchorNumber,
    pub txid: String,
    pub height: Height,
    pub time: String,
    pub anchor: String,
    pub writer: String,
    pub writer_address: String,
    /// The count in the anchor string, which is what the writer pays for.
    pub claimed: Option<u32>,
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
        let claimed = AnchorString::parse(&text).map(|parsed| parsed.count);
        Ok(AnchorReport {
            number: stamp.number,
            txid: txid.to_string(),
            height: stamp.number.height(),
            time: time::format(stamp.time),
            claimed,
            required_fee: claimed.map(|count| fee::required(count, normalized_fee)),
            writer_address: writer_address(writer, view.network()),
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

impl TransactionReport {
    pub fn number(&self) -> AnchorNumber {
        match self {
            TransactionReport::Anchor(anchor) => anchor.number,
            TransactionReport::Ignored(ignored) => ignored.number,
            TransactionReport::Undecided(undecided) => undecided.number,
        }
    }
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
