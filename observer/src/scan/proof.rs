//! Holds what a transaction is said to spend against its parents, where those are at hand.

use std::collections::HashMap;

use sidelight_index::{Index, View};
use sidelight_ledger::{Block, Evidence, Spent, Stored};
use sidelight_protocol::{LedgerHash, multihash};

use crate::error::Error;

/// A transaction that the index holds: as one that carries the prefix, or as a parent.
pub(crate) fn stored_transaction(
    view: &View<'_>,
    txid: LedgerHash,
) -> Result<Option<Vec<u8>>, Error> {
    if let Some(bytes) = view.file_block(&multihash::of_txid(txid))? {
        return Ok(Some(bytes));
    }
    let Some(number) = view.number_of(txid)? else {
        return Ok(None);
    };
    Ok(Evidence::from_bytes(&view.evidence(number)?).map(|stored| stored.inclusion.transaction))
}

fn derive(
    evidence: &Evidence,
    get: impl FnMut(LedgerHash) -> Result<Option<Vec<u8>>, Error>,
) -> Result<Option<Spent>, Error> {
    let mut open = Evidence {
        inclusion: evidence.inclusion.clone(),
        spent: None,
    };
    open.fill_in(get)?;
    Ok(open.normalized().spent)
}

/// What the parents in the index show that it spends, if they are all there.
pub fn proved_spent(view: &View<'_>, evidence: &Evidence) -> Result<Option<Spent>, Error> {
    derive(evidence, |txid| stored_transaction(view, txid))
}

/// The transactions whose spent outputs are not as they should be, by their ids.
#[derive(Debug, Default)]
pub struct Unproved {
    /// They rest on the word of whoever stated them.
    pub unproven: Vec<LedgerHash>,
    /// Their parents show something else, which now stands in their place. Each is given with the
    /// place of its block.
    pub misstated: Vec<(usize, LedgerHash)>,
}

/// Checks the spent outputs of consecutive blocks from an archive or another node, and stores the
/// parents that came with them and were needed.
pub fn prove_spent(index: &Index, blocks: &mut [Block]) -> Result<Unproved, Error> {
    let mut outcome = Unproved::default();
    let mut earlier: HashMap<LedgerHash, Vec<u8>> = HashMap::new();
    for (place, block) in blocks.iter_mut().enumerate() {
        let parents = std::mem::take(&mut block.parents).into_iter();
        let mut offered: HashMap<_, _> =
            parents.map(|parent| (parent.txid, parent.bytes)).collect();
        for evidence in &mut block.marked {
            let derived = derive(evidence, |txid| {
                if let Some(bytes) = offered.remove(&txid) {
                    index.put_file_block(&multihash::of_txid(txid), &bytes)?;
                    return Ok(Some(bytes));
                }
                match earlier.get(&txid) {
                    Some(bytes) => Ok(Some(bytes.clone())),
                    None => stored_transaction(&index.view(), txid),
                }
            })?;
            let txid = evidence.inclusion.txid();
            match (evidence.clone().normalized().spent, derived) {
                (Some(_), None) => outcome.unproven.push(txid),
                (stated, Some(derived)) => {
                    if stated.is_some_and(|stated| stated != derived) {
                        outcome.misstated.push((place, txid));
                    }
                    evidence.spent = Some(derived);
                }
                (None, None) => {}
            }
            earlier.insert(txid, evidence.inclusion.transaction.clone());
        }
    }
    Ok(outcome)
}
