//! Operations go in and out, and each DID's state follows.

use sidelight_protocol::{
    AnchorNumber, Anchored, Kind, Operation, Stamp, State, Suffix, advance, fold, sha256,
};

use super::{Committer, count};
use crate::rows::encode;
use crate::table::{Table, chain_prefix, numbered, type_prefix};
use crate::{Change, Event, Result, StoredState};

/// What the counters and the feed need of a state that is about to change.
struct Before {
    digest: [u8; 32],
    created: Stamp,
    updated: Stamp,
    did_type: Option<String>,
}

impl Committer<'_> {
    /// `replaces` says that the same anchor gave this DID an operation before, from fewer files.
    pub(super) fn store_operation(
        &mut self,
        suffix: Suffix,
        anchored: Anchored,
        replaces: bool,
    ) -> Result<()> {
        let (number, kind) = (anchored.stamp.number, anchored.operation.kind());
        let old = if replaces {
            self.remove_operation(suffix, number)?
        } else {
            None
        };
        let usable = |operation: &Operation| !matches!(operation, Operation::Unusable { .. });
        let rewrites = old.as_ref().is_some_and(usable);
        if old.as_ref() == Some(&anchored.operation) || !(rewrites || usable(&anchored.operation)) {
            self.put_operation(suffix, &anchored);
            return Ok(());
        }

        let is_first = kind == Kind::Create
            && self
                .view
                .first_key(Table::Operations, &suffix.0, &suffix.0)?
                .is_none();
        // A DID with no operation has no state to look for.
        let (before, mut state) = if is_first {
            (None, None)
        } else {
            self.load(suffix)?
        };
        self.put_operation(suffix, &anchored);
        if is_first {
            state = State::start(anchored);
        } else if rewrites {
            state = fold(&mut self.view.history(suffix))?;
        } else if !advance(&mut state, anchored, &mut self.view.history(suffix))? {
            return Ok(());
        }
        let change = match kind {
            _ if rewrites
                || before
                    .as_ref()
                    .is_some_and(|before| number < before.updated.number) =>
            {
                Change::Revised
            }
            _ if state.as_ref().is_some_and(State::is_deactivated) => Change::Deactivated,
            Kind::Recover => Change::Recovered,
            _ => Change::Updated,
        };
        self.save(suffix, before, state, change);
        Ok(())
    }

    fn put_operation(&mut self, suffix: Suffix, Anchored { stamp, operation }: &Anchored) {
        self.view.put(
            Table::Operations,
            numbered(&suffix.0, stamp.number),
            &(stamp.time, operation),
        );
        self.file(suffix, stamp.number, operation, true);
    }

    pub(super) fn remove_operation(
        &mut self,
        suffix: Suffix,
        number: AnchorNumber,
    ) -> Result<Option<Operation>> {
        let Some(Anchored { operation, .. }) = self.view.operation(suffix, number)? else {
            return Ok(None);
        };
        self.view
            .delete(Table::Operations, numbered(&suffix.0, number));
        self.file(suffix, number, &operation, false);
        Ok(Some(operation))
    }

    fn file(&mut self, suffix: Suffix, number: AnchorNumber, operation: &Operation, present: bool) {
        if let Some((chain, commit)) = operation.filed_under() {
            self.view.mark(
                Table::Chains,
                numbered(&chain_prefix(suffix, chain, commit), number),
                present,
            );
        }
    }

    /// Follows the removal of the DID's operations from `first_gone` on.
    pub(super) fn refold_above(&mut self, suffix: Suffix, first_gone: AnchorNumber) -> Result<()> {
        let (before, _) = self.load(suffix)?;
        if before
            .as_ref()
            .is_some_and(|before| before.updated.number >= first_gone)
        {
            let state = fold(&mut self.view.history(suffix))?;
            self.save(suffix, before, state, Change::Revised);
        }
        Ok(())
    }

    fn load(&self, suffix: Suffix) -> Result<(Option<Before>, Option<State>)> {
        let parts = self
            .view
            .state(suffix)?
            .map(|StoredState { state, digest }| {
                (
                    Before {
                        digest,
                        created: state.created,
                        updated: state.updated,
                        did_type: state.did_type.clone(),
                    },
                    state,
                )
            });
        Ok(parts.unzip())
    }

    /// `change` names a change to a DID that existed and still does.
    fn save(
        &mut self,
        suffix: Suffix,
        before: Option<Before>,
        state: Option<State>,
        change: Change,
    ) {
        let Some(state) = state else {
            if let Some(Before {
                created,
                updated,
                did_type,
                ..
            }) = before
            {
                self.view.delete(Table::States, suffix.0);
                self.register(suffix, created, &did_type, false);
                self.events.push(Event::Did {
                    suffix,
                    change: Change::Removed,
                    stamp: updated,
                    digest: None,
                    did_type,
                });
            }
            return;
        };
        let row = encode(&state);
        let digest = sha256(&row);
        match &before {
            Some(before) if before.digest == digest => return,
            Some(before) if before.created == state.created => {}
            _ => {
                before.iter().for_each(|before| {
                    self.register(suffix, before.created, &before.did_type, false)
                });
                self.register(suffix, state.created, &state.did_type, true);
            }
        }
        self.view.put_bytes(Table::States, suffix.0, row);
        let change = if before.is_some() {
            change
        } else {
            Change::Created
        };
        self.events.push(Event::Did {
            suffix,
            change,
            stamp: state.updated,
            digest: Some(digest),
            did_type: state.did_type,
        });
    }

    fn register(
        &mut self,
        suffix: Suffix,
        created: Stamp,
        did_type: &Option<String>,
        present: bool,
    ) {
        let sign = if present { 1 } else { -1 };
        count(&mut self.totals.dids, sign);
        self.counting.did(created.time, did_type, sign);
        if let Some(did_type) = did_type {
            self.view.mark(
                Table::Types,
                [&type_prefix(did_type)[..], &suffix.0].concat(),
                present,
            );
        }
    }
}
