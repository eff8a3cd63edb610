//! Storing a transaction that has no verdict yet, and giving it one.

use std::collections::BTreeSet;

use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Reason};

use super::{Committer, Judgement, NewAnchor, Settlement, add_signed};
use crate::rows::BatchKeys;
use crate::table::{Table, number_key};
use crate::undecided::{doubted_key, named_key, undecided_key};
use crate::{Anchor, Ignored, Pending, Result, Undecided};

/// Whether the ledger's rules say the same of both. `old` may have had its files read since.
fn has_same_standing(old: &Anchor, new: &Anchor) -> bool {
    let is_to_be_read = new.verdict.reason == Some(Reason::Unread);
    old.verdict == new.verdict || (is_to_be_read && old.was_read())
}

impl Committer<'_> {
    /// Replaces what the ledger's rules said of a block's transactions, now that more is known of
    /// them. It does nothing if a fork has taken the block. Returns the numbers that changed.
    pub fn decide(
        mut self,
        (height, hash): (Height, LedgerHash),
        transactions: Vec<NewAnchor>,
    ) -> Result<Vec<AnchorNumber>> {
        if self
            .view
            .block(height)?
            .is_none_or(|block| block.hash != hash)
        {
            return Ok(Vec::new());
        }
        let mut changed = Vec::new();
        let mut touched = BTreeSet::new();
        for new in transactions {
            let number = new.row.number();
            match (self.view.undecided(number)?, &new.row) {
                (Some(mut old), Judgement::Undecided(still)) => {
                    old.missing.clone_from(&still.missing);
                    self.view.put(Table::Meta, undecided_key(number), &old);
                    self.view
                        .put_bytes(Table::Evidence, number_key(number), new.evidence);
                    continue;
                }
                // Its DIDs stay in doubt until its operations are stored.
                (Some(_), Judgement::Anchor(anchor))
                    if anchor.verdict.reason == Some(Reason::Unread) =>
                {
                    self.view.delete(Table::Ignored, number_key(number));
                    self.remove_undecided(number)?;
                }
                (Some(_), _) => _ = self.remove_anchor(number, &mut touched)?,
                // Only in a block that breaks Bitcoin's rules can a verdict that was given change.
                (None, Judgement::Anchor(anchor))
                    if !has_same_standing(&self.view.existing_anchor(number)?, anchor) =>
                {
                    self.remove_anchor(number, &mut touched)?;
                }
                (None, _) => continue,
            }
            self.add_anchor(new)?;
            changed.push(number);
        }
        for suffix in touched {
            self.refold_after_unwind(suffix, AnchorNumber::FIRST)?;
        }
        self.finish()?;
        Ok(changed)
    }

    pub(super) fn add_undecided(&mut self, undecided: &Undecided) -> Result<()> {
        let anchor = &undecided.anchor;
        let number = anchor.number();
        let ignored = Ignored {
            stamp: anchor.stamp,
            txid: anchor.txid,
            text: anchor.text.clone(),
            reason: "it has no verdict yet".to_owned(),
        };
        self.view.put(Table::Ignored, number_key(number), &ignored);
        self.view.put(Table::Meta, undecided_key(number), undecided);
        add_signed(&mut self.totals.pending, 1);
        self.replace_pending(number, Some(Pending::default()))
    }

    /// Leaves its row among the ignored, and its doubts.
    pub(super) fn remove_undecided(&mut self, number: AnchorNumber) -> Result<()> {
        if self.view.undecided(number)?.is_some() {
            self.view.delete(Table::Meta, undecided_key(number));
            add_signed(&mut self.totals.pending, -1);
            self.replace_pending(number, None)?;
        }
        Ok(())
    }

    /// Puts the DIDs that a try has found in doubt. It stores no operation.
    pub(super) fn settle_undecided(
        &mut self,
        mut undecided: Undecided,
        tried: Settlement,
    ) -> Result<()> {
        let number = undecided.anchor.number();
        if undecided.anchor != tried.anchor {
            return Ok(());
        }
        self.replace_pending(number, Some(tried.pending))?;
        let Some((batch, blocks)) = tried.read else {
            return Ok(());
        };
        self.clear_doubts(number)?;
        let named = BatchKeys {
            suffixes: batch.operations.iter().map(|(suffix, _)| *suffix).collect(),
            multihashes: blocks.into_iter().collect(),
        };
        for &suffix in &named.suffixes {
            let mut doubts = self.view.doubts(suffix)?;
            doubts.push(number);
            self.view.put(Table::Meta, doubted_key(suffix), &doubts);
        }
        self.view.put(Table::Meta, named_key(number), &named);
        undecided.anchor.verdict = batch.verdict;
        self.view
            .put(Table::Meta, undecided_key(number), &undecided);
        Ok(())
    }

    /// Ends the doubts that this transaction has caused, if it has caused any.
    pub(super) fn clear_doubts(&mut self, number: AnchorNumber) -> Result<()> {
        let Some(named) = self
            .view
            .get::<BatchKeys>(Table::Meta, &named_key(number))?
        else {
            return Ok(());
        };
        self.view.delete(Table::Meta, named_key(number));
        for suffix in named.suffixes {
            let mut doubts = self.view.doubts(suffix)?;
            doubts.retain(|other| *other != number);
            if doubts.is_empty() {
                self.view.delete(Table::Meta, doubted_key(suffix));
            } else {
                self.view.put(Table::Meta, doubted_key(suffix), &doubts);
            }
        }
        Ok(())
    }
}
