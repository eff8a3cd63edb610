//! Holds the waiting operations against the index whenever that changes. One that another writer
//! has anchored, or that can no longer apply, is not paid for. It stays until the anchor that
//! settled it is six blocks deep, since a fork may undo that.

use sidelight_index::Tip;
use sidelight_protocol::{AnchorNumber, Height, Kind, Operation};

use crate::prospect::Prospect;
use crate::queue::Change;
use crate::rows::Receipt;
use crate::{Error, OperationId, Writer};

/// The confirmations at which an operation leaves the queue.
pub(crate) const FINAL_DEPTH: u32 = 6;
/// The most receipts that are kept.
const MAX_RECEIPTS: usize = 10_000;

pub(crate) fn is_final(anchor: AnchorNumber, tip: Height) -> bool {
    anchor.height().plus(FINAL_DEPTH - 1) <= tip
}

/// The order in which one DID's operations are anchored. A create proves itself, the recovery key
/// outranks the update key, and what answers no commitment may be a stranger's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Rank {
    Create,
    Recovery,
    Update,
    Unproven,
}

impl Rank {
    /// Nothing if it needs no anchor.
    pub fn of(operation: &Operation, prospect: &Prospect) -> Option<Rank> {
        match (prospect, operation.kind()) {
            (Prospect::Anchored(_) | Prospect::Dead(_), _) => None,
            (Prospect::Ahead, _) => Some(Rank::Unproven),
            (Prospect::Due, Kind::Create) => Some(Rank::Create),
            (Prospect::Due, Kind::Update) => Some(Rank::Update),
            (Prospect::Due, Kind::Recover | Kind::Deactivate) => Some(Rank::Recovery),
        }
    }
}

impl Writer {
    /// Ranks the waiting entries, and lets go of those that are settled for good. It blocks.
    pub(crate) fn review(&self) -> Result<(), Error> {
        let view = self.index.view();
        let Some(Tip { height, .. }) = view.totals()?.tip else {
            return Ok(());
        };
        let numbers: Vec<u64> = self.queue().waiting().map(|(number, _)| number).collect();
        let mut changes = Vec::new();
        for number in numbers {
            let Some(entry) = self.queue().entries.get(&number).cloned() else {
                continue;
            };
            let suffix = entry.request.suffix();
            let prospect = Prospect::of(&view, suffix, &entry.operation)?;
            self.queue()
                .set_rank(number, Rank::of(&entry.operation, &prospect));
            if !prospect.settled_at().is_some_and(|at| is_final(at, height)) {
                continue;
            }
            changes.push(Change::Entry(number, None));
            if let Prospect::Dead(obstacle) = prospect {
                let receipt = Receipt {
                    id: OperationId::of(suffix, &entry.operation),
                    kind: entry.request.kind(),
                    accepted_at: entry.accepted_at,
                    outcome: obstacle.code.to_owned(),
                    reason: obstacle.reason,
                };
                changes.push(Change::Receipt(number, Some(receipt)));
            }
        }
        if changes.is_empty() {
            return Ok(());
        }
        // What lets go of an operation must be on the disk before the queue forgets it.
        self.index.sync()?;
        let mut queue = self.queue();
        let surplus = queue.receipts.len().saturating_sub(MAX_RECEIPTS);
        let oldest = queue.receipts.keys().take(surplus);
        changes.extend(oldest.map(|number| Change::Receipt(*number, None)));
        queue.commit(changes)
    }

    /// Whether any of these entries still needs an anchor.
    pub(crate) fn is_any_needed(&self, entries: &[u64]) -> Result<bool, Error> {
        let view = self.index.view();
        for number in entries {
            let entry = self.queue().entries.get(number).cloned();
            if let Some(entry) = entry {
                let prospect = Prospect::of(&view, entry.request.suffix(), &entry.operation)?;
                if prospect.settled_at().is_none() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
