//! Storing what a try at an anchor's files gave.

use std::collections::BTreeSet;

use sidelight_protocol::files::Batch;
use sidelight_protocol::{AnchorNumber, Anchored, Outcome, Reason};

use super::{Committer, STATE_BYTES, is_unusable_create};
use crate::rows::BatchKeys;
use crate::table::{Lookup, Table, number_key};
use crate::{Anchor, Index, Pending, Result};

/// The result of one try at fetching and reading an anchor's files.
#[derive(Debug)]
pub struct Settlement {
    /// The anchor as it was when the try began. If it has changed since, the try is void.
    pub anchor: Anchor,
    /// What the files give, and the multihashes of the stored blocks that were read for it; or
    /// nothing, if the try brought nothing new.
    pub read: Option<(Batch, BTreeSet<Vec<u8>>)>,
    /// The schedule, should a file still be missing.
    pub pending: Pending,
}

impl Index {
    /// Settles them all, in as few commits as memory allows.
    pub fn settle(&self, mut settlements: Vec<Settlement>) -> Result<()> {
        while !settlements.is_empty() {
            settlements = self.committer()?.settle(settlements)?;
        }
        Ok(())
    }
}

impl Committer<'_> {
    /// Stores each try's verdict, operations and retry schedule, and updates the DIDs' states.
    /// It stops early to bound its memory, and returns the tries that are left.
    pub fn settle(mut self, settlements: Vec<Settlement>) -> Result<Vec<Settlement>> {
        let mut settlements = settlements.into_iter().peekable();
        while let Some(settlement) = settlements.next_if(|next| self.has_room_for(next)) {
            let anchor = &settlement.anchor;
            let number = anchor.number();
            if let Some(undecided) = self.view.undecided(number)? {
                self.settle_undecided(undecided, settlement)?;
                continue;
            }
            if self.view.anchor(number)?.as_ref() != Some(anchor) {
                continue;
            }
            let verdict = match &settlement.read {
                Some((batch, _)) => &batch.verdict,
                None => &anchor.verdict,
            };
            let is_pending = verdict.outcome() == Outcome::Pending;
            if verdict.reason != Some(Reason::Unread) {
                self.note_arrival(anchor.txid, verdict)?;
            }
            let is_revised = self.is_revised(number)?;
            self.replace_pending(number, is_pending.then_some(settlement.pending))?;
            if let Some((batch, blocks)) = settlement.read {
                self.store_batch(anchor, batch, blocks, is_revised)?;
                self.clear_doubts(number)?;
            }
        }
        self.finish()?;
        Ok(settlements.collect())
    }

    /// A state that is open already costs nothing more, however large it is.
    fn has_room_for(&self, settlement: &Settlement) -> bool {
        let mut operations = settlement
            .read
            .iter()
            .flat_map(|(batch, _)| &batch.operations);
        self.states.bytes < STATE_BYTES || operations.all(|(suffix, _)| self.states.has(*suffix))
    }

    fn store_batch(
        &mut self,
        anchor: &Anchor,
        mut batch: Batch,
        blocks: BTreeSet<Vec<u8>>,
        is_revised: bool,
    ) -> Result<()> {
        let number = anchor.number();
        // In key order, each read of a state finds the last one's part of the table still at hand.
        batch.operations.sort_unstable_by_key(|(suffix, _)| *suffix);
        let old = self.view.batch_keys(number)?;
        let new = BatchKeys {
            suffixes: batch.operations.iter().map(|(suffix, _)| *suffix).collect(),
            multihashes: blocks.iter().cloned().collect(),
        };
        self.view.put(Table::Batches, number_key(number), &new);

        for multihash in &old.multihashes {
            if !blocks.contains(multihash) {
                self.release_file_block(multihash, number);
            }
        }
        for multihash in blocks {
            let key = Lookup::FileBlock.key(&multihash, number);
            self.view.put_key(Table::Lookups, key);
        }
        if batch.verdict == anchor.verdict {
            return Ok(());
        }
        let unusable_creates = batch
            .operations
            .iter()
            .filter(|(_, operation)| is_unusable_create(operation))
            .map(|(suffix, _)| *suffix)
            .collect();
        let updated = Anchor {
            verdict: batch.verdict,
            ..anchor.clone()
        };
        self.replace_anchor(Some(anchor), Some(&updated), unusable_creates);
        // More files only ever name more DIDs, so no old operation is left without a successor.
        for (suffix, operation) in batch.operations {
            let is_replacement = old.suffixes.binary_search(&suffix).is_ok();
            let anchored = Anchored {
                stamp: anchor.stamp,
                operation,
            };
            self.store_operation(suffix, anchored, is_replacement, is_revised)?;
        }
        Ok(())
    }

    /// Records that the anchor no longer uses an IPFS block. The block itself stays. It may be the
    /// last copy anywhere, and an anchor that a fork took often comes back.
    pub(super) fn release_file_block(&mut self, multihash: &[u8], number: AnchorNumber) {
        self.view
            .delete(Table::Lookups, Lookup::FileBlock.key(multihash, number));
    }
}
