//! Look-ups and listings. A listing starts with a seek, so a page costs the same at any depth.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Outcome, Reason, Suffix, Writer};

use crate::index::store::TOTALS;
use crate::rows::{BatchKeys, decode};
use crate::table::{
    Lookup, Table, height_in, height_key, is_number_key, key_tail, lock_key, number_in, number_key,
    type_prefix,
};
use crate::undecided::named_key;
use crate::{
    Anchor, Block, Error, Ignored, LockCandidate, Order, Pending, Result, StoredState, Totals, View,
};

/// Narrows a listing of anchors. A field that is `None` matches all.
#[derive(Clone, Copy, Debug, Default)]
pub struct AnchorFilter {
    pub writer: Option<Writer>,
    pub outcome: Option<Outcome>,
}

impl AnchorFilter {
    /// Where the matching anchors are listed in [`Table::Lookups`], or `None` if all match. Each
    /// combination has its own rows, so that no listing has to skip any.
    pub(crate) fn prefix(self) -> Option<Vec<u8>> {
        let outcome = self.outcome.map_or(u8::MAX, |outcome| outcome as u8);
        match (self.writer, self.outcome) {
            (Some(writer), _) => Some(Lookup::Writer.prefix(&[&writer.0[..], &[outcome]].concat())),
            (None, Some(_)) => Some(Lookup::Outcome.prefix(&[outcome])),
            (None, None) => None,
        }
    }
}

/// A warning that most of the latest batches could not be fetched in full.
#[derive(Clone, Copy, Debug)]
pub struct FailingTries {
    /// How many anchors are in the sample.
    pub tried: usize,
    /// How many of them lack a file.
    pub lacking: usize,
}

impl std::fmt::Display for FailingTries {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "{} of the last {} batches that were tried lack a file, so DIDs may be missing or out \
             of date; check that ipfs.api, ipfs.gateways or follow.nodes names a source that has \
             this network's files",
            self.lacking, self.tried
        )
    }
}

/// The error for a row that other rows say must exist.
fn missing_row(what: impl std::fmt::Display) -> Error {
    Error::Damaged(format!("{what} is gone"))
}

type Rows<'v, T> = Box<dyn Iterator<Item = Result<T>> + 'v>;

impl View<'_> {
    /// The tip and the counts, as of this view.
    pub fn totals(&self) -> Result<Totals> {
        Ok(self.get(Table::Meta, TOTALS)?.unwrap_or_default())
    }

    /// `None` below the network's first block and above the tip.
    pub fn block(&self, height: Height) -> Result<Option<Block>> {
        self.get(Table::Blocks, &height_key(height))
    }

    /// Like [`View::block`], but its absence is damage.
    pub fn existing_block(&self, height: Height) -> Result<Block> {
        self.block(height)?
            .ok_or_else(|| missing_row(format_args!("block {height}")))
    }

    /// The blocks from this height up to the tip.
    pub fn blocks(&self, from: Height) -> impl Iterator<Item = Result<(Height, Block)>> {
        self.scan(Table::Blocks, &[], &height_key(from), |key, row| {
            Ok((height_in(key)?, decode(row)?))
        })
    }

    /// `None` if no transaction with the prefix has this number, or if it was ignored.
    pub fn anchor(&self, number: AnchorNumber) -> Result<Option<Anchor>> {
        self.get(Table::Anchors, &number_key(number))
    }

    /// Like [`View::anchor`], but its absence is damage.
    pub fn existing_anchor(&self, number: AnchorNumber) -> Result<Anchor> {
        self.anchor(number)?
            .ok_or_else(|| missing_row(format_args!("anchor {number}")))
    }

    /// The anchors that match, in ledger order from `from` on.
    pub fn anchors(&self, filter: AnchorFilter, from: AnchorNumber) -> Rows<'_, Anchor> {
        self.anchors_in(Order::Ascending, filter, from)
    }

    /// The same in either direction.
    pub fn anchors_in(
        &self,
        order: Order,
        filter: AnchorFilter,
        from: AnchorNumber,
    ) -> Rows<'_, Anchor> {
        let from = number_key(from);
        match filter.prefix() {
            None => Box::new(self.scan_in(order, Table::Anchors, &[], &from, |_, row| decode(row))),
            Some(prefix) => {
                Box::new(
                    self.scan_in(order, Table::Lookups, &prefix, &from, |key, _| {
                        self.existing_anchor(number_in(key)?)
                    }),
                )
            }
        }
    }

    /// The numbers of the transactions that carry the prefix and are no anchor, or not yet.
    pub fn non_anchors(&self, from: AnchorNumber) -> impl Iterator<Item = Result<AnchorNumber>> {
        self.scan(Table::Ignored, &[], &number_key(from), |key, _| {
            number_in(key)
        })
    }

    /// The transaction with this number, if it carries the prefix and is no anchor.
    pub fn ignored(&self, number: AnchorNumber) -> Result<Option<Ignored>> {
        self.get(Table::Ignored, &number_key(number))
    }

    /// The number of an anchor, or of an ignored transaction.
    pub fn number_of(&self, txid: LedgerHash) -> Result<Option<AnchorNumber>> {
        let prefix = Lookup::Txid.prefix(&txid.0);
        let mut numbers = self.scan(Table::Lookups, &prefix, &[], |key, _| number_in(key));
        numbers.next().transpose()
    }

    /// The evidence for one transaction that carries the prefix.
    pub fn evidence(&self, number: AnchorNumber) -> Result<Vec<u8>> {
        let row = self.read(Table::Evidence, &number_key(number), |row| Ok(row.to_vec()))?;
        row.ok_or_else(|| missing_row(format_args!("the transaction of anchor {number}")))
    }

    /// The evidence for every transaction that carries the prefix, in order from `from` on.
    pub fn evidence_from(
        &self,
        from: AnchorNumber,
    ) -> impl Iterator<Item = Result<(AnchorNumber, Vec<u8>)>> {
        let rows = self.scan(Table::Evidence, &[], &number_key(from), |key, row| {
            let number = number_in(key)?;
            Ok(is_number_key(key).then(|| (number, row.to_vec())))
        });
        rows.filter_map(Result::transpose)
    }

    /// The evidence for a lock's transaction in the block at `height`, if it is stored.
    pub fn lock_evidence(&self, height: Height, txid: LedgerHash) -> Result<Option<Vec<u8>>> {
        self.read(Table::Evidence, &lock_key(height, txid), |row| {
            Ok(row.to_vec())
        })
    }

    /// A block's outputs that could be locks. It is empty once they have expired.
    pub fn lock_candidates(&self, height: Height) -> Result<Vec<LockCandidate>> {
        let row = self.read(Table::Locks, &height_key(height), |row| {
            let (records, _) = row.as_chunks();
            Ok(records.iter().map(LockCandidate::unpack).collect())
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
        let first_two_bytes = |bytes: &[u8]| usize::from(u16::from_be_bytes([bytes[0], bytes[1]]));
        let mut may_match = vec![false; 1 << 16];
        for hash in script_hashes {
            may_match[first_two_bytes(hash)] = true;
        }
        let from = height_key(*heights.start());
        let rows = self.scan(Table::Locks, &[], &from, |key, row| {
            let (records, _) = row.as_chunks();
            let candidates: Vec<LockCandidate> = records
                .iter()
                .filter(|packed| may_match[first_two_bytes(*packed)])
                .map(LockCandidate::unpack)
                .filter(|candidate| script_hashes.contains(&candidate.script_hash))
                .collect();
            Ok((height_in(key)?, candidates))
        });
        let mut found = Vec::new();
        for row in rows {
            let (height, candidates) = row?;
            if !heights.contains(&height) {
                break;
            }
            found.extend(candidates.into_iter().map(|candidate| (height, candidate)));
        }
        Ok(found)
    }

    /// An anchor's retry schedule, while it lacks a file.
    pub fn pending(&self, number: AnchorNumber) -> Result<Option<Pending>> {
        self.get(Table::Pending, &number_key(number))
    }

    /// The anchors that lack a file, in ledger order from `from` on.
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
        let keys = match self.get::<BatchKeys>(Table::Meta, &named_key(number))? {
            Some(of_undecided) => of_undecided,
            None => self.batch_keys(number)?,
        };
        Ok(keys.multihashes)
    }

    /// The earliest anchor that uses an IPFS block.
    pub fn first_anchor_using(&self, multihash: &[u8]) -> Result<Option<AnchorNumber>> {
        let prefix = Lookup::FileBlock.prefix(multihash);
        self.first_key(Table::Lookups, &prefix, &prefix)?
            .map(|key| number_in(&key))
            .transpose()
    }

    /// Whether an anchor on the best chain uses this IPFS block. A parent transaction is stored
    /// only when one is needed, and counts as used from then on.
    pub fn is_file_block_used(&self, multihash: &[u8]) -> Result<bool> {
        if sidelight_protocol::multihash::txid_in(multihash).is_some() {
            return self.has_file_block(multihash);
        }
        Ok(self.first_anchor_using(multihash)?.is_some())
    }

    /// The bytes of a stored IPFS block.
    pub fn file_block(&self, multihash: &[u8]) -> Result<Option<Vec<u8>>> {
        self.read(Table::Files, multihash, |row| Ok(row.to_vec()))
    }

    /// Like [`View::file_block`], but its absence is damage.
    pub fn existing_file_block(&self, multihash: &[u8]) -> Result<Vec<u8>> {
        self.file_block(multihash)?
            .ok_or_else(|| missing_row(format_args!("the IPFS block {}", hex::encode(multihash))))
    }

    /// Whether an IPFS block is stored, used or not.
    pub fn has_file_block(&self, multihash: &[u8]) -> Result<bool> {
        Ok(self.read(Table::Files, multihash, |_| Ok(()))?.is_some())
    }

    /// The multihash and the size of each IPFS block that no anchor has used on the best chain.
    pub fn unused_file_blocks(&self) -> impl Iterator<Item = Result<(Vec<u8>, usize)>> {
        let rows = self.scan(Table::Files, &[], &[], |multihash, bytes| {
            let is_unused = !self.is_file_block_used(multihash)?;
            Ok(is_unused.then(|| (multihash.to_vec(), bytes.len())))
        });
        rows.filter_map(Result::transpose)
    }

    /// Present if most of the latest anchors that were tried lack a file. A source that has nothing
    /// looks like that.
    pub fn failing_tries(&self) -> Result<Option<FailingTries>> {
        const MAX_ANCHORS_READ: usize = 1000;
        const SAMPLE_SIZE: usize = 20;
        const MIN_LACKING: usize = 3;
        let mut tried = 0;
        let mut lacking = 0;
        let mut cursor = self.cursor(Table::Anchors, &[]);
        cursor.seek_to_last();
        for _ in 0..MAX_ANCHORS_READ {
            let Some(row) = cursor.value() else { break };
            let anchor: Anchor = decode(row)?;
            if anchor.was_read() {
                tried += 1;
            }
            if matches!(anchor.verdict.reason, Some(Reason::Missing { .. })) {
                lacking += 1;
            }
            cursor.prev();
            if tried == SAMPLE_SIZE {
                break;
            }
        }
        cursor.status()?;
        let is_failing = lacking >= MIN_LACKING && lacking * 2 > tried;
        Ok(is_failing.then_some(FailingTries { tried, lacking }))
    }

    /// A DID's current state, or `None` if it has no usable create.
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
        // With a zero byte added, a suffix is the least key after itself.
        let from = after
            .map(|suffix| [&suffix.0[..], &[0]].concat())
            .unwrap_or_default();
        match did_type {
            None => Box::new(self.scan(Table::States, &[], &from, |key, row| {
                Ok((Suffix(key_tail(key)?), StoredState::decode(row)?))
            })),
            Some(did_type) => {
                let prefix = type_prefix(did_type);
                Box::new(self.scan(Table::Types, &prefix, &from, |key, _| {
                    let suffix = Suffix(key_tail(key)?);
                    match self.state(suffix)? {
                        Some(state) => Ok((suffix, state)),
                        None => Err(missing_row(format_args!("the state of {suffix}"))),
                    }
                }))
            }
        }
    }
}
