//! Applies the ledger's rules to blocks in order: ledger time, the normalized fee, selection, proof of fee and locks.

use std::collections::{HashMap, HashSet};

use sidelight_index::{Anchor, Ignored, LockCandidate, NewAnchor, NewBlock, Tip, View};
use sidelight_ledger::{Block, NoAnchor, ScriptOutput, Stored, script_hash};
use sidelight_protocol::fee::{self, FeeWindow};
use sidelight_protocol::{
    AnchorNumber, AnchorString, Candidate, FREE_OPERATIONS, Height, Lock, LockId, Network, Outcome, Reason, Stamp,
    lock_script_spellings, operations_bought, select,
};

use crate::Error;

pub struct Assembler {
    network: Network,
    window: FeeWindow,
    tip: Option<Tip>,
}

impl Assembler {
    /// Continues from the index's tip.
    pub fn new(view: &View<'_>) -> Result<Assembler, Error> {
        let (network, tip) = (view.network().clone(), view.totals()?.tip);
        let mut window = FeeWindow::default();
        for row in view.blocks(tip.map_or(Height(0), |tip| tip.height.minus(network.fee_window))) {
            let (height, block) = row?;
            window.push(&network, block.fees(height));
        }
        Ok(Assembler { network, window, tip })
    }

    pub fn next_height(&self) -> Height {
        self.tip.map_or(self.network.genesis_height, |tip| tip.height.plus(1))
    }

    pub fn follows(&self, block: &Block) -> bool {
        self.tip.is_none_or(|tip| tip.hash == block.header.parent())
    }

    /// The next block's rows. If [`Assembler::needs_locks`], complete them with [`Assembler::find_locks`].
    pub fn assemble(&mut self, block: Block) -> Result<NewBlock, Error> {
        let height = self.next_height();
        let row = sidelight_index::Block {
            hash: block.header.hash(),
            header: block.header.0.to_vec(),
            time: block.header.time().max(self.tip.map_or(0, |tip| tip.time)),
            coinbase_value: block.coinbase_value,
            transactions: block.transactions,
            normalized_fee: self.window.normalized_fee(&self.network, height),
        };
        let normalized_fee = row.normalized_fee as u64;
        let mut anchors = Vec::new();
        for evidence in &block.marked {
            let stamp = Stamp { number: AnchorNumber::new(height, evidence.inclusion.index), time: row.time };
            let txid = evidence.inclusion.txid();
            let row = match evidence.read(&self.network.prefix) {
                Ok(read) => {
                    let (text, writer, fee, verdict) = (read.anchor, read.writer, read.fee, Reason::Unread.into());
                    Ok(Anchor { stamp, txid, text, writer, fee, normalized_fee, locks: Vec::new(), verdict })
                }
                Err(NoAnchor::Inconsistent) => {
                    return Err(Error::BadBlock(height, "a transaction does not fit its spent outputs"));
                }
                Err(reason) => {
                    let text = evidence.inclusion.anchor_string(&self.network.prefix).unwrap_or_default();
                    Err(Ignored { stamp, txid, text, reason: reason.to_string() })
                }
            };
            anchors.push(NewAnchor { row, evidence: evidence.to_bytes() });
        }
        judge(anchors.iter_mut().filter_map(|anchor| anchor.row.as_mut().ok()).collect());

        self.window.push(&self.network, row.fees(height));
        self.tip = Some(Tip { height, hash: row.hash, time: row.time });
        let lock_candidates = lock_candidates(&block.script_outputs, &row);
        Ok(NewBlock { height, block: row, anchors, lock_candidates, lock_evidence: Vec::new() })
    }

    pub fn needs_locks(block: &NewBlock) -> bool {
        block.anchors.iter().any(|anchor| anchor.row.as_ref().is_ok_and(needs_lock))
    }

    /// Gives each large anchor its writer's locks in force. The writer and the duration fix a lock's script, so this
    /// needs no file, and a made-up lock id costs nothing later. `view` must hold every block before this one.
    pub fn find_locks(block: &mut NewBlock, view: &View<'_>) -> Result<(), Error> {
        let NewBlock { height, block, anchors, lock_candidates, .. } = block;
        let duration = view.network().lock_duration;
        let mut large: Vec<&mut Anchor> = anchors
            .iter_mut()
            .filter_map(|anchor| anchor.row.as_mut().ok())
            .filter(|anchor| needs_lock(anchor))
            .collect();
        // Only a writer's first anchor is selected, so each script has one owner here.
        let scripts: HashMap<[u8; 20], (usize, Vec<u8>)> = (large.iter().enumerate())
            .flat_map(|(at, anchor)| {
                lock_script_spellings(anchor.writer, duration)
                    .into_iter()
                    .map(move |script| (script_hash(&script), (at, script)))
            })
            .collect();
        let hashes: HashSet<[u8; 20]> = scripts.keys().copied().collect();
        let earlier = view.locks_paying(&hashes, height.plus(1).minus(duration)..=*height)?;
        for (made, candidate) in
            earlier.into_iter().chain(lock_candidates.iter().map(|candidate| (*height, *candidate)))
        {
            let Some((owner, script)) = scripts.get(&candidate.script_hash) else { continue };
            let normalized_fee =
                if made == *height { block.normalized_fee } else { view.existing_block(made)?.normalized_fee };
            large[*owner].locks.push(Lock {
                id: LockId { txid: candidate.txid, script: script.clone() },
                height: made,
                amount: candidate.amount,
                normalized_fee: normalized_fee as u64,
            });
        }
        Ok(())
    }
}

/// Selection, and then proof of fee.
fn judge(mut anchors: Vec<&mut Anchor>) {
    let candidates: Vec<_> =
        anchors.iter().map(|one| Candidate { anchor: &one.text, writer: one.writer, fee: one.fee }).collect();
    let counts: Vec<_> = select(&candidates).into_iter().map(|selected| selected.map(|anchor| anchor.count)).collect();
    for (anchor, count) in anchors.iter_mut().zip(counts) {
        if let Err(reason) = count.and_then(|count| fee::check(anchor.fee, count, anchor.normalized_fee)) {
            anchor.verdict = reason.into();
        }
    }
}

fn needs_lock(anchor: &Anchor) -> bool {
    anchor.verdict.outcome() == Outcome::Pending
        && AnchorString::parse(&anchor.text).is_some_and(|parsed| parsed.count > FREE_OPERATIONS)
}

/// The outputs that would buy more than a batch gets for free, in an order that does not depend on their source.
pub(crate) fn lock_candidates(outputs: &[ScriptOutput], block: &sidelight_index::Block) -> Vec<LockCandidate> {
    let mut candidates: Vec<_> = (outputs.iter())
        .filter(|output| operations_bought(output.amount, block.normalized_fee as u64) > FREE_OPERATIONS.into())
        .map(|&ScriptOutput { script_hash, txid, amount }| LockCandidate { script_hash, txid, amount })
        .collect();
    candidates.sort_unstable();
    candidates.dedup();
    candidates
}
