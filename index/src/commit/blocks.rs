//! Appending blocks, and its reverse.

use std::collections::BTreeSet;

use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Outcome, Suffix};

use super::{Committer, is_unusable_create};
use crate::queries::lock_key;
use crate::table::{Lookup, Table, height_key, number_in, number_key};
use crate::{Anchor, Block, Error, Event, Ignored, LockCandidate, Pending, Result, Tip};

/// Lock candidates are kept this many blocks longer than a lock lasts. Only a deeper fork reads
/// blocks again for them.
const LOCK_MARGIN: u32 = 288;
/// An unwinding commit ends with the block that takes it past this many operations.
const UNWIND_OPERATIONS: usize = 50_000;

/// A transaction that carries the prefix.
#[derive(Clone, Debug)]
pub struct NewAnchor {
    pub row: std::result::Result<Anchor, Ignored>,
    pub evidence: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct NewBlock {
    pub height: Height,
    pub block: Block,
    pub anchors: Vec<NewAnchor>,
    pub lock_candidates: Vec<LockCandidate>,
    /// The transactions of locks, here or in earlier blocks, that have none stored.
    pub lock_evidence: Vec<(Height, LedgerHash, Vec<u8>)>,
}

impl Committer<'_> {
    /// Adds blocks that follow the tip.
    pub fn append(mut self, blocks: Vec<NewBlock>) -> Result<()> {
        let network = self.index.network();
        for NewBlock {
            height,
            block,
            anchors,
            lock_candidates,
            lock_evidence,
        } in blocks
        {
            if height
                != self
                    .totals
                    .tip
                    .map_or(network.genesis_height, |tip| tip.height.plus(1))
            {
                return Err(Error::Store(format!(
                    "block {height} does not follow the tip"
                )));
            }
            self.totals.tip = Some(Tip {
                height,
                hash: block.hash,
                time: block.time,
            });
            self.view.put(Table::Blocks, height_key(height), &block);
            anchors
                .into_iter()
                .try_for_each(|anchor| self.add_anchor(anchor))?;
            for (height, txid, evidence) in lock_evidence {
                self.view
                    .put_bytes(Table::Evidence, lock_key(height, txid), evidence);
            }
            self.put_candidates(height, &lock_candidates);
            let expired = height.minus(network.lock_duration.saturating_add(LOCK_MARGIN));
            if expired >= network.genesis_height && expired < height {
                self.view.delete(Table::Locks, height_key(expired));
                self.totals.locks_from = self.totals.locks_from.max(expired.plus(1));
            }
        }
        self.finish()
    }

    fn add_anchor(&mut self, NewAnchor { row, evidence }: NewAnchor) -> Result<()> {
        let (number, txid) = match &row {
            Ok(anchor) => {
                self.replace_anchor(None, Some(anchor), Vec::new());
                self.replace_pending(
                    anchor.number(),
                    (anchor.verdict.outcome() == Outcome::Pending).then(Pending::default),
                )?;
                (anchor.number(), anchor.txid)
            }
            Err(ignored) => {
                self.view
                    .put(Table::Ignored, number_key(ignored.stamp.number), ignored);
                (ignored.stamp.number, ignored.txid)
            }
        };
        self.view
            .mark(Table::Lookups, Lookup::Txid.key(&txid.0, number), true);
        self.view
            .put_bytes(Table::Evidence, number_key(number), evidence);
        Ok(())
    }

    fn put_candidates(&mut self, height: Height, candidates: &[LockCandidate]) {
        if !candidates.is_empty() {
            self.view.put_bytes(
                Table::Locks,
                height_key(height),
                candidates.iter().flat_map(LockCandidate::pack).collect(),
            );
        }
    }

    /// Stores candidates that had expired or were never given, and notes from where on they are now
    /// complete.
    pub fn complete_locks(
        mut self,
        from: Height,
        blocks: &[(Height, Vec<LockCandidate>)],
    ) -> Result<()> {
        blocks
            .iter()
            .for_each(|(height, candidates)| self.put_candidates(*height, candidates));
        self.totals.locks_from = from;
        self.finish()
    }

    /// Removes blocks from the tip down to `first_gone`, with all but their files, and refolds the
    /// DIDs that they touched. It stops early to bound its memory, and returns whether it got
    /// there.
    pub fn unwind(mut self, first_gone: Height) -> Result<bool> {
        let genesis = self.index.network().genesis_height;
        let first_gone = first_gone.max(genesis);
        let Some(top) = self
            .totals
            .tip
            .map(|tip| tip.height)
            .filter(|top| *top >= first_gone)
        else {
            return Ok(true);
        };
        let (mut touched, mut operations, mut lowest) = (BTreeSet::new(), 0, top);
        for height in (first_gone.0..=top.0).rev().map(Height) {
            lowest = height;
            let from = number_key(AnchorNumber::new(height, 0));
            let end = number_key(AnchorNumber::new(height.plus(1), 0));
            let keys = self
                .view
                .scan(Table::Evidence, &[], &from, |key, _| Ok(key.to_vec()));
            let keys: Vec<Vec<u8>> = keys
                .take_while(|key| !matches!(key, Ok(key) if key[..] >= end[..]))
                .collect::<Result<_>>()?;
            for key in keys.into_iter().rev() {
                if key.len() == from.len() {
                    operations += self.remove_anchor(number_in(&key)?, &mut touched)?;
                }
                self.view.delete(Table::Evidence, key);
            }
            self.view.delete(Table::Blocks, height_key(height));
            self.view.delete(Table::Locks, height_key(height));
            if operations >= UNWIND_OPERATIONS {
                break;
            }
        }
        let height = lowest.minus(1);
        let below = if lowest > genesis {
            Some(self.view.existing_block(height)?)
        } else {
            None
        };
        self.totals.tip = below.map(|block| Tip {
            height,
            hash: block.hash,
            time: block.time,
        });
        self.totals.locks_from = self.totals.locks_from.min(lowest);
        self.events.insert(
            0,
            Event::Fork {
                height,
                depth: top.0 - lowest.0 + 1,
            },
        );
        touched
            .into_iter()
            .try_for_each(|suffix| self.refold_above(suffix, AnchorNumber::new(lowest, 0)))?;
        self.finish().map(|()| lowest == first_gone)
    }

    /// Returns how many operations went with it.
    fn remove_anchor(
        &mut self,
        number: AnchorNumber,
        touched: &mut BTreeSet<Suffix>,
    ) -> Result<usize> {
        if let Some(ignored) = self.view.ignored(number)? {
            self.view.delete(Table::Ignored, number_key(number));
            self.view
                .delete(Table::Lookups, Lookup::Txid.key(&ignored.txid.0, number));
            return Ok(0);
        }
        let anchor = self.view.existing_anchor(number)?;
        self.view
            .delete(Table::Lookups, Lookup::Txid.key(&anchor.txid.0, number));
        self.replace_pending(number, None)?;
        let keys = self.view.batch_keys(number)?;
        self.view.delete(Table::Batches, number_key(number));
        for multihash in &keys.multihashes {
            self.release_file_block(multihash, number);
        }
        let mut unborn = Vec::new();
        for &suffix in &keys.suffixes {
            unborn.extend(
                self.remove_operation(suffix, number)?
                    .filter(is_unusable_create)
                    .map(|_| suffix),
            );
        }
        self.replace_anchor(Some(&anchor), None, unborn);
        touched.extend(&keys.suffixes);
        Ok(keys.suffixes.len())
    }
}
