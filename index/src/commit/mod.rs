//! Every change to the index. One commit is one write batch: rows, states, counters, events and the
//! totals.

mod arrivals;
mod batches;
mod blocks;
mod files;
mod operations;
mod revise;
mod states;
mod undecided;

use std::sync::MutexGuard;

pub use batches::Settlement;
pub use blocks::{Judgement, NewAnchor, NewBlock};
pub use revise::Revision;
use rocksdb::WriteBatch;
use sidelight_protocol::{AnchorNumber, Kind, Operation, Outcome, Suffix};

use self::states::OpenStates;
use crate::event::{EVENTS_PER_ROW, encode_run};
use crate::index::store::TOTALS;
use crate::table::{Table, number_key, numbered_key};
use crate::tally::CounterChanges;
use crate::{Anchor, AnchorFilter, Error, Event, Index, Pending, Result, Totals, View};

/// The bytes to reserve in a write batch for each row, beside its key and value.
const ROW_OVERHEAD: usize = 12;

/// A commit that can end early does so once the states that it rewrites are this large. One anchor
/// or one block is never split, so it may take more.
const STATE_BYTES: usize = 16 << 20;

/// One commit in the making. Each public method consumes it, and writes all of its changes or none.
pub struct Committer<'a> {
    index: &'a Index,
    view: View<'a>,
    totals: Totals,
    events: Vec<Event>,
    states: OpenStates,
    counters: CounterChanges,
    _guard: MutexGuard<'a, ()>,
}

/// Lets one function do a change to the secondary indexes and counters, and undo it.
#[derive(Clone, Copy)]
enum Edit {
    Add,
    Remove,
}

impl Edit {
    fn sign(self) -> i64 {
        match self {
            Edit::Add => 1,
            Edit::Remove => -1,
        }
    }
}

impl<'a> Committer<'a> {
    pub(crate) fn new(index: &'a Index, guard: MutexGuard<'a, ()>) -> Self {
        let view = View::latest(index.store(), index.network());
        Committer {
            index,
            view,
            totals: index.totals(),
            events: Vec::new(),
            states: OpenStates::default(),
            counters: CounterChanges::default(),
            _guard: guard,
        }
    }

    /// Adds or removes a row that has no value.
    fn edit_key(&mut self, table: Table, key: Vec<u8>, edit: Edit) {
        match edit {
            Edit::Add => self.view.put_key(table, key),
            Edit::Remove => self.view.delete(table, key),
        }
    }

    /// Replaces an anchor's row, and all that follows from it but its operations. Either side may
    /// be absent.
    fn replace_anchor(
        &mut self,
        old: Option<&Anchor>,
        new: Option<&Anchor>,
        unusable_creates: Vec<Suffix>,
    ) {
        let Some(anchor) = new.or(old) else {
            return;
        };
        if let Some(old) = old {
            self.index_anchor(old, Edit::Remove);
        }
        let key = number_key(anchor.number());
        if let Some(new) = new {
            self.index_anchor(new, Edit::Add);
            self.view.put(Table::Anchors, key, new);
        } else {
            self.view.delete(Table::Anchors, key);
        }
        self.events.push(Event::Anchor {
            stamp: anchor.stamp,
            txid: anchor.txid,
            writer: anchor.writer,
            fee: anchor.fee,
            verdict: new.map(|new| Box::new(new.verdict.clone())),
            unusable_creates,
        });
    }

    /// Updates the listings by writer and outcome, the counters and the totals for one anchor.
    fn index_anchor(&mut self, anchor: &Anchor, edit: Edit) {
        let writer = Some(anchor.writer);
        let outcome = Some(anchor.verdict.outcome());
        for (writer, outcome) in [(writer, None), (None, outcome), (writer, outcome)] {
            let filter = AnchorFilter { writer, outcome };
            if let Some(prefix) = filter.prefix() {
                self.edit_key(Table::Lookups, numbered_key(&prefix, anchor.number()), edit);
            }
        }
        let sign = edit.sign();
        let operations = anchor.verdict.counts.total() as i64;
        self.counters.count_anchor(anchor, sign);
        add_signed(&mut self.totals.anchors, sign);
        add_signed(&mut self.totals.operations, sign * operations);
        if outcome == Some(Outcome::Pending) {
            add_signed(&mut self.totals.pending, sign);
        }
    }

    /// Sets or deletes an anchor's retry schedule, and keeps the count of untried anchors.
    fn replace_pending(&mut self, number: AnchorNumber, new: Option<Pending>) -> Result<()> {
        let old = self.view.pending(number)?;
        let untried = |pending: Option<Pending>| {
            i64::from(pending.is_some_and(|pending| pending.attempts == 0))
        };
        add_signed(&mut self.totals.untried, untried(new) - untried(old));
        match (old, new) {
            (_, Some(pending)) => self.view.put(Table::Pending, number_key(number), &pending),
            (Some(_), None) => {
                self.view.delete(Table::Pending, number_key(number));
                if self.is_revised(number)? {
                    self.view.delete(Table::Meta, revise::revised_key(number));
                }
            }
            (None, None) => {}
        }
        Ok(())
    }

    fn is_revised(&self, number: AnchorNumber) -> Result<bool> {
        let mark = self
            .view
            .read(Table::Meta, &revise::revised_key(number), |_| Ok(()))?;
        Ok(mark.is_some())
    }

    /// Adds the states, counters, events and totals to the changes, and writes them all in one
    /// batch.
    fn finish(mut self) -> Result<()> {
        self.write_states()?;
        self.counters.write(&mut self.view)?;
        for run in self.events.chunks(EVENTS_PER_ROW) {
            self.totals.events += run.len() as u64;
            let key = self.totals.events.to_be_bytes();
            self.view.put_bytes(Table::Events, key, encode_run(run));
        }
        self.view.put(Table::Meta, TOTALS, &self.totals);

        let changes = std::mem::take(&mut self.view.changes);
        drop(self.view);
        let has_states = !changes[Table::States as usize].is_empty();
        let size = changes
            .iter()
            .flatten()
            .map(|(key, value)| key.len() + value.as_ref().map_or(0, Vec::len) + ROW_OVERHEAD)
            .sum();
        let store = self.index.store();
        let mut batch = WriteBatch::with_capacity_bytes(size);
        for (table, rows) in Table::ALL.into_iter().zip(changes) {
            let family = store.family(table);
            for (key, value) in rows {
                match value {
                    Some(value) => batch.put_cf(family, key, value),
                    None => batch.delete_cf(family, key),
                }
            }
        }
        let changing = self.index.changing();
        if has_states {
            changing.note_changed_states();
        }
        store.db.write(batch).map_err(Error::writing)?;
        self.index.publish_totals(self.totals);
        drop(changing);
        self.index.flush_large_buffers();
        if size > 2 * STATE_BYTES {
            self.index.flush_states();
        }
        Ok(())
    }
}

fn add_signed(total: &mut u64, change: i64) {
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
