//! Operations go in and out, and each DID's draft follows.

use sidelight_protocol::{
    Advance, AnchorNumber, Anchored, Draft, Kind, Operation, Suffix, advance,
};

use super::states::OpenState;
use super::{Committer, Edit};
use crate::Result;
use crate::table::{Table, chain_prefix, numbered_key};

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

        // A DID with no operation has no state to look for.
        let is_first = kind == Kind::Create && !self.view.has_operations(suffix)?;
        self.put_operation(suffix, &anchored);
        if is_first {
            self.states
                .put(suffix, OpenState::new(Draft::start(anchored)));
            return Ok(());
        }
        let mut open = self.states.take(suffix, &self.view)?;
        let is_late = open
            .draft
            .as_ref()
            .is_some_and(|draft| number < draft.head().version());
        let advanced = match replaces_usable || open.advanced == Advance::NeedsFold {
            true => Advance::NeedsFold,
            false => advance(&mut open.draft, anchored, &mut self.view.history(suffix))?,
        };
        if advanced != Advance::Unchanged {
            open.advanced = advanced;
            open.is_revised |= replaces_usable || is_late || is_revised;
        }
        self.states.put(suffix, open);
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
        let mut open = self.states.take(suffix, &self.view)?;
        if open
            .draft
            .as_ref()
            .is_some_and(|draft| draft.head().version() >= first_gone)
        {
            open.advanced = Advance::NeedsFold;
            open.is_revised = true;
        }
        self.states.put(suffix, open);
        // Nothing more changes it, so its old row need not stay in memory.
        self.write_states()
    }
}

fn is_usable(operation: &Operation) -> bool {
    !matches!(operation, Operation::Unusable { .. })
}
