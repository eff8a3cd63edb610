//! Compares two indexes of one chain, row by row or by their digests.

use std::cmp::Ordering;
use std::fmt;

use sidelight_protocol::{AnchorNumber, Height, Suffix, sha256};

use crate::rows::{decode, encode};
use crate::table::{Table, height_in, height_key, number_in};
use crate::{AnchorFilter, Ignored, Result, View};

/// The tables that are a pure function of the chain and the files.
const DERIVED: [Table; 10] = {
    use Table::*;
    [
        Blocks, Anchors, Ignored, Lookups, Batches, Operations, Chains, States, Types, Counters,
    ]
};

/// A row on which two indexes disagree. Its `Display` says which, and how.
#[derive(Clone, Debug)]
pub struct Difference {
    table: Table,
    key: Vec<u8>,
    how: &'static str,
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = number_in(&self.key).unwrap_or_default();
        match (self.table, self.key.first_chunk().copied().map(Suffix)) {
            (Table::Blocks, _) => write!(f, "block {}", height_in(&self.key).unwrap_or_default()),
            (Table::Anchors, _) => write!(f, "anchor {number}"),
            (Table::States, Some(suffix)) => write!(f, "the state of {suffix}"),
            (Table::Operations, Some(suffix)) => {
                write!(f, "the operation on {suffix} at anchor {number}")
            }
            (table, _) => write!(f, "row {} of {}", hex::encode(&self.key), table.name()),
        }?;
        write!(f, " {}", self.how)
    }
}

impl View<'_> {
    /// Reports each derived row that differs from the one in `rebuilt`.
    pub fn compare(&self, rebuilt: &View<'_>, mut report: impl FnMut(Difference)) -> Result<()> {
        for table in DERIVED {
            let hash_row = |key: &[u8], row: &[u8]| Ok((key.to_vec(), sha256(row)));
            let mut our_rows = self.scan(table, &[], &[], hash_row);
            let mut their_rows = rebuilt.scan(table, &[], &[], hash_row);
            let mut ours = our_rows.next().transpose()?;
            let mut theirs = their_rows.next().transpose()?;
            loop {
                let (order, key) = match (&ours, &theirs) {
                    (Some((ours, _)), Some((theirs, _))) => (ours.cmp(theirs), ours.min(theirs)),
                    (Some((ours, _)), None) => (Ordering::Less, ours),
                    (None, Some((theirs, _))) => (Ordering::Greater, theirs),
                    (None, None) => break,
                };
                if ours != theirs {
                    let how = match order {
                        Ordering::Less => "is stored, and should not be",
                        Ordering::Greater => "should be stored, and is not",
                        Ordering::Equal => "differs",
                    };
                    let key = key.clone();
                    report(Difference { table, key, how });
                }
                if order.is_le() {
                    ours = our_rows.next().transpose()?;
                }
                if order.is_ge() {
                    theirs = their_rows.next().transpose()?;
                }
            }
        }
        Ok(())
    }

    /// One hash over every DID's state. Two nodes with the same tip and the same files have the
    /// same.
    pub fn digest(&self) -> Result<[u8; 32]> {
        let rows = self.scan(Table::States, &[], &[], |suffix, state| {
            Ok([suffix, &sha256(state)].concat())
        });
        let mut digest = [0; 32];
        for row in rows {
            digest = sha256([&digest, row?.as_slice()].concat());
        }
        Ok(digest)
    }

    /// Whether the index has the candidates for every lock that the next block could use. It is
    /// false after a very deep fork or a salvage, until the scan has read those blocks again.
    pub fn has_locks_in_force(&self) -> Result<bool> {
        Ok(self.totals()?.locks_from <= self.first_lock_in_force()?)
    }

    /// The lowest height at which a lock can have been made, and still hold in the next block.
    fn first_lock_in_force(&self) -> Result<Height> {
        let next = self
            .totals()?
            .tip
            .map_or(Height(0), |tip| tip.height.plus(1));
        let network = self.network();
        let first = next.plus(1).minus(network.lock_duration);
        Ok(first.max(network.genesis_height))
    }

    /// One hash over every fact from the ledger that can decide a verdict, now or when a late file
    /// comes. Two nodes with the same tip have the same, whichever files they have.
    pub fn ledger_digest(&self) -> Result<[u8; 32]> {
        let mut digest = self.ledger_digest_to(Height(u32::MAX))?;
        // Older candidates can serve no later anchor, and nodes differ in how many of them they
        // still hold.
        let in_force = height_key(self.first_lock_in_force()?);
        let locks = self.scan(Table::Locks, &[], &in_force, |height, candidates| {
            Ok([height, candidates].concat())
        });
        for row in locks {
            add_fact(&mut digest, Table::Locks, &row?);
        }
        Ok(digest)
    }

    /// The same for the blocks up to `last`, without the outputs that could be locks and that no
    /// anchor uses. Any two nodes that have the same block at that height have the same.
    pub fn ledger_digest_to(&self, last: Height) -> Result<[u8; 32]> {
        let mut digest = sha256(encode(self.network()));
        for row in self.blocks(Height(0)) {
            let (height, block) = row?;
            if height > last {
                break;
            }
            let fact = (height, block.hash, block.coinbase_value, block.transactions);
            add_fact(&mut digest, Table::Blocks, &encode(&fact));
        }
        for row in self.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
            let anchor = row?;
            if anchor.number().height() > last {
                break;
            }
            let fact = (
                anchor.number(),
                anchor.txid,
                anchor.writer,
                anchor.fee,
                anchor.locks,
            );
            add_fact(&mut digest, Table::Anchors, &encode(&fact));
        }
        for row in self.scan(Table::Ignored, &[], &[], |_, row| decode(row)) {
            let Ignored { stamp, txid, .. } = row?;
            if stamp.number.height() > last {
                break;
            }
            add_fact(&mut digest, Table::Ignored, &encode(&(stamp.number, txid)));
        }
        Ok(digest)
    }
}

fn add_fact(digest: &mut [u8; 32], table: Table, fact: &[u8]) {
    *digest = sha256([&digest[..], &[table as u8], fact].concat());
}
