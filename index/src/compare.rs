//! Compares two indexes of one chain, row by row or by their digests.

use std::cmp::Ordering;
use std::fmt;

use sidelight_protocol::{AnchorNumber, Height, Suffix, sha256};

use crate::rows::{decode, encode};
use crate::table::{Table, height_in, height_key, number_in};
use crate::{Anchor, AnchorFilter, Ignored, Result, View};

/// The tables that are a pure function of the chain and the files.
const DERIVED: [Table; 10] = {
    use Table::*;
    [
        Blocks, Anchors, Ignored, Lookups, Batches, Operations, Chains, States, Types, Counters,
    ]
};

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
            let digested = |key: &[u8], row: &[u8]| Ok((key.to_vec(), sha256(row)));
            let (mut ours, mut theirs) = (
                self.scan(table, &[], &[], digested),
                rebuilt.scan(table, &[], &[], digested),
            );
            let (mut a, mut b) = (ours.next().transpose()?, theirs.next().transpose()?);
            loop {
                let order = match (&a, &b) {
                    (None, None) => break,
                    (Some((a, _)), Some((b, _))) => a.cmp(b),
                    (Some(_), None) => Ordering::Less,
                    (None, Some(_)) => Ordering::Greater,
                };
                let (row, how) = match order {
                    Ordering::Less => (&a, "is stored, and should not be"),
                    Ordering::Greater => (&b, "should be stored, and is not"),
                    Ordering::Equal => (&a, "differs"),
                };
                if let Some((key, _)) = row.as_ref().filter(|_| a != b) {
                    report(Difference {
                        table,
                        key: key.clone(),
                        how,
                    });
                }
                if order.is_le() {
                    a = ours.next().transpose()?;
                }
                if order.is_ge() {
                    b = theirs.next().transpose()?;
                }
            }
        }
        Ok(())
    }

    /// One hash over every DID's state. Two nodes with the same tip and the same files have the
    /// same.
    pub fn digest(&self) -> Result<[u8; 32]> {
        let mut rows = self.scan(Table::States, &[], &[], |suffix, state| {
            Ok([suffix, &sha256(state)].concat())
        });
        rows.try_fold([0; 32], |digest, row| {
            Ok(sha256([&digest, row?.as_slice()].concat()))
        })
    }

    /// False after a very deep fork or a salvage, until the scan has read those blocks again.
    pub fn has_locks_in_force(&self) -> Result<bool> {
        Ok(self.totals()?.locks_from <= self.first_lock_in_force()?)
    }

    fn first_lock_in_force(&self) -> Result<Height> {
        let next = self
            .totals()?
            .tip
            .map_or(Height(0), |tip| tip.height.plus(1));
        Ok(next
            .plus(1)
            .minus(self.network().lock_duration)
            .max(self.network().genesis_height))
    }

    /// One hash over every fact from the ledger that can decide a verdict, now or when a late file
    /// comes. Two nodes with the same tip have the same, whichever files they have.
    pub fn ledger_digest(&self) -> Result<[u8; 32]> {
        let mut digest = sha256(encode(self.network()));
        let mut add = |table: Table, fact: Vec<u8>| {
            digest = sha256([&digest[..], &[table as u8], &fact].concat())
        };
        for row in self.blocks(Height(0)) {
            let (height, block) = row?;
            add(
                Table::Blocks,
                encode(&(height, block.hash, block.coinbase_value, block.transactions)),
            );
        }
        for row in self.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
            let Anchor {
                stamp,
                txid,
                writer,
                fee,
                locks,
                ..
            } = row?;
            add(
                Table::Anchors,
                encode(&(stamp.number, txid, writer, fee, locks)),
            );
        }
        for row in self.scan(Table::Ignored, &[], &[], |_, row| decode(row)) {
            let Ignored { stamp, txid, .. } = row?;
            add(Table::Ignored, encode(&(stamp.number, txid)));
        }
        // Older candidates can serve no later anchor, and nodes differ in how many of them they
        // still hold.
        let in_force = height_key(self.first_lock_in_force()?);
        for row in self.scan(Table::Locks, &[], &in_force, |height, candidates| {
            Ok([height, candidates].concat())
        }) {
            add(Table::Locks, row?);
        }
        Ok(digest)
    }
}
