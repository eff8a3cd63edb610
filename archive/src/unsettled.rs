//! Batches that have been read during a replay, on their way to a commit.

use sidelight_index::{Index, Settlement};

use crate::Error;

/// About the memory that they may take.
const MAX_BYTES: usize = 4 << 20;
const BATCH_OVERHEAD: usize = 4 << 10;

/// A commit rewrites every state that it touches, so batches share one.
#[derive(Default)]
pub(crate) struct Unsettled {
    settlements: Vec<Settlement>,
    bytes: usize,
}

impl Unsettled {
    pub fn push(&mut self, index: &Index, settlement: Settlement) -> Result<(), Error> {
        // A later block may change an undecided anchor, which would make its try void.
        let is_undecided = index
            .view()
            .undecided(settlement.anchor.number())?
            .is_some();
        self.bytes += BATCH_OVERHEAD
            + settlement
                .read
                .as_ref()
                .map_or(0, |(batch, _)| batch.weight);
        self.settlements.push(settlement);
        if is_undecided || self.bytes >= MAX_BYTES {
            self.commit(index)?;
        }
        Ok(())
    }

    pub fn commit(&mut self, index: &Index) -> Result<(), Error> {
        Ok(index.settle(std::mem::take(self).settlements)?)
    }
}
