//! Operations go in and out, and each DID's state follows.

use sidelight_protocol::{
    AnchorNumber, Anchored, Kind, Operation, Stamp, State, Suffix, advance, fold, sha256,
};

use super::{Committer, Edit, add_signed};
use crate::rows::encode;
use crate::table::{Table, chain_prefix, numbered_key, type_prefix};
use crate::{Change, Event, Result, StoredState};

/// What the counters and the feed need of a state that is about to change.
struct OldState {
    digest: [u8; 32],
    created: Stamp,
    updated: Stamp,
    did_type: Option<String>,
}

impl OldState {
    fn of(stored: &StoredState) -> OldState {
        OldState {
            digest: stored.digest,
            created: stored.state.created,
            updated: stored.state.updated,
            did_type: stored.state.did_type.clone(),
        }
    }
}

impl Committer<'_> {
    /// Stores an operation, and brings its DID's state up to date. `is_replacement` says that the
    /// same anchor gave this DID an operation before, from fewer files, and `is_revised` that the
    /// anchor should have been there all along.
    pub(super) fn store_operation(
        &mut self,
        suffix: Suffix,
        anchored: Anchored,
        is_replacement: bool,
        is_revised: bool,
    ) -> Result<()> {
        let number = anchored.stamp.number;
        let kind = anchored.operation.kind();
        let replaced = if is_replacement {
            self.remove_operation(suffix, number)?
        } else {
            None
        };
        let is_same = replaced.as_ref() == Some(&anchored.operation);
        let replaces_usable = replaced.as_ref().is_some_and(is_usable);
        let may_change_state = !is_same && (replaces_usable || is_usable(&anchored.operation));
        if !may_change_state {
            self.put_operation(suffix, &anchored);
            return Ok(());
        }

        let is_first = kind == Kind::Create && !self.view.has_operations(suffix)?;
        // A DID with no operation has no state to look for.
        let stored = if is_first {
            None
        } else {
            self.view.state(suffix)?
        };
        let old = stored.as_ref().map(OldState::of);
        let mut state = stored.map(|stored| stored.state);
        self.put_operation(suffix, &anchored);
        if is_first {
            state = State::start(anchored);
        } else if replaces_usable {
            state = fold(&mut self.view.history(suffix))?;
        } else if !advance(&mut state, anchored, &mut self.view.history(suffix))? {
            return Ok(());
        }

        let is_late = old.as_ref().is_some_and(|old| number < old.updated.number);
        let change = if replaces_usable || is_late || is_revised {
            Change::Revised
        } else if state.as_ref().is_some_and(State::is_deactivated) {
            Change::Deactivated
        } else if kind == Kind::Recover {
            Change::Recovered
        } else {
            Change::Updated
        };
        self.replace_state(suffix, old, state, change);
        Ok(())
    }

    fn put_operation(&mut self, suffix: Suffix, anchored: &Anchored) {
        let Anchored { stamp, operation } = anchored;
        let key = numbered_key(&suffix.0, stamp.number);
        self.view
            .put(Table::Operations, key, &(stamp.time, operation));
        self.index_operation(suffix, stamp.number, operation, Edit::Add);
    }

    /// Returns the operation that was there. The DID's state is left for the caller to update.
    pub(super) fn remove_operation(
        &mut self,
        suffix: Suffix,
        number: AnchorNumber,
    ) -> Result<Option<Operation>> {
        let Some(Anchored { operation, .. }) = self.view.operation(suffix, number)? else {
            return Ok(None);
        };
        self.view
            .delete(Table::Operations, numbered_key(&suffix.0, number));
        self.index_operation(suffix, number, &operation, Edit::Remove);
        Ok(Some(operation))
    }

    /// Updates the row that leads to an operation from the commitment that it answers.
    fn index_operation(
        &mut self,
        suffix: Suffix,
        number: AnchorNumber,
        operation: &Operation,
        edit: Edit,
    ) {
        if let Some((chain, commit)) = operation.filed_under() {
            let key = numbered_key(&chain_prefix(suffix, chain, commit), number);
            self.edit_key(Table::Chains, key, edit);
        }
    }

    /// Brings a DID's state up to date after its operations from `first_gone` on were removed.
    pub(super) fn refold_after_unwind(
        &mut self,
        suffix: Suffix,
        first_gone: AnchorNumber,
    ) -> Result<()> {
        if let Some(stored) = self.view.state(suffix)?
            && stored.state.updated.number >= first_gone
        {
            let state = fold(&mut self.view.history(suffix))?;
            self.replace_state(suffix, Some(OldState::of(&stored)), state, Change::Revised);
        }
        Ok(())
    }

    /// Stores or deletes a DID's state, and adds an event if it has changed. `change` is used only
    /// for a DID that existed and still does.
    fn replace_state(
        &mut self,
        suffix: Suffix,
        old: Option<OldState>,
        new: Option<State>,
        change: Change,
    ) {
        match (old, new) {
            (None, Some(state)) => self.put_state(suffix, None, state, Change::Created),
            (Some(old), Some(state)) => self.put_state(suffix, Some(old), state, change),
            (Some(old), None) => self.remove_state(suffix, old),
            (None, None) => {}
        }
    }

    fn put_state(&mut self, suffix: Suffix, old: Option<OldState>, state: State, change: Change) {
        let row = encode(&state);
        let digest = sha256(&row);
        match old {
            Some(old) if old.digest == digest => return,
            Some(old) if old.created == state.created => {}
            // Another create now counts, so the DID may belong to another day.
            Some(old) => {
                self.index_did(suffix, old.created, old.did_type.as_deref(), Edit::Remove);
                self.index_did(suffix, state.created, state.did_type.as_deref(), Edit::Add);
            }
            None => self.index_did(suffix, state.created, state.did_type.as_deref(), Edit::Add),
        }
        self.view.put_bytes(Table::States, suffix.0, row);
        self.events.push(Event::Did {
            suffix,
            change,
            stamp: state.updated,
            digest: Some(digest),
            deactivated: Some(state.is_deactivated()),
            did_type: state.did_type,
        });
    }

    fn remove_state(&mut self, suffix: Suffix, old: OldState) {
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

fn is_usable(operation: &Operation) -> bool {
    !matches!(operation, Operation::Unusable { .. })
}
