//! Every change to the index. One commit is one write batch: rows, states, counters, events and the
//! progress marker.

mod batches;
mod blocks;
mod files;
mod states;

use std::sync::MutexGuard;

pub use batches::Settlement;
pub use blocks::{NewAnchor, NewBlock};
use rocksdb::WriteBatch;
use sidelight_protocol::{AnchorNumber, Kind, Operation, Outcome, Suffix};

use crate::event::EVENTS_PER_ROW;
use crate::index::store::TOTALS;
use crate::table::{Table, number_key, numbered};
use crate::tally::Counting;
use crate::{Anchor, AnchorFilter, Error, Event, Index, Pending, Result, Totals, View};

/// One commit in the making. Each public method makes it and ends it.
pub struct Committer<'a> {
    index: &'a Index,
    view: View<'a>,
    totals: Totals,
    events: Vec<Event>,
    counting: Counting,
    _turn: MutexGuard<'a, ()>,
}

impl<'a> Committer<'a> {
    pub(crate) fn new(index: &'a Index, turn: MutexGuard<'a, ()>) -> Self {
        let view = View::latest(index.store(), index.network());
        Committer {
            index,
            view,
            totals: index.totals(),
            events: Vec::new(),
            counting: Counting::default(),
            _turn: turn,
        }
    }

    /// Replaces an anchor's row, and all that follows from it but its operations. Either side may
    /// be absent.
    fn replace_anchor(&mut self, old: Option<&Anchor>, new: Option<&Anchor>, unborn: Vec<Suffix>) {
        for (anchor, present) in [(old, false), (new, true)] {
            let Some(anchor) = anchor else { continue };
            let (writer, outcome) = (Some(anchor.writer), Some(anchor.verdict.outcome()));
            let filters = [(writer, None), (None, outcome), (writer, outcome)];
            for prefix in filters
                .into_iter()
                .filter_map(|(writer, outcome)| AnchorFilter { writer, outcome }.prefix())
            {
                self.view
                    .mark(Table::Lookups, numbered(&prefix, anchor.number()), present);
            }
            let sign = if present { 1 } else { -1 };
            self.counting.anchor(anchor, sign);
            count(&mut self.totals.anchors, sign);
            count(
                &mut self.totals.operations,
                sign * anchor.verdict.counts.total() as i64,
            );
            count(
                &mut self.totals.pending,
                sign * i64::from(outcome == Some(Outcome::Pending)),
            );
        }
        let Some(&Anchor {
            stamp,
            txid,
            writer,
            fee,
            ..
        }) = new.or(old)
        else {
            return;
        };
        match new {
            Some(anchor) => self
                .view
                .put(Table::Anchors, number_key(stamp.number), anchor),
            None => self.view.delete(Table::Anchors, number_key(stamp.number)),
        }
        let verdict = new.map(|anchor| Box::new(anchor.verdict.clone()));
        self.events.push(Event::Anchor {
            stamp,
            txid,
            writer,
            fee,
            verdict,
            unborn,
        });
    }

    fn replace_pending(&mut self, number: AnchorNumber, new: Option<Pending>) -> Result<()> {
        let old = self.view.pending(number)?;
        let untried = |pending: Option<Pending>| {
            i64::from(pending.is_some_and(|pending| pending.attempts == 0))
        };
        count(&mut self.totals.untried, untried(new) - untried(old));
        match (old, new) {
            (_, Some(pending)) => self.view.put(Table::Pending, number_key(number), &pending),
            (Some(_), None) => self.view.delete(Table::Pending, number_key(number)),
            (None, None) => {}
        }
        Ok(())
    }

    fn finish(mut self) -> Result<()> {
        self.counting.write(&mut self.view)?;
        for run in self.events.chunks(EVENTS_PER_ROW) {
            self.totals.events += run.len() as u64;
            self.view
                .put(Table::Events, self.totals.events.to_be_bytes(), run);
        }
        self.view.put(Table::Meta, TOTALS, &self.totals);

        let changes = std::mem::take(&mut self.view.changes);
        drop(self.view);
        let size = changes
            .iter()
            .flatten()
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len) + 12)
            .sum();
        let (store, mut batch) = (self.index.store(), WriteBatch::with_capacity_bytes(size));
        for (table, rows) in Table::ALL.into_iter().zip(changes) {
            let family = store.family(table);
            for (key, value) in rows {
                match value {
                    Some(value) => batch.put_cf(family, key, value),
                    None => batch.delete_cf(family, key),
                }
            }
        }
        store.db.write(batch).map_err(Error::writing)?;
        self.index.publish(self.totals);
        self.index.shed_buffers();
        Ok(())
    }
}

fn count(total: &mut u64, change: i64) {
    *total = total.saturating_add_signed(change);
}

fn is_unusable_create(operation: &Operation) -> bool {
    matches!(
        operation,
        Operation::Unusable {
            kind: Kind::Create,
            ..
        }
    )
}
