//! Putting right what the index holds of blocks that stay on its chain.

use std::collections::BTreeSet;

use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Lock, Reason, Suffix};

use super::{Committer, Judgement, NewAnchor};
use crate::table::{Table, height_key, lock_key, number_key, numbered_key};
use crate::trust::TRUST;
use crate::{Anchor, Block, LockCandidate, Result, Trust};

/// What changes in one block. What is absent stays as it is.
#[derive(Debug)]
pub struct Revision {
    pub height: Height,
    pub block: Option<Block>,
    pub lock_candidates: Option<Vec<LockCandidate>>,
    pub lock_evidence: Vec<(LedgerHash, Vec<u8>)>,
    /// All of its transactions that carry the prefix, judged anew.
    pub anchors: Vec<NewAnchor>,
}

/// Marks an anchor that a revision brought, for as long as it is pending.
pub(super) fn revised_key(number: AnchorNumber) -> Vec<u8> {
    numbered_key(b"revised/", number)
}

/// Whether its files give the same under both. `old` may have had them read.
pub(super) fn reads_alike(old: &Anchor, new: &Anchor) -> bool {
    let count = new.claim().count;
    let effect = |lock: &Lock| {
        (
            lock.id.clone(),
            lock.height,
            lock.operations() >= count.into(),
        )
    };
    let is_to_be_read = new.verdict.reason == Some(Reason::Unread);
    // A verdict against a lock quotes what the lock buys.
    let quotes_locks = matches!(old.verdict.reason, Some(Reason::Unlocked { .. }));
    let has_same_locks = match quotes_locks {
        true => old.locks == new.locks && old.writer == new.writer,
        false => old
            .locks
            .iter()
            .map(effect)
            .eq(new.locks.iter().map(effect)),
    };
    has_same_locks && (old.verdict == new.verdict || (is_to_be_read && old.was_read()))
}

impl Committer<'_> {
    /// Changes the record of whom the index trusts.
    pub fn change_trust<T>(mut self, change: impl FnOnce(&mut Trust) -> T) -> Result<T> {
        let result = self.edit_trust(change)?;
        self.finish()?;
        Ok(result)
    }

    pub(super) fn edit_trust<T>(&mut self, change: impl FnOnce(&mut Trust) -> T) -> Result<T> {
        let before = self.view.stored_trust()?;
        let mut trust = before.clone();
        let result = change(&mut trust);
        if trust != before {
            self.view.put_bytes(Table::Meta, TRUST, trust.to_bytes());
        }
        Ok(result)
    }

    /// Makes the revisions, which are in order of height. Returns whether an anchor has to be read.
    pub fn revise(mut self, revisions: Vec<Revision>) -> Result<bool> {
        let mut touched = BTreeSet::new();
        let mut has_added = false;
        for revision in revisions {
            let height = revision.height;
            if let Some(block) = &revision.block {
                self.view.put(Table::Blocks, height_key(height), block);
            }
            if let Some(candidates) = &revision.lock_candidates {
                self.view.delete(Table::Locks, height_key(height));
                self.put_candidates(height, candidates);
                // Those that an audit stores of old blocks expire behind it, as they did behind the
                // scan.
                if let Some(expired) = self
                    .expired_at(height)
                    .filter(|old| *old < self.totals.locks_from)
                {
                    self.view.delete(Table::Locks, height_key(expired));
                }
            }
            for (txid, evidence) in revision.lock_evidence {
                self.view
                    .put_bytes(Table::Evidence, lock_key(height, txid), evidence);
            }
            let mut added = Vec::new();
            for new in revision.anchors {
                added.extend(self.revise_anchor(new, &mut touched)?);
            }
            has_added |= !added.is_empty();
            self.limit_undecided(&mut added)?;
            for new in added {
                let number = new.row.number();
                self.add_anchor(new)?;
                if self.view.pending(number)?.is_some() {
                    self.view.put_key(Table::Meta, revised_key(number));
                }
            }
        }
        for suffix in touched {
            self.refold_after_unwind(suffix, AnchorNumber::FIRST)?;
        }
        self.finish()?;
        Ok(has_added)
    }

    /// Keeps what the transaction has given, if that still holds. Otherwise it removes that, and
    /// returns the transaction, to be added anew.
    fn revise_anchor(
        &mut self,
        new: NewAnchor,
        touched: &mut BTreeSet<Suffix>,
    ) -> Result<Option<NewAnchor>> {
        let number = new.row.number();
        let (old, ignored) = (self.view.anchor(number)?, self.view.ignored(number)?);
        let is_kept = match (&new.row, &old, self.view.undecided(number)?) {
            (Judgement::Anchor(anchor), Some(old), _) if reads_alike(old, anchor) => {
                let updated = Anchor {
                    verdict: old.verdict.clone(),
                    ..anchor.clone()
                };
                if updated != *old {
                    self.replace_anchor(Some(old), Some(&updated), Vec::new());
                }
                true
            }
            (Judgement::Undecided(still), _, Some(old)) => old.anchor.locks == still.anchor.locks,
            (Judgement::Ignored(still), ..) => ignored.as_ref() == Some(still),
            _ => false,
        };
        if is_kept {
            self.view
                .put_bytes(Table::Evidence, number_key(number), new.evidence);
            return Ok(None);
        }
        if old.is_some() || ignored.is_some() {
            self.remove_anchor(number, touched)?;
        }
        Ok(Some(new))
    }
}
