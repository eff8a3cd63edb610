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
    /// Rises whenever a state may have changed.
    states: AtomicU64,
    /// The last numbers at which no DID was found to be in doubt, and at which one was.
    without_doubts: AtomicU64,
    with_doubts: AtomicU64,
}

/// While it stays the same, so does every DID's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StatesVersion(u64);

/// The rows are changing until this is dropped.
pub(crate) struct Changing<'a>(&'a Generation);

impl Default for Generation {
    fn default() -> Generation {
        Generation {
            number: AtomicU64::new(0),
            states: AtomicU64::new(0),
            without_doubts: AtomicU64::new(u64::MAX),
            with_doubts: AtomicU64::new(u64::MAX),
        }
    }
}

impl Changing<'_> {
    pub fn note_changed_states(&self) {
        self.0.states.fetch_add(1, Ordering::SeqCst);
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
        let read = || -> Result<Option<StoredState>> {
            let store = self.store();
            let row = store
                .db
                .get_pinned_cf(store.family(Table::States), suffix.0)?;
            row.map(|row| StoredState::decode(&row)).transpose()
        };
        match self.between_commits(read) {
            Some((state, freshness)) => Ok(state?.map(|state| (state, freshness))),
            None => Ok(None),
        }
    }

    /// For a cache of answers. It gives nothing during a commit, or while any DID is in doubt.
    pub fn states_version(&self) -> Option<(StatesVersion, Freshness)> {
        self.between_commits(|| StatesVersion(self.0.generation.states.load(Ordering::SeqCst)))
    }

    /// What `read` gives, if the freshness is known to hold for that, whichever DID it is about.
    fn between_commits<T>(&self, read: impl FnOnce() -> T) -> Option<(T, Freshness)> {
        let Generation {
            number,
            without_doubts,
            with_doubts,
            ..
        } = &self.0.generation;
        let before = number.load(Ordering::SeqCst);
        let is_unchanged = || number.load(Ordering::SeqCst) == before;
        let is_reader = matches!(self.0.role, Role::Reader { .. });
        if is_reader || before % 2 == 1 || with_doubts.load(Ordering::SeqCst) == before {
            return None;
        }
        if without_doubts.load(Ordering::SeqCst) != before {
            if self.view().doubted_dids().next().is_some() || !is_unchanged() {
                with_doubts.store(before, Ordering::SeqCst);
                return None;
            }
            without_doubts.store(before, Ordering::SeqCst);
        }
        let (freshness, value) = (self.freshness(), read());
        is_unchanged().then_some((value, freshness))
    }
}
