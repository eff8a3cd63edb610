//! Turns an index into records. They depend on its content alone, never on the way that it came to
//! it.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use bytes::Bytes;
use sidelight_index::{Anchor, AnchorFilter, Block, LockCandidate, Totals, View};
use sidelight_ledger::{Evidence, Inclusion, ScriptOutput, Stored, script_hash};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Network, multihash};

use crate::Error;
use crate::record::{Head, MAX_PARENT_BYTES, Record};

fn damaged(fault: impl Into<String>) -> Error {
    sidelight_index::Error::Damaged(fault.into()).into()
}

pub(crate) fn stored<T: Stored>(bytes: &[u8]) -> Result<T, Error> {
    T::from_bytes(bytes).ok_or_else(|| damaged("a stored transaction is unreadable"))
}

pub(crate) fn head(network: &Network, totals: Totals) -> Head {
    let in_force = totals.tip.map_or(Height(0), |tip| {
        tip.height.plus(1).minus(network.lock_duration)
    });
    Head {
        tip: totals.tip.map(|tip| (tip.height, tip.hash)),
        locks_from: in_force.max(totals.locks_from).max(network.genesis_height),
        network: network.clone(),
    }
}

/// Which of an index's records are wanted.
#[derive(Clone, Debug)]
pub struct Extent {
    pub heights: RangeInclusive<Height>,
    pub with_files: bool,
}

impl Extent {
    pub const ALL: Extent = Extent {
        heights: Height(0)..=Height(u32::MAX),
        with_files: true,
    };
}

/// Returns the anchors whose parents it could not give.
pub(crate) fn records(
    view: &View<'_>,
    head: &Head,
    extent: &Extent,
    mut emit: impl FnMut(Record) -> Result<(), Error>,
) -> Result<Vec<LedgerHash>, Error> {
    let first = *extent.heights.start();
    if first > head.network.genesis_height {
        emit(Record::From(first))?;
    }
    let mut locks_in_use = LocksInUse::of(view, &extent.heights)?;
    for (height, txid) in locks_in_use.below(first) {
        if let Some(bytes) = view.lock_evidence(height, txid)? {
            emit(Record::EarlierLock(height, stored(&bytes)?))?;
        }
    }
    let mut unproven = Vec::new();
    let mut evidence = view.evidence_from(AnchorNumber::new(first, 0)).peekable();
    for row in view.blocks(first) {
        let (height, block) = row?;
        if !extent.heights.contains(&height) {
            break;
        }
        let (mut numbers, mut marked) = (Vec::new(), Vec::<Evidence>::new());
        while let Some(row) =
            evidence.next_if(|row| !matches!(row, Ok((number, _)) if number.height() > height))
        {
            let (number, bytes) = row?;
            numbers.push(number);
            marked.push(stored::<Evidence>(&bytes)?.normalized());
        }
        let parents = parents(view, &marked, &mut unproven)?;
        if !parents.is_empty() {
            emit(Record::Parents(parents))?;
        }
        emit(locks_in_use.block_record(view, head, (height, block), marked)?)?;
        for number in numbers.into_iter().filter(|_| extent.with_files) {
            batch(view, number, &mut emit)?;
        }
    }
    emit(Record::End)?;
    Ok(unproven)
}

/// The parents that prove what a block's transactions spend. Those that lack one are added to
/// `unproven`.
fn parents(
    view: &View<'_>,
    marked: &[Evidence],
    unproven: &mut Vec<LedgerHash>,
) -> Result<Vec<Bytes>, Error> {
    let (mut parents, mut seen, mut size) = (Vec::new(), HashSet::new(), 0);
    for evidence in marked {
        for txid in evidence.proving_parents() {
            if seen.contains(&txid) || view.number_of(txid)?.is_some() {
                continue;
            }
            let bytes = view.file_block(&multihash::of_txid(txid))?;
            let Some(bytes) = bytes.filter(|bytes| size + bytes.len() <= MAX_PARENT_BYTES) else {
                unproven.push(evidence.inclusion.txid());
                break;
            };
            size += bytes.len();
            seen.insert(txid);
            parents.push(bytes.into());
        }
    }
    Ok(parents)
}

/// The locks that some anchor has in force, by the height of their block.
#[derive(Default)]
pub(crate) struct LocksInUse(BTreeMap<Height, BTreeMap<LedgerHash, ScriptOutput>>);

impl LocksInUse {
    /// Those of the anchors that can use a lock from one of these blocks, or are in one.
    fn of(view: &View<'_>, heights: &RangeInclusive<Height>) -> Result<LocksInUse, Error> {
        let from = AnchorNumber::new(*heights.start(), 0);
        let last = heights.end().plus(view.network().lock_duration);
        let decided = view.anchors(AnchorFilter::default(), from);
        let undecided = view
            .all_undecided(from)
            .map(|row| row.map(|undecided| undecided.anchor));
        let is_in_reach = |row: &sidelight_index::Result<Anchor>| !matches!(row, Ok(anchor) if anchor.number().height() > last);
        let mut locks = LocksInUse::default();
        for anchor in decided
            .take_while(is_in_reach)
            .chain(undecided.take_while(is_in_reach))
        {
            locks.add(&anchor?);
        }
        Ok(locks)
    }

    fn below(&self, first: Height) -> Vec<(Height, LedgerHash)> {
        let earlier = self.0.range(..first);
        earlier
            .flat_map(|(height, locks)| locks.keys().map(|txid| (*height, *txid)))
            .collect()
    }

    pub fn add(&mut self, anchor: &Anchor) {
        for lock in &anchor.locks {
            let output = ScriptOutput {
                script_hash: script_hash(&lock.id.script),
                txid: lock.id.txid,
                amount: lock.amount,
            };
            self.insert(lock.height, output);
        }
    }

    pub fn insert(&mut self, height: Height, output: ScriptOutput) {
        self.0
            .entry(height)
            .or_default()
            .insert(output.txid, output);
    }

    /// A block's record. It holds the block's locks that have their transaction, and its other
    /// candidates.
    pub fn block_record(
        &mut self,
        view: &View<'_>,
        head: &Head,
        (height, block): (Height, Block),
        marked: Vec<Evidence>,
    ) -> Result<Record, Error> {
        let (mut outputs, mut locks) = (
            self.0.remove(&height).unwrap_or_default(),
            Vec::<Inclusion>::new(),
        );
        for txid in outputs.keys() {
            locks.extend(
                view.lock_evidence(height, *txid)?
                    .map(|bytes| stored(&bytes))
                    .transpose()?,
            );
        }
        if height >= head.locks_from {
            for LockCandidate {
                script_hash,
                txid,
                amount,
            } in view.lock_candidates(height)?
            {
                outputs.insert(
                    txid,
                    ScriptOutput {
                        script_hash,
                        txid,
                        amount,
                    },
                );
            }
        }
        for lock in &locks {
            outputs.remove(&lock.txid());
        }
        let Block {
            header,
            coinbase_value,
            transactions,
            ..
        } = block;
        let outputs = outputs.into_values().collect();
        Ok(Record::Block {
            header: header.into(),
            coinbase_value,
            transactions,
            marked,
            locks,
            outputs,
        })
    }
}

/// A block that an anchor uses, checked against its hash.
pub(crate) fn file_block(view: &View<'_>, multihash: &[u8]) -> Result<sidelight_cas::Block, Error> {
    let block = sidelight_cas::Block::verified(
        multihash.to_vec(),
        view.existing_file_block(multihash)?.into(),
    );
    block.ok_or_else(|| {
        damaged(format!(
            "the IPFS block {} does not match its hash",
            hex::encode(multihash)
        ))
    })
}

fn batch(
    view: &View<'_>,
    number: AnchorNumber,
    emit: &mut impl FnMut(Record) -> Result<(), Error>,
) -> Result<(), Error> {
    if !view
        .possible_anchor(number)?
        .is_some_and(|anchor| anchor.was_read())
    {
        return Ok(());
    }
    let multihashes = view.file_blocks_of(number)?;
    for multihash in &multihashes {
        if view
            .first_anchor_using(multihash)?
            .is_none_or(|first| first >= number)
        {
            let (multihash, bytes) = file_block(view, multihash)?.into_parts();
            emit(Record::FileBlock { multihash, bytes })?;
        }
    }
    emit(Record::Batch {
        number,
        multihashes,
    })
}
