//! Turns an index into records. They depend on its content alone, never on the way that it came to it.

use std::collections::BTreeMap;

use sidelight_index::{AnchorFilter, View};
use sidelight_ledger::{Evidence, Inclusion, ScriptOutput, Stored, script_hash};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Outcome, Reason};

use crate::Error;
use crate::record::{Head, Record};

pub(crate) fn stored<T: Stored>(bytes: &[u8]) -> Result<T, Error> {
    T::from_bytes(bytes)
        .ok_or_else(|| sidelight_index::Error::Store("a stored transaction is unreadable".into()).into())
}

pub(crate) fn head(view: &View<'_>) -> Result<Head, Error> {
    let (network, totals) = (view.network().clone(), view.totals()?);
    let in_force = totals.tip.map_or(Height(0), |tip| tip.height.plus(1).minus(network.lock_duration));
    Ok(Head {
        tip: totals.tip.map(|tip| (tip.height, tip.hash)),
        locks_from: in_force.max(totals.locks_from).max(network.genesis_height),
        network,
    })
}

pub(crate) fn records(
    view: &View<'_>,
    head: &Head,
    mut emit: impl FnMut(Record) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut locks_in_use: BTreeMap<Height, BTreeMap<LedgerHash, ScriptOutput>> = BTreeMap::new();
    for anchor in view.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
        for lock in anchor?.locks {
            let output =
                ScriptOutput { script_hash: script_hash(&lock.id.script), txid: lock.id.txid, amount: lock.amount };
            locks_in_use.entry(lock.height).or_default().insert(lock.id.txid, output);
        }
    }
    let mut evidence = view.all_evidence().peekable();
    for row in view.blocks(Height(0)) {
        let (height, block) = row?;
        let (mut numbers, mut marked) = (Vec::new(), Vec::<Evidence>::new());
        while let Some(row) = evidence.next_if(|row| !matches!(row, Ok((number, _)) if number.height() > height)) {
            let (number, bytes) = row?;
            numbers.push(number);
            marked.push(stored(&bytes)?);
        }
        let (locks, outputs) = locks(view, head, height, locks_in_use.remove(&height).unwrap_or_default())?;
        let sidelight_index::Block { header, coinbase_value, transactions, .. } = block;
        emit(Record::Block { header: header.into(), coinbase_value, transactions, marked, locks, outputs })?;
        numbers.into_iter().try_for_each(|number| batch(view, number, &mut emit))?;
    }
    emit(Record::End)
}

/// A block's locks that have their transaction, and its other candidates.
fn locks(
    view: &View<'_>,
    head: &Head,
    height: Height,
    mut outputs: BTreeMap<LedgerHash, ScriptOutput>,
) -> Result<(Vec<Inclusion>, Vec<ScriptOutput>), Error> {
    let mut proven = Vec::new();
    for txid in outputs.keys() {
        proven.extend(view.lock_evidence(height, *txid)?.map(|bytes| stored::<Inclusion>(&bytes)).transpose()?);
    }
    if height >= head.locks_from {
        for one in view.lock_candidates(height)? {
            outputs.insert(one.txid, ScriptOutput { script_hash: one.script_hash, txid: one.txid, amount: one.amount });
        }
    }
    proven.iter().for_each(|lock| _ = outputs.remove(&lock.txid()));
    Ok((proven, outputs.into_values().collect()))
}

fn batch(
    view: &View<'_>,
    number: AnchorNumber,
    emit: &mut impl FnMut(Record) -> Result<(), Error>,
) -> Result<(), Error> {
    let was_read = view.anchor(number)?.is_some_and(|anchor| {
        anchor.verdict.outcome() != Outcome::Skipped
            && !matches!(anchor.verdict.reason, Some(Reason::Unread | Reason::Underpaid { .. }))
    });
    if !was_read {
        return Ok(());
    }
    let mut multihashes = Vec::new();
    for multihash in view.file_blocks_of(number)? {
        // A block that the store has lost makes its file missing, so the node fetches it again.
        let Some(bytes) = view.file_block(&multihash)? else { continue };
        if view.first_user_of(&multihash)?.is_none_or(|first| first >= number) {
            emit(Record::FileBlock { multihash: multihash.clone(), bytes: bytes.into() })?;
        }
        multihashes.push(multihash);
    }
    emit(Record::Batch { number, multihashes })
}
