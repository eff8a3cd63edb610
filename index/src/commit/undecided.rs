//! Storing a transaction that has no verdict yet, and giving it one.

use std::collections::BTreeSet;

use sidelight_protocol::{AnchorNumber, FREE_OPERATIONS, Height, LedgerHash, Reason, Suffix};

use super::{Committer, Edit, Judgement, NewAnchor, Settlement, add_signed};
use crate::rows::BatchKeys;
use crate::table::{Table, number_key, numbered_key};
use crate::undecided::{ANY_DID, doubt_prefix, doubted_key, named_key, undecided_key};
use crate::{Anchor, Ignored, Pending, Result, Undecided};

/// The files of a block's undecided transactions are read up to this many operations. They have
/// passed no proof of fee, so they must not be able to cause work without bound. Any further one
/// puts every DID in doubt.
const MAX_NAMED_IN_A_BLOCK: u32 = 100_000;

/// The most DIDs that its files can name.
fn most_named(anchor: &Anchor) -> u32 {
    let count = anchor.claim().count;
    let can_count =
        anchor.verdict.selected() && (count <= FREE_OPERATIONS || !anchor.locks.is_empty());
    if can_count { count } else { 0 }
}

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

    /// Applies [`MAX_NAMED_IN_A_BLOCK`] to a new block's transactions.
    pub(super) fn limit_undecided(&mut self, transactions: &mut [NewAnchor]) -> Result<()> {
        let mut named = 0;
        for new in transactions {
            let Judgement::Undecided(Undecided { anchor, .. }) = &mut new.row else {
                continue;
            };
            if named + most_named(anchor) <= MAX_NAMED_IN_A_BLOCK {
                named += most_named(anchor);
                continue;
            }
            anchor.verdict = Reason::BlockFull.into();
            let any = BatchKeys {
                suffixes: vec![ANY_DID],
                multihashes: Vec::new(),
            };
            self.add_doubts(anchor.number(), &any)?;
        }
        Ok(())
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
        let Some((batch, blocks)) = tried.read.filter(|_| undecided.anchor.verdict.selected())
        else {
            return Ok(());
        };
        self.clear_doubts(number)?;
        self.note_arrival(undecided.anchor.txid, &batch.verdict)?;
        let named = BatchKeys {
            suffixes: batch.operations.iter().map(|(suffix, _)| *suffix).collect(),
            multihashes: blocks.into_iter().collect(),
        };
        self.add_doubts(number, &named)?;
        undecided.anchor.verdict = batch.verdict;
        self.view
            .put(Table::Meta, undecided_key(number), &undecided);
        Ok(())
    }

    fn add_doubts(&mut self, number: AnchorNumber, named: &BatchKeys) -> Result<()> {
        self.view.put(Table::Meta, named_key(number), named);
        for &suffix in &named.suffixes {
            self.edit_doubt(suffix, number, Edit::Add)?;
        }
        Ok(())
    }

    fn edit_doubt(&mut self, suffix: Suffix, number: AnchorNumber, edit: Edit) -> Result<()> {
        self.edit_key(
            Table::Meta,
            numbered_key(&doubt_prefix(suffix), number),
            edit,
        );
        match self
            .view
            .doubt_count(suffix)?
            .saturating_add_signed(edit.sign())
        {
            0 => self.view.delete(Table::Meta, doubted_key(suffix)),
            count => self.view.put(Table::Meta, doubted_key(suffix), &count),
        }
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
            self.edit_doubt(suffix, number, Edit::Remove)?;
        }
        Ok(())
    }
}
