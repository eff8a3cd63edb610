//! Transactions whose verdict waits for a parent transaction, and the DIDs that this puts in doubt.
//!
//! Until it is decided, such a transaction stands among the ignored ones, and so in no listing,
//! counter or event. It is pending too: its files are fetched, but only to learn which DIDs they
//! name.

use serde::{Deserialize, Serialize};
use sidelight_protocol::{AnchorNumber, LedgerHash, Suffix};

use crate::rows::decode;
use crate::table::{Table, key_tail, number_in, number_key, numbered_key};
use crate::{Anchor, Result, Stale, StaleReason, View};

// What the keys in `Table::Meta` begin with.
/// number → [`Undecided`]
const UNDECIDED: &[u8] = b"undecided/";
/// number → the DIDs and the IPFS blocks of its files
const NAMED: &[u8] = b"named/";
/// suffix, number → nothing
const DOUBT: &[u8] = b"doubt/";
/// suffix → how many of those it has. It spares nearly every answer a seek.
const DOUBTED: &[u8] = b"doubted/";

/// It stands for every DID, among those that an anchor names whose files are not read. No DID has
/// it for its hash.
pub const ANY_DID: Suffix = Suffix([0; 32]);

/// A transaction that carries the prefix, and has no verdict yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Undecided {
    /// What it would be if it counted, by which its files are read. Its writer and its fee must
    /// not be shown, since they may be unknown.
    pub anchor: Anchor,
    /// The first of its parents that are missing. It has none if it waits for another transaction
    /// of its block.
    pub missing: Vec<LedgerHash>,
}

impl Undecided {
    /// Why it waits. It completes a sentence about the transaction.
    pub fn cause(&self) -> String {
        match self.missing.first() {
            Some(txid) => format!("waits for the parent transaction {txid}"),
            None => "waits for a verdict on another transaction of its block".to_owned(),
        }
    }
}

pub(crate) fn undecided_key(number: AnchorNumber) -> Vec<u8> {
    numbered_key(UNDECIDED, number)
}

pub(crate) fn named_key(number: AnchorNumber) -> Vec<u8> {
    numbered_key(NAMED, number)
}

pub(crate) fn doubt_prefix(suffix: Suffix) -> Vec<u8> {
    [DOUBT, &suffix.0].concat()
}

pub(crate) fn doubted_key(suffix: Suffix) -> Vec<u8> {
    [DOUBTED, &suffix.0].concat()
}

impl View<'_> {
    /// The transaction with this number, if it has no verdict yet.
    pub fn undecided(&self, number: AnchorNumber) -> Result<Option<Undecided>> {
        self.get(Table::Meta, &undecided_key(number))
    }

    /// The transactions that have no verdict yet, in ledger order from `from` on.
    pub fn all_undecided(&self, from: AnchorNumber) -> impl Iterator<Item = Result<Undecided>> {
        self.scan(Table::Meta, UNDECIDED, &number_key(from), |_, row| {
            decode(row)
        })
    }

    /// The anchor to read a transaction's files by, whether or not it is decided.
    pub fn possible_anchor(&self, number: AnchorNumber) -> Result<Option<Anchor>> {
        match self.anchor(number)? {
            Some(anchor) => Ok(Some(anchor)),
            None => Ok(self.undecided(number)?.map(|undecided| undecided.anchor)),
        }
    }

    /// The same for a transaction that is pending, so that its absence is damage.
    pub fn pending_anchor(&self, number: AnchorNumber) -> Result<Anchor> {
        match self.undecided(number)? {
            Some(undecided) => Ok(undecided.anchor),
            None => self.existing_anchor(number),
        }
    }

    /// Each missing parent, with the transaction that needs it, in ledger order.
    pub fn missing_parents(&self) -> impl Iterator<Item = Result<(LedgerHash, Undecided)>> {
        self.all_undecided(AnchorNumber::FIRST)
            .flat_map(|row| match row {
                Ok(undecided) => {
                    let with_spender = |txid: &LedgerHash| Ok((*txid, undecided.clone()));
                    undecided.missing.iter().map(with_spender).collect()
                }
                Err(error) => vec![Err(error)],
            })
    }

    /// How many transactions have no verdict yet. The totals count them among the pending.
    pub fn undecided_count(&self) -> u64 {
        self.all_undecided(AnchorNumber::FIRST).count() as u64
    }

    /// Names the first missing parent, if there is one.
    pub fn missing_parent_warning(&self) -> Result<Option<String>> {
        let first = self.missing_parents().next().transpose()?;
        Ok(first.map(|(txid, spender)| {
            format!(
                "anchor {} waits for the parent transaction {txid}, so answers for any DIDs that it \
                 could change are stale; set bitcoin.electrum to a server that has it, or supply it with \
                 `sidelight files import`",
                spender.anchor.number()
            )
        }))
    }

    pub(crate) fn doubt_count(&self, suffix: Suffix) -> Result<u64> {
        Ok(self.get(Table::Meta, &doubted_key(suffix))?.unwrap_or(0))
    }

    fn first_doubt(&self, suffix: Suffix) -> Result<Option<AnchorNumber>> {
        if self.doubt_count(suffix)? == 0 {
            return Ok(None);
        }
        let prefix = doubt_prefix(suffix);
        self.scan(Table::Meta, &prefix, &[], |key, _| number_in(key))
            .next()
            .transpose()
    }

    /// Present if the DID may have an operation that waits for a parent transaction.
    pub fn doubt_about(&self, suffix: Suffix) -> Result<Option<Stale>> {
        let (number, names) = match (self.first_doubt(suffix)?, self.first_doubt(ANY_DID)?) {
            (Some(number), _) => (number, "names this DID"),
            (None, Some(number)) => (number, "may name any DID"),
            (None, None) => return Ok(None),
        };
        let cause = match self.undecided(number)? {
            Some(undecided) => undecided.cause(),
            None => "has just got its parent transaction, and is being read".to_owned(),
        };
        Ok(Some(Stale {
            reason: StaleReason::ParentMissing,
            message: format!("anchor {number} {names}, and {cause}"),
            last_current: Some(u64::from(self.pending_anchor(number)?.stamp.time) * 1000),
        }))
    }

    /// The DIDs that are in doubt. If [`ANY_DID`] is among them, it comes first.
    pub fn doubted_dids(&self) -> impl Iterator<Item = Result<Suffix>> {
        self.scan(Table::Meta, DOUBTED, &[], |key, _| {
            key_tail(key).map(Suffix)
        })
    }
}
