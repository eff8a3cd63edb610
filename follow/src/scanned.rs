//! Holds what a source has stated against blocks from the operator's own source.

use std::collections::BTreeMap;

use sidelight_archive::Part;
use sidelight_index::{Index, View};
use sidelight_ledger::{Block, ScriptOutput};
use sidelight_observer::{Correction, prove_spent};
use sidelight_protocol::{FREE_OPERATIONS, Height, operations_bought};

use crate::compare::accounts;
use crate::differences::Differences;
use crate::error::Error;

/// The blocks in which a part departs from the truth, and how.
pub(crate) fn faults(
    view: &View<'_>,
    part: &Part,
    truths: &[(Height, Block)],
) -> Result<Vec<(Height, String)>, Error> {
    let mut faults = Vec::new();
    for (height, account) in accounts(part) {
        let Ok(place) = truths.binary_search_by_key(&height, |(height, _)| *height) else {
            continue;
        };
        let fee = view
            .block(height)?
            .map_or(0.0, |block| block.normalized_fee);
        // The margin leaves out an output that another normalized fee would have made too small to
        // list.
        let could_be_lock = |output: &ScriptOutput| {
            operations_bought(output.amount, fee as u64) > 2 * u64::from(FREE_OPERATIONS)
        };
        let truth = &truths[place].1;
        if account.block.header == truth.header {
            faults.extend(
                Differences::fault_of(account, truth, could_be_lock).map(|fault| (height, fault)),
            );
        }
    }
    Ok(faults)
}

/// What the true blocks mean for the index.
#[derive(Default)]
pub(crate) struct Scanned {
    pub corrections: BTreeMap<Height, Correction>,
    pub our_faults: Vec<(Height, String)>,
    /// The blocks with an anchor whose spent outputs are still only stated.
    pub unproven: Vec<Height>,
}

impl Scanned {
    pub fn of(index: &Index, mut truths: Vec<(Height, Block)>) -> Result<Scanned, Error> {
        let (Some((first, _)), Some((last, _))) = (truths.first(), truths.last()) else {
            return Ok(Default::default());
        };
        let ours = Part::of(&index.view(), *first..=*last)?;
        for (_, truth) in &mut truths {
            prove_spent(index, std::slice::from_mut(truth))?;
        }
        let our_faults = faults(&index.view(), &ours, &truths)?;
        let (mut corrections, mut unproven) = (BTreeMap::new(), Vec::new());
        for (height, mut truth) in truths {
            let stated = ours
                .blocks
                .get((height.0 - ours.first.0) as usize)
                .map(|block| &block.marked[..])
                .unwrap_or_default();
            // Peers do not tell what is spent, so without its parents an anchor stays as it was
            // stated.
            for evidence in truth
                .marked
                .iter_mut()
                .filter(|evidence| evidence.spent.is_none())
            {
                let same = stated
                    .iter()
                    .find(|own| own.inclusion == evidence.inclusion);
                evidence.spent = same.and_then(|own| own.spent.clone());
                if evidence.spent.is_some() && unproven.last() != Some(&height) {
                    unproven.push(height);
                }
            }
            let correction = Correction {
                hash: truth.header.hash(),
                totals: Some((truth.coinbase_value, truth.transactions)),
                marked: Some(truth.marked),
                script_outputs: Some(truth.script_outputs),
                locks: Vec::new(),
            };
            corrections.insert(height, correction);
        }
        Ok(Scanned {
            corrections,
            our_faults,
            unproven,
        })
    }
}
