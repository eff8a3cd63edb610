//! The states that a commit changes. Each is read once and written once, however many of the
//! commit's operations are on its DID.

use std::collections::HashMap;

use sidelight_protocol::{Advance, Draft, Stamp, State, Suffix, fold, sha256};

use super::{Committer, Edit, add_signed};
use crate::rows::{decode, encode, split_state};
use crate::table::{Table, type_prefix};
use crate::{Change, Event, Result, View};

/// One DID while a commit works on it.
pub(super) struct OpenState {
    /// Its row before the commit.
    stored: Option<Vec<u8>>,
    pub draft: Option<Draft>,
    pub advanced: Advance,
    /// A fork or a late file has touched its past.
    pub is_revised: bool,
}

impl OpenState {
    /// For a DID that had no state.
    pub fn new(draft: Option<Draft>) -> OpenState {
        OpenState {
            stored: None,
            draft,
            advanced: Advance::Changed,
            is_revised: false,
        }
    }

    fn stored_bytes(&self) -> usize {
        self.stored.as_ref().map_or(0, Vec::len)
    }
}

#[derive(Default)]
pub(super) struct OpenStates {
    /// In the order of their first change. One is absent while it is taken.
    states: Vec<(Suffix, Option<OpenState>)>,
    places: HashMap<Suffix, usize>,
    /// The size of their rows before the commit.
    pub bytes: usize,
}

impl OpenStates {
    pub fn has(&self, suffix: Suffix) -> bool {
        self.places.contains_key(&suffix)
    }

    /// Reads the state if it is not open yet, but for its document.
    pub fn take(&mut self, suffix: Suffix, view: &View<'_>) -> Result<OpenState> {
        if let Some(open) = self
            .places
            .get(&suffix)
            .and_then(|place| self.states[*place].1.take())
        {
            return Ok(open);
        }
        let stored = view.state_bytes(suffix)?;
        let head = stored.as_deref().map(split_state).transpose()?;
        let draft = head.map(|(head, _)| Draft::resume(head));
        Ok(OpenState {
            stored,
            draft,
            advanced: Advance::Unchanged,
            is_revised: false,
        })
    }

    /// Keeps it, unless reading it again would give the same.
    pub fn put(&mut self, suffix: Suffix, open: OpenState) {
        let has_walked = open.draft.as_ref().is_some_and(Draft::has_walked);
        if open.advanced == Advance::Unchanged && !has_walked {
            return;
        }
        let place = *self.places.entry(suffix).or_insert(self.states.len());
        if place == self.states.len() {
            self.bytes += open.stored_bytes();
            self.states.push((suffix, Some(open)));
        } else {
            self.states[place].1 = Some(open);
        }
    }
}

impl Committer<'_> {
    /// Stores or deletes each open state, and adds an event for each that has changed.
    pub(super) fn write_states(&mut self) -> Result<()> {
        for (suffix, open) in std::mem::take(&mut self.states).states {
            let Some(open) = open else { continue };
            let old = open.stored.as_deref().map(split_state).transpose()?;
            let document = || decode(old.as_ref().map_or(&[], |(_, document)| document));
            let state = match open.advanced {
                Advance::NeedsFold => fold(&mut self.view.history(suffix))?,
                Advance::Unchanged => continue,
                Advance::Changed => open.draft.map(|draft| draft.finish(document)).transpose()?,
            };
            let Some(state) = state else {
                if let Some((old, _)) = old {
                    self.remove_state(suffix, old);
                }
                continue;
            };
            let mut row = encode(&state);
            if Some(&row) != open.stored.as_ref() {
                row.shrink_to(row.len() + 4096);
                self.put_state(
                    suffix,
                    old.map(|(head, _)| head),
                    (state, row),
                    open.is_revised,
                );
            }
        }
        Ok(())
    }

    fn put_state(
        &mut self,
        suffix: Suffix,
        old: Option<State>,
        (state, row): (State, Vec<u8>),
        is_revised: bool,
    ) {
        // If another create now counts, the DID may belong to another day.
        if old.as_ref().is_none_or(|old| old.created != state.created) {
            if let Some(old) = &old {
                self.index_did(suffix, old.created, old.did_type.as_deref(), Edit::Remove);
            }
            self.index_did(suffix, state.created, state.did_type.as_deref(), Edit::Add);
        }
        let change = match old {
            None => Change::Created,
            Some(_) if is_revised => Change::Revised,
            Some(_) if state.is_deactivated() => Change::Deactivated,
            Some(old) if old.recovered != state.recovered => Change::Recovered,
            Some(_) => Change::Updated,
        };
        self.events.push(Event::Did {
            suffix,
            change,
            stamp: state.updated,
            digest: Some(sha256(&row)),
            deactivated: Some(state.is_deactivated()),
            did_type: state.did_type,
        });
        self.view.put_bytes(Table::States, suffix.0, row);
    }

    fn remove_state(&mut self, suffix: Suffix, old: State) {
        self.view.delete(Table::States, suffix.0);
        self.index_did(suffix, old.created, old.did_type.as_deref(), Edit::Remove);
        self.events.push(Event::Did {
            suffix,
            change: Change::Removed,
            stamp: old.updated,
            digest: None,
            did_type: old.did_type,
            deactivated: Some(false),
        });
    }

    /// Updates the listing by type, the counters and the totals for one DID.
    fn index_did(&mut self, suffix: Suffix, created: Stamp, did_type: Option<&str>, edit: Edit) {
        add_signed(&mut self.totals.dids, edit.sign());
        self.counters.count_did(created.time, did_type, edit.sign());
        if let Some(did_type) = did_type {
            let key = [&type_prefix(did_type)[..], &suffix.0].concat();
            self.edit_key(Table::Types, key, edit);
        }
    }
}
