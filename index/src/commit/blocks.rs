//! Appending blocks, and its reverse.

use std::collections::BTreeSet;

use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Outcome, Suffix};

use super::{Committer, STATE_BYTES, is_unusable_create};
use crate::table::{Lookup, Table, height_key, is_number_key, lock_key, number_in, number_key};
use crate::{Anchor, Block, Error, Event, Ignored, LockCandidate, Pending, Result, Tip, Undecided};

/// Lock candidates are kept this many blocks longer than a lock lasts. Only a deeper fork reads
/// blocks again for them.
const LOCK_MARGIN: u32 = 288;
/// An unwinding commit ends with the block that takes it past this many operations.
const UNWIND_OPERATIONS: usize = 50_000;

/// What the ledger's rules make of a transaction that carries the prefix.
#[derive(Clone, Debug)]
pub enum Judgement {
    Anchor(Anchor),
    Ignored(Ignored),
    Undecided(Undecided),
}

impl Judgement {
    pub fn number(&self) -> AnchorNumber {
        match self {
            Judgement::Anchor(anchor) | Judgement::Undecided(Undecided { anchor, .. }) => {
                anchor.number()
            }
            Judgement::Ignored(ignored) => ignored.stamp.number,
        }
    }

    /// The anchor that it is, or may turn out to be.
    pub fn anchor(&self) -> Option<&Anchor> {
        match self {
            Judgement::Anchor(anchor) | Judgement::Undecided(Undecided { anchor, .. }) => {
                Some(anchor)
            }
            Judgement::Ignored(_) => None,
        }
    }

    pub fn anchor_mut(&mut self) -> Option<&mut Anchor> {
        match self {
            Judgement::Anchor(anchor) | Judgement::Undecided(Undecided { anchor, .. }) => {
                Some(anchor)
            }
            Judgement::Ignored(_) => None,
        }
    }
}

/// A transaction that carries the prefix.
#[derive(Clone, Debug)]
pub struct NewAnchor {
    pub row: Judgement,
    /// The transaction, with its Merkle path and the outputs that it spends.
    pub evidence: Vec<u8>,
}

/// Everything that one Bitcoin block adds to the index.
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
        for block in blocks {
            self.add_block(block)?;
        }
        self.finish()
    }

    fn add_block(&mut self, mut new: NewBlock) -> Result<()> {
        let network = self.index.network();
        let height = new.height;
        let expected = match self.totals.tip {
            Some(tip) => tip.height.plus(1),
            None => network.genesis_height,
        };
        if height != expected {
            let message = format!("block {height} does not follow the tip");
            return Err(Error::Store(message));
        }
        self.totals.tip = Some(Tip::at(height, &new.block));
        self.view.put(Table::Blocks, height_key(height), &new.block);
        self.limit_undecided(&mut new.anchors)?;
        for anchor in new.anchors {
            self.add_anchor(anchor)?;
        }
        for (lock_height, txid, evidence) in new.lock_evidence {
            let key = lock_key(lock_height, txid);
            self.view.put_bytes(Table::Evidence, key, evidence);
        }
        self.put_candidates(height, &new.lock_candidates);
        if let Some(expired) = self.expired_at(height) {
            self.view.delete(Table::Locks, height_key(expired));
            self.totals.locks_from = self.totals.locks_from.max(expired.plus(1));
        }
        Ok(())
    }

    /// The block whose lock candidates are no longer kept once the chain has reached `height`.
    pub(super) fn expired_at(&self, height: Height) -> Option<Height> {
        let network = self.index.network();
        let expired = height.minus(network.lock_duration.saturating_add(LOCK_MARGIN));
        (expired >= network.genesis_height && expired < height).then_some(expired)
    }

    pub(super) fn add_anchor(&mut self, new: NewAnchor) -> Result<()> {
        let number = new.row.number();
        let txid = match &new.row {
            Judgement::Anchor(anchor) => {
                let is_pending = anchor.verdict.outcome() == Outcome::Pending;
                self.replace_anchor(None, Some(anchor), Vec::new());
                self.replace_pending(number, is_pending.then(Pending::default))?;
                anchor.txid
            }
            Judgement::Ignored(ignored) => {
                self.view.put(Table::Ignored, number_key(number), ignored);
                ignored.txid
            }
            Judgement::Undecided(undecided) => {
                self.add_undecided(undecided)?;
                undecided.anchor.txid
            }
        };
        let txid_key = Lookup::Txid.key(&txid.0, number);
        self.view.put_key(Table::Lookups, txid_key);
        self.view
            .put_bytes(Table::Evidence, number_key(number), new.evidence);
        Ok(())
    }

    pub(super) fn put_candidates(&mut self, height: Height, candidates: &[LockCandidate]) {
        if !candidates.is_empty() {
            let row = candidates.iter().flat_map(LockCandidate::pack).collect();
            self.view.put_bytes(Table::Locks, height_key(height), row);
        }
    }

    /// Stores candidates that had expired or were never given, and notes from where on they are now
    /// complete.
    pub fn complete_locks(
        mut self,
        from: Height,
        blocks: &[(Height, Vec<LockCandidate>)],
    ) -> Result<()> {
        for (height, candidates) in blocks {
            self.put_candidates(*height, candidates);
        }
        self.totals.locks_from = from;
        self.finish()
    }

    /// Removes blocks from the tip down to `first_gone`, with all but their files, and refolds the
    /// DIDs that they touched. It stops early to bound its memory, and returns whether it got
    /// there.
    pub fn unwind(mut self, first_gone: Height) -> Result<bool> {
        let genesis = self.index.network().genesis_height;
        let first_gone = first_gone.max(genesis);
        let top = match self.totals.tip {
            Some(tip) if tip.height >= first_gone => tip.height,
            _ => return Ok(true),
        };
        let mut touched = BTreeSet::new();
        let (mut operations, mut state_bytes) = (0, 0);
        let mut lowest = top;
        for height in (first_gone.0..=top.0).rev().map(Height) {
            lowest = height;
            let mut of_block = BTreeSet::new();
            operations += self.remove_block(height, &mut of_block)?;
            let before = state_bytes;
            for suffix in of_block {
                if touched.insert(suffix) && height > first_gone {
                    let size = self
                        .view
                        .read(Table::States, &suffix.0, |row| Ok(row.len()))?;
                    state_bytes += size.unwrap_or(0);
                }
            }
            // Going on costs no more memory for as long as the blocks are about the same DIDs.
            if operations >= UNWIND_OPERATIONS || (before >= STATE_BYTES && state_bytes > before) {
                break;
            }
        }

        let height = lowest.minus(1);
        self.totals.tip = if lowest > genesis {
            Some(Tip::at(height, &self.view.existing_block(height)?))
        } else {
            None
        };
        self.totals.locks_from = self.totals.locks_from.min(lowest);
        self.edit_trust(|trust| trust.cut(lowest))?;
        let depth = top.0 - lowest.0 + 1;
        self.events.insert(0, Event::Fork { height, depth });
        for suffix in touched {
            self.refold_after_unwind(suffix, AnchorNumber::new(lowest, 0))?;
        }
        self.finish()?;
        Ok(lowest == first_gone)
    }

    /// Returns how many operations went with the block, and adds their DIDs to `touched`.
    fn remove_block(&mut self, height: Height, touched: &mut BTreeSet<Suffix>) -> Result<usize> {
        let mut operations = 0;
        for key in self.evidence_keys(height)?.into_iter().rev() {
            if is_number_key(&key) {
                operations += self.remove_anchor(number_in(&key)?, touched)?;
            }
            self.view.delete(Table::Evidence, key);
        }
        self.view.delete(Table::Blocks, height_key(height));
        self.view.delete(Table::Locks, height_key(height));
        Ok(operations)
    }

    /// The keys of all of a block's evidence: its transactions with the prefix, then its locks.
    fn evidence_keys(&self, height: Height) -> Result<Vec<Vec<u8>>> {
        let from = number_key(AnchorNumber::new(height, 0));
        let end = number_key(AnchorNumber::new(height.plus(1), 0));
        let rows = self
            .view
            .scan(Table::Evidence, &[], &from, |key, _| Ok(key.to_vec()));
        let mut keys = Vec::new();
        for key in rows {
            let key = key?;
            if key[..] >= end[..] {
                break;
            }
            keys.push(key);
        }
        Ok(keys)
    }

    /// Returns how many operations went with the anchor, and adds their DIDs to `touched`.
    pub(super) fn remove_anchor(
        &mut self,
        number: AnchorNumber,
        touched: &mut BTreeSet<Suffix>,
    ) -> Result<usize> {
        self.clear_doubts(number)?;
        if let Some(ignored) = self.view.ignored(number)? {
            self.remove_undecided(number)?;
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
        let mut unusable_creates = Vec::new();
        for &suffix in &keys.suffixes {
            let removed = self.remove_operation(suffix, number)?;
            if removed.as_ref().is_some_and(is_unusable_create) {
                unusable_creates.push(suffix);
            }
        }
        self.replace_anchor(Some(&anchor), None, unusable_creates);
        touched.extend(&keys.suffixes);
        Ok(keys.suffixes.len())
    }
}
