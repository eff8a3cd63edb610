//! The look-ups that folding makes in one DID's operations.

use std::collections::BTreeMap;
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
pub struct InMemory(BTreeMap<AnchorNumber, Anchored>);

impl InMemory {
    pub fn insert(&mut self, anchored: Anchored) {
        self.0.insert(anchored.stamp.number, anchored);
    }
}

impl History for InMemory {
    type Error = Infallible;

    fn first_create(&mut self) -> Result<Option<Anchored>, Infallible> {
        Ok(self
            .0
            .values()
            .find(|one| matches!(one.operation, Operation::Create { .. }))
            .cloned())
    }

    fn first_under(
        &mut self,
        chain: Chain,
        commit: &[u8; 32],
        from: AnchorNumber,
    ) -> Result<Option<Anchored>, Infallible> {
        Ok(self
            .0
            .range(from..)
            .map(|(_, one)| one)
            .find(|one| one.operation.filed_under() == Some((chain, commit)))
            .cloned())
    }
}
