//! Reads a current state with one look-up and no snapshot, which is what most requests need.

use std::sync::atomic::{AtomicU64, Ordering};

use sidelight_protocol::Suffix;

use super::{Index, Role};
use crate::table::Table;
use crate::{Freshness, Result, StoredState};

/// Tells a reader whether a commit came between two of its reads.
pub(crate) struct Generation {
    /// Odd while the rows and the totals in memory may disagree.
    number: AtomicU64,
    /// The last ones at which no DID was found to be in doubt, and at which one was.
    without_doubts: AtomicU64,
    with_doubts: AtomicU64,
}

/// The rows are changing until this is dropped.
pub(crate) struct Changing<'a>(&'a Generation);

impl Default for Generation {
    fn default() -> Generation {
        Generation {
            number: AtomicU64::new(0),
            without_doubts: AtomicU64::new(u64::MAX),
            with_doubts: AtomicU64::new(u64::MAX),
        }
    }
}

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        self.0.number.fetch_add(1, Ordering::SeqCst);
    }
}

impl Index {
    /// For the holder of the commit lock.
    pub(crate) fn changing(&self) -> Changing<'_> {
        self.0.generation.number.fetch_add(1, Ordering::SeqCst);
        Changing(&self.0.generation)
    }

    /// What [`Index::view_about`] and [`crate::View::state`] would give. It gives nothing if the
    /// DID has no state, and whenever only a view can tell.
    pub fn quick_state(&self, suffix: Suffix) -> Result<Option<(StoredState, Freshness)>> {
        let Generation {
            number,
            without_doubts,
            with_doubts,
        } = &self.0.generation;
        let before = number.load(Ordering::SeqCst);
        let is_unchanged = || number.load(Ordering::SeqCst) == before;
        let is_reader = matches!(self.0.role, Role::Reader { .. });
        if is_reader || before % 2 == 1 || with_doubts.load(Ordering::SeqCst) == before {
            return Ok(None);
        }
        if without_doubts.load(Ordering::SeqCst) != before {
            if self.view().doubted_dids().next().is_some() || !is_unchanged() {
                with_doubts.store(before, Ordering::SeqCst);
                return Ok(None);
            }
            without_doubts.store(before, Ordering::SeqCst);
        }
        let (freshness, store) = (self.freshness(), self.store());
        match store
            .db
            .get_pinned_cf(store.family(Table::States), suffix.0)?
        {
            Some(row) if is_unchanged() => Ok(Some((StoredState::decode(&row)?, freshness))),
            _ => Ok(None),
        }
    }
}
