//! Applies the ledger's rules to blocks in order: ledger time, the normalized fee, selection, proof
//! of fee and locks.

use std::collections::{HashMap, HashSet};

use sidelight_index::{Anchor, Ignored, LockCandidate, NewAnchor, NewBlock, Tip, View};
use sidelight_ledger::{Block, Evidence, Inclusion, NoAnchor, ScriptOutput, Stored, script_hash};
use sidelight_protocol::fee::{self, FeeWindow};
use sidelight_protocol::{
    AnchorNumber, AnchorString, Candidate, FREE_OPERATIONS, Height, Lock, LockId, Network, Outcome,
    Reason, Stamp, lock_script_spellings, operations_bought, select,
};

use crate::error::Error;

/// Makes the rows of one block after another. It remembers what the rules need of the blocks
/// before.
pub(super) struct Assembler {
    network: Network,
    window: FeeWindow,
    tip: Option<Tip>,
}

impl Assembler {
    /// Continues from the index's tip.
    pub fn new(view: &View<'_>) -> Result<Assembler, Error> {
        let network = view.network().clone();
        let tip = view.totals()?.tip;
        let mut window = FeeWindow::default();
        for row in view.blocks(tip.map_or(Height(0), |tip| tip.height.minus(network.fee_window))) {
            let (height, block) = row?;
            window.push(&network, block.fees(height));
        }
        Ok(Assembler {
            network,
            window,
            tip,
        })
    }

    pub fn next_height(&self) -> Height {
        self.tip
            .map_or(self.network.genesis_height, |tip| tip.height.plus(1))
    }

    /// The next block's rows. If it [`needs_locks`], complete them with [`find_locks`].
    pub fn assemble(&mut self, mut summary: Block) -> Result<NewBlock, Error> {
        let height = self.next_height();
        if self
            .tip
            .is_some_and(|tip| tip.hash != summary.header.parent())
        {
            return Err(Error::BadBlock(height, "the chain forked during the scan"));
        }
        let block = sidelight_index::Block {
            hash: summary.header.hash(),
            header: summary.header.0.to_vec(),
            time: summary
                .header
                .time()
                .max(self.tip.map_or(0, |tip| tip.time)),
            coinbase_value: summary.coinbase_value,
            transactions: summary.transactions,
            normalized_fee: self.window.normalized_fee(&self.network, height),
        };
        let mut anchors = Vec::new();
        for evidence in &summary.marked {
            anchors.push(self.new_anchor(height, &block, evidence)?);
        }
        select_and_check_fees(
            anchors
                .iter_mut()
                .filter_map(|anchor| anchor.row.as_mut().ok())
                .collect(),
        );

        self.window.push(&self.network, block.fees(height));
        self.tip = Some(Tip {
            height,
            hash: block.hash,
            time: block.time,
        });
        summary
            .script_outputs
            .extend(summary.locks.iter().filter_map(Inclusion::script_output));
        Ok(NewBlock {
            height,
            lock_candidates: lock_candidates(&summary.script_outputs, &block),
            lock_evidence: summary
                .locks
                .iter()
                .map(|lock| (height, lock.txid(), lock.to_bytes()))
                .collect(),
            block,
            anchors,
        })
    }

    fn new_anchor(
        &self,
        height: Height,
        block: &sidelight_index::Block,
        evidence: &Evidence,
    ) -> Result<NewAnchor, Error> {
        let stamp = Stamp {
            number: AnchorNumber::new(height, evidence.inclusion.index),
            time: block.time,
        };
        let txid = evidence.inclusion.txid();
        let row = match evidence.read(&self.network.prefix) {
            Ok(transaction) => Ok(Anchor {
                stamp,
                txid,
                text: transaction.anchor,
                writer: transaction.writer,
                fee: transaction.fee,
                normalized_fee: block.normalized_fee as u64,
                locks: Vec::new(),
                verdict: Reason::Unread.into(),
            }),
            Err(NoAnchor::Inconsistent) => {
                return Err(Error::BadBlock(
                    height,
                    "a transaction does not fit its spent outputs",
                ));
            }
            Err(reason) => {
                let text = evidence
                    .inclusion
                    .anchor_string(&self.network.prefix)
                    .unwrap_or_default();
                Err(Ignored {
                    stamp,
                    txid,
                    text,
                    reason: reason.to_string(),
                })
            }
        };
        Ok(NewAnchor {
            row,
            evidence: evidence.to_bytes(),
        })
    }
}

/// Gives a verdict to each of a block's anchors that is not selected, or fails proof of fee.
fn select_and_check_fees(mut anchors: Vec<&mut Anchor>) {
    let candidates: Vec<_> = anchors
        .iter()
        .map(|one| Candidate {
            anchor: &one.text,
            writer: one.writer,
            fee: one.fee,
        })
        .collect();
    let counts: Vec<_> = select(&candidates)
        .into_iter()
        .map(|selected| selected.map(|anchor| anchor.count))
        .collect();
    for (anchor, count) in anchors.iter_mut().zip(counts) {
        if let Err(reason) =
            count.and_then(|count| fee::check(anchor.fee, count, anchor.normalized_fee))
        {
            anchor.verdict = reason.into();
        }
    }
}

/// Whether one of its anchors claims more operations than come for free.
pub(super) fn needs_locks(block: &NewBlock) -> bool {
    block
        .anchors
        .iter()
        .any(|anchor| anchor.row.as_ref().is_ok_and(needs_lock))
}

fn needs_lock(anchor: &Anchor) -> bool {
    anchor.verdict.outcome() == Outcome::Pending
        && AnchorString::parse(&anchor.text).is_some_and(|parsed| parsed.count > FREE_OPERATIONS)
}

/// Gives each large anchor its writer's locks in force. The writer and the duration fix a lock's
/// script, so this needs no file, and a made-up lock id costs nothing later. `view` must hold every
/// block before this one.
pub(super) fn find_locks(new: &mut NewBlock, view: &View<'_>) -> Result<(), Error> {
    let duration = view.network().lock_duration;
    let anchors = new
        .anchors
        .iter_mut()
        .filter_map(|anchor| anchor.row.as_mut().ok());
    let mut large_anchors: Vec<&mut Anchor> = anchors.filter(|anchor| needs_lock(anchor)).collect();

    // Only a writer's first anchor is selected, so each script has one owner here.
    let mut scripts: HashMap<[u8; 20], (usize, Vec<u8>)> = HashMap::new();
    for (owner, anchor) in large_anchors.iter().enumerate() {
        for script in lock_script_spellings(anchor.writer, duration) {
            scripts.insert(script_hash(&script), (owner, script));
        }
    }
    let hashes: HashSet<[u8; 20]> = scripts.keys().copied().collect();
    let mut candidates =
        view.locks_paying(&hashes, new.height.plus(1).minus(duration)..=new.height)?;
    candidates.extend(
        new.lock_candidates
            .iter()
            .map(|candidate| (new.height, *candidate)),
    );

    for (height, candidate) in candidates {
        let Some((owner, script)) = scripts.get(&candidate.script_hash) else {
            continue;
        };
        let normalized_fee = if height == new.height {
            new.block.normalized_fee
        } else {
            view.existing_block(height)?.normalized_fee
        };
        large_anchors[*owner].locks.push(Lock {
            id: LockId {
                txid: candidate.txid,
                script: script.clone(),
            },
            height,
            amount: candidate.amount,
            normalized_fee: normalized_fee as u64,
        });
    }
    Ok(())
}

/// The outputs that would buy more than a batch gets for free, in an order that does not depend on
/// their source.
pub(super) fn lock_candidates(
    outputs: &[ScriptOutput],
    block: &sidelight_index::Block,
) -> Vec<LockCandidate> {
    let mut candidates: Vec<_> = outputs
        .iter()
        .filter(|output| {
            operations_bought(output.amount, block.normalized_fee as u64) > FREE_OPERATIONS.into()
        })
        .map(
            |&ScriptOutput {
                 script_hash,
                 txid,
                 amount,
             }| LockCandidate {
                script_hash,
                txid,
                amount,
            },
        )
        .collect();
    candidates.sort_unstable();
    candidates.dedup();
    candidates
}
