//! Turns an index into records. They depend on its content alone, never on the way that it came to
//! it.

use std::collections::BTreeMap;

use sidelight_index::{Anchor, AnchorFilter, Block, LockCandidate, Totals, View};
use sidelight_ledger::{Evidence, Inclusion, ScriptOutput, Stored, script_hash};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Network};

use crate::Error;
use crate::record::{Head, Record};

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

pub(crate) fn records(
    view: &View<'_>,
    head: &Head,
    mut emit: impl FnMut(Record) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut locks_in_use = LocksInUse::default();
    for anchor in view.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
        locks_in_use.add(&anchor?);
    }
    for undecided in view.all_undecided(AnchorNumber::FIRST) {
        locks_in_use.add(&undecided?.anchor);
    }
    let mut evidence = view.evidence_from(AnchorNumber::FIRST).peekable();
    for row in view.blocks(Height(0)) {
        let (height, block) = row?;
        let (mut numbers, mut marked) = (Vec::new(), Vec::<Evidence>::new());
        while let Some(row) =
            evidence.next_if(|row| !matches!(row, Ok((number, _)) if number.height() > height))
        {
            let (number, bytes) = row?;
            numbers.push(number);
            marked.push(stored::<Evidence>(&bytes)?.normalized());
        }
        emit(locks_in_use.block_record(view, head, (height, block), marked)?)?;
        numbers
            .into_iter()
            .try_for_each(|number| batch(view, number, &mut emit))?;
    }
    emit(Record::End)
}

/// The locks that some anchor has in force, by the height of their block.
#[derive(Default)]
pub(crate) struct LocksInUse(BTreeMap<Height, BTreeMap<LedgerHash, ScriptOutput>>);

impl LocksInUse {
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
