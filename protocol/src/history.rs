//! The look-ups that folding makes in one DID's operations.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;

use crate::{AnchorNumber, Anchored, Chain, Operation};

/// One DID's stored operations.
pub trait History {
    type Error;

    /// The earliest usable create.
    fn first_create(&mut self) -> Result<Option<Anchored>, Self::Error>;

    /// The earliest usable operation under a commit value whose number is at least `from`.
    fn first_under(
        &mut self,
        chain: Chain,
        commit: &[u8; 32],
        from: AnchorNumber,
    ) -> Result<Option<Anchored>, Self::Error>;
}

/// A history as it stood after the anchor `last`.
pub struct Until<'a, H> {
    pub history: &'a mut H,
    pub last: AnchorNumber,
}

impl<H: History> History for Until<'_, H> {
    type Error = H::Error;

    fn first_create(&mut self) -> Result<Option<Anchored>, H::Error> {
        Ok(self
            .history
            .first_create()?
            .filter(|found| found.stamp.number <= self.last))
    }

    fn first_under(
        &mut self,
        chain: Chain,
        commit: &[u8; 32],
        from: AnchorNumber,
    ) -> Result<Option<Anchored>, H::Error> {
        Ok(self
            .history
            .first_under(chain, commit, from)?
            .filter(|found| found.stamp.number <= self.last))
    }
}

/// A history that is not in a store, such as the one in a proof.
#[derive(Clone, Debug, Default)]
pub struct InMemory {
    operations: BTreeMap<AnchorNumber, Anchored>,
    /// The signed ones, by the commit value that they are filed under.
    filed: BTreeSet<([u8; 32], AnchorNumber)>,
}

impl InMemory {
    pub fn insert(&mut self, anchored: Anchored) {
        let number = anchored.stamp.number;
        if let Some((_, commit)) = anchored.operation.filed_under() {
            self.filed.insert((*commit, number));
        }
        self.operations.insert(number, anchored);
    }
}

impl History for InMemory {
    type Error = Infallible;

    fn first_create(&mut self) -> Result<Option<Anchored>, Infallible> {
        let is_create = |one: &&Anchored| matches!(one.operation, Operation::Create { .. });
        Ok(self.operations.values().find(is_create).cloned())
    }

    fn first_under(
        &mut self,
        chain: Chain,
        commit: &[u8; 32],
        from: AnchorNumber,
    ) -> Result<Option<Anchored>, Infallible> {
        let filed = self
            .filed
            .range((*commit, from)..=(*commit, AnchorNumber(u64::MAX)));
        let mut operations = filed.map(|(_, number)| &self.operations[number]);
        Ok(operations
            .find(|one| one.operation.filed_under() == Some((chain, commit)))
            .cloned())
    }
}
