//! Look-ups and listings. A listing starts with a seek, so a page costs the same at any depth.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Outcome, Reason, Suffix, Writer};

use crate::index::store::TOTALS;
use crate::rows::{BatchKeys, decode};
use crate::table::{
    Lookup, Table, height_in, height_key, number_in, number_key, tail, type_prefix,
};
use crate::{
    Anchor, Block, Error, Ignored, LockCandidate, Pending, Result, StoredState, Totals, View,
};

#[derive(Clone, Copy, Debug, Default)]
pub struct AnchorFilter {
    pub writer: Option<Writer>,
    pub outcome: Option<Outcome>,
}

impl AnchorFilter {
    /// Each combination has its own rows, so that no listing has to skip any.
    pub(crate) fn prefix(self) -> Option<Vec<u8>> {
        let outcome = self.outcome.map_or(u8::MAX, |outcome| outcome as u8);
        match (self.writer, self.outcome) {
            (Some(writer), _) => Some(Lookup::Writer.prefix(&[&writer.0[..], &[outcome]].concat())),
            (None, Some(_)) => Some(Lookup::Outcome.prefix(&[outcome])),
            (None, None) => None,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct FailingTries {
    pub tried: usize,
    pub lacking: usize,
}

impl std::fmt::Display for FailingTries {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} of the last {} batches that were tried lack a file, so DIDs may be missing or out of date; check that \
             ipfs.api or ipfs.gateways names a source that has this network's files",
            self.lacking, self.tried
        )
    }
}

pub(crate) fn lock_key(height: Height, txid: LedgerHash) -> Vec<u8> {
    // It sorts just after the block's transactions, so one range holds all of a block's evidence.
    [&number_key(AnchorNumber::new(height, 999_999))[..], &txid.0].concat()
}

fn lost(what: impl std::fmt::Display) -> Error {
    Error::Damaged(format!("{what} is gone"))
}

type Rows<'v, T> = Box<dyn Iterator<Item = Result<T>> + 'v>;

impl View<'_> {
    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(Table::Meta, TOTALS)?.unwrap_or_default())
    }

    pub fn block(&self, height: Height) -> Result<Option<Block>> {
        self.get(Table::Blocks, &height_key(height))
    }

    pub fn existing_block(&self, height: Height) -> Result<Block> {
        self.block(height)?
            .ok_or_else(|| lost(format_args!("block {height}")))
    }

    pub fn blocks(&self, from: Height) -> impl Iterator<Item = Result<(Height, Block)>> {
        self.scan(Table::Blocks, &[], &height_key(from), |key, row| {
            Ok((height_in(key)?, decode(row)?))
        })
    }

    pub fn anchor(&self, number: AnchorNumber) -> Result<Option<Anchor>> {
        self.get(Table::Anchors, &number_key(number))
    }

    pub fn existing_anchor(&self, number: AnchorNumber) -> Result<Anchor> {
        self.anchor(number)?
            .ok_or_else(|| lost(format_args!("anchor {number}")))
    }

    pub fn anchors(&self, filter: AnchorFilter, from: AnchorNumber) -> Rows<'_, Anchor> {
        match filter.prefix() {
            None => {
                Box::new(self.scan(Table::Anchors, &[], &number_key(from), |_, row| decode(row)))
            }
            Some(prefix) => Box::new(self.scan(
                Table::Lookups,
                &prefix,
                &number_key(from),
                |key, _| self.existing_anchor(number_in(key)?),
            )),
        }
    }

    pub fn ignored(&self, number: AnchorNumber) -> Result<Option<Ignored>> {
        self.get(Table::Ignored, &number_key(number))
    }

    /// The number of an anchor, or of an ignored transaction.
    pub fn number_of(&self, txid: LedgerHash) -> Result<Option<AnchorNumber>> {
        self.scan(
            Table::Lookups,
            &Lookup::Txid.prefix(&txid.0),
            &[],
            |key, _| number_in(key),
        )
        .next()
        .transpose()
    }

    /// The evidence for one transaction that carries the prefix.
    pub fn evidence(&self, number: AnchorNumber) -> Result<Vec<u8>> {
        let row = self.read(Table::Evidence, &number_key(number), |row| Ok(row.to_vec()))?;
        row.ok_or_else(|| lost(format_args!("the transaction of anchor {number}")))
    }

    /// The evidence for every transaction that carries the prefix, in order.
    pub fn all_evidence(&self) -> impl Iterator<Item = Result<(AnchorNumber, Vec<u8>)>> {
        let rows = self.scan(Table::Evidence, &[], &[], |key, row| {
            Ok((key.len() == 8).then_some((number_in(key)?, row.to_vec())))
        });
        rows.filter_map(Result::transpose)
    }

    pub fn lock_evidence(&self, height: Height, txid: LedgerHash) -> Result<Option<Vec<u8>>> {
        self.read(Table::Evidence, &lock_key(height, txid), |row| {
            Ok(row.to_vec())
        })
    }

    pub fn lock_candidates(&self, height: Height) -> Result<Vec<LockCandidate>> {
        let row = self.read(Table::Locks, &height_key(height), |row| {
            Ok(row
                .as_chunks()
                .0
                .iter()
                .map(LockCandidate::unpack)
                .collect())
        })?;
        Ok(row.unwrap_or_default())
    }

    /// The candidates in `heights` that pay one of these scripts.
    pub fn locks_paying(
        &self,
        script_hashes: &HashSet<[u8; 20]>,
        heights: RangeInclusive<Height>,
    ) -> Result<Vec<(Height, LockCandidate)>> {
        // A mainnet window holds hundreds of thousands of candidates, and two bytes rule nearly all
        // of them out.
        let mut leads = vec![false; 1 << 16];
        let lead = |bytes: &[u8]| usize::from(bytes[0]) << 8 | usize::from(bytes[1]);
        script_hashes
            .iter()
            .for_each(|hash| leads[lead(hash)] = true);
        let mut found = Vec::new();
        let rows = self.scan(
            Table::Locks,
            &[],
            &height_key(*heights.start()),
            |key, row| {
                let likely = row
                    .as_chunks()
                    .0
                    .iter()
                    .filter(|packed| leads[lead(*packed)])
                    .map(LockCandidate::unpack);
                Ok((
                    height_in(key)?,
                    likely
                        .filter(|one| script_hashes.contains(&one.script_hash))
                        .collect::<Vec<_>>(),
                ))
            },
        );
        for row in rows {
            let (height, candidates) = row?;
            if !heights.contains(&height) {
                break;
            }
            found.extend(candidates.into_iter().map(|candidate| (height, candidate)));
        }
        Ok(found)
    }

    pub fn pending(&self, number: AnchorNumber) -> Result<Option<Pending>> {
        self.get(Table::Pending, &number_key(number))
    }

    pub fn all_pending(
        &self,
        from: AnchorNumber,
    ) -> impl Iterator<Item = Result<(AnchorNumber, Pending)>> {
        self.scan(Table::Pending, &[], &number_key(from), |key, row| {
            Ok((number_in(key)?, decode(row)?))
        })
    }

    pub(crate) fn batch_keys(&self, number: AnchorNumber) -> Result<BatchKeys> {
        Ok(self
            .get(Table::Batches, &number_key(number))?
            .unwrap_or_default())
    }

    /// The DIDs that an anchor has operations for.
    pub fn dids_of(&self, number: AnchorNumber) -> Result<Vec<Suffix>> {
        Ok(self.batch_keys(number)?.suffixes)
    }

    /// The multihashes of the IPFS blocks obtained for an anchor, in order.
    pub fn file_blocks_of(&self, number: AnchorNumber) -> Result<Vec<Vec<u8>>> {
        Ok(self.batch_keys(number)?.multihashes)
    }

    /// The earliest anchor that uses an IPFS block.
    pub fn first_user_of(&self, multihash: &[u8]) -> Result<Option<AnchorNumber>> {
        let prefix = Lookup::FileBlock.prefix(multihash);
        self.first_key(Table::Lookups, &prefix, &prefix)?
            .map(|key| number_in(&key))
            .transpose()
    }

    pub fn is_file_block_used(&self, multihash: &[u8]) -> Result<bool> {
        Ok(self.first_user_of(multihash)?.is_some())
    }

    pub fn file_block(&self, multihash: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(Table::Files, multihash, |row| Ok(row.to_vec()))
    }

    pub fn existing_file_block(&self, multihash: &[u8]) -> Result<Vec<u8>> {
        self.file_block(multihash)?
            .ok_or_else(|| lost(format_args!("the IPFS block {}", hex::encode(multihash))))
    }

    pub fn has_file_block(&self, multihash: &[u8]) -> Result<bool> {
        Ok(self.read(Table::Files, multihash, |_| Ok(()))?.is_some())
    }

    /// The multihash and the size of each IPFS block that no anchor has used on the best chain.
    pub fn unused_file_blocks(&self) -> impl Iterator<Item = Result<(Vec<u8>, usize)>> {
        let rows = self.scan(Table::Files, &[], &[], |multihash, bytes| {
            Ok(self
                .first_user_of(multihash)?
                .is_none()
                .then(|| (multihash.to_vec(), bytes.len())))
        });
        rows.filter_map(Result::transpose)
    }

    /// Present if most of the latest anchors that were tried lack a file. A source that has nothing
    /// looks like that.
    pub fn failing_tries(&self) -> Result<Option<FailingTries>> {
        const SEARCHED: usize = 1000;
        const SAMPLE: usize = 20;
        const FEWEST: usize = 3;
        let (mut tried, mut lacking, mut cursor) = (0, 0, self.cursor(Table::Anchors, &[]));
        cursor.seek_to_last();
        for _ in 0..SEARCHED {
            let Some(row) = cursor.value().filter(|_| tried < SAMPLE) else {
                break;
            };
            let anchor: Anchor = decode(row)?;
            tried += usize::from(anchor.was_read());
            lacking += usize::from(matches!(
                anchor.verdict.reason,
                Some(Reason::Missing { .. })
            ));
            cursor.prev();
        }
        cursor.status()?;
        Ok((lacking >= FEWEST && lacking * 2 > tried).then_some(FailingTries { tried, lacking }))
    }

    pub fn state(&self, suffix: Suffix) -> Result<Option<StoredState>> {
        self.read(Table::States, &suffix.0, StoredState::decode)
    }

    /// A state in its stored form, which [`StoredState::decode`] reads.
    pub fn state_bytes(&self, suffix: Suffix) -> Result<Option<Vec<u8>>> {
        self.read(Table::States, &suffix.0, |row| Ok(row.to_vec()))
    }

    /// States in the order of their suffixes' bytes, all or those of one declared type.
    pub fn states(
        &self,
        did_type: Option<&str>,
        after: Option<Suffix>,
    ) -> Rows<'_, (Suffix, StoredState)> {
        let from = after
            .map(|suffix| [&suffix.0[..], &[0]].concat())
            .unwrap_or_default();
        match did_type {
            None => Box::new(self.scan(Table::States, &[], &from, |key, row| {
                Ok((Suffix(tail(key)?), StoredState::decode(row)?))
            })),
            Some(did_type) => {
                Box::new(
                    self.scan(Table::Types, &type_prefix(did_type), &from, |key, _| {
                        let suffix = Suffix(tail(key)?);
                        Ok((
                            suffix,
                            self.state(suffix)?
                                .ok_or_else(|| lost(format_args!("the state of {suffix}")))?,
                        ))
                    }),
                )
            }
        }
    }
}

impl LockCandidate {
    pub(crate) fn pack(&self) -> Vec<u8> {
        [
            &self.script_hash[..],
            &self.txid.0,
            &self.amount.to_be_bytes(),
        ]
        .concat()
    }

    fn unpack(packed: &[u8; 60]) -> LockCandidate {
        LockCandidate {
            script_hash: std::array::from_fn(|at| packed[at]),
            txid: LedgerHash(std::array::from_fn(|at| packed[20 + at])),
            amount: u64::from_be_bytes(std::array::from_fn(|at| packed[52 + at])),
        }
    }
}
