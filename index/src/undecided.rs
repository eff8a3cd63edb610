//! Transactions whose verdict waits for a parent transaction, and the DIDs that this puts in doubt.
//!
//! Until it is decided, such a transaction stands among the ignored ones, and so in no listing,
//! counter or event. It is pending too: its files are fetched, but only to learn which DIDs they
//! name.

use serde::{Deserialize, Serialize};
use sidelight_protocol::{AnchorNumber, LedgerHash, Suffix};

use crate::rows::decode;
use crate::table::{Table, key_tail, number_key, numbered_key};
use crate::{Anchor, Result, Stale, StaleReason, View};

/// What the keys in [`Table::Meta`] begin with. Then come, in turn: number → [`Undecided`]; number
/// → the DIDs and the IPFS blocks of its files; suffix → the numbers that name it.
const UNDECIDED: &[u8] = b"undecided/";
const NAMED: &[u8] = b"named/";
const DOUBTED: &[u8] = b"doubted/";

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

    /// Names the first missing parent, if there is one.
    pub fn missing_parent_warning(&self) -> Result<Option<String>> {
        let first = self.missing_parents().next().transpose()?;
        Ok(first.map(|(txid, spender)| {
            format!(
                "anchor {} waits for the parent transaction {txid}, so answers for the DIDs that it \
                 names are stale; set bitcoin.electrum to a server that has it, or supply it with \
                 `sidelight files import`",
                spender.anchor.number()
            )
        }))
    }

    pub(crate) fn doubts(&self, suffix: Suffix) -> Result<Vec<AnchorNumber>> {
        Ok(self
            .get(Table::Meta, &doubted_key(suffix))?
            .unwrap_or_default())
    }

    /// Present if the DID may have an operation that waits for a parent transaction.
    pub fn doubt_about(&self, suffix: Suffix) -> Result<Option<Stale>> {
        let Some(&number) = self.doubts(suffix)?.iter().min() else {
            return Ok(None);
        };
        let cause = match self.undecided(number)? {
            Some(undecided) => undecided.cause(),
            None => "has just got its parent transaction, and is being read".to_owned(),
        };
        Ok(Some(Stale {
            reason: StaleReason::ParentMissing,
            message: format!("anchor {number} names this DID, and {cause}"),
            last_current: Some(u64::from(self.pending_anchor(number)?.stamp.time) * 1000),
        }))
    }

    /// Every DID for which [`View::doubt_about`] is present.
    pub fn doubted_dids(&self) -> impl Iterator<Item = Result<Suffix>> {
        self.scan(Table::Meta, DOUBTED, &[], |key, _| {
            key_tail(key).map(Suffix)
        })
    }
}
