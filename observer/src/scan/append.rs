//! The one loop that turns block summaries into commits, whatever their source.

use std::collections::{HashMap, VecDeque};

use sidelight_index::{Index, NewBlock};
use sidelight_ledger::{Block, Inclusion, Stored, script_hash};
use sidelight_protocol::{Height, LedgerHash, Lock, multihash};

use super::assemble::Assembler;
use super::judge::{find_locks, large_anchors};
use crate::error::Error;

/// A lock that an anchor would use, and whose transaction the index does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct UnprovenLock {
    pub height: Height,
    pub block_hash: LedgerHash,
    pub txid: LedgerHash,
}

/// What a source says of an [`UnprovenLock`].
#[derive(Clone, Debug)]
pub enum LockProof {
    /// Its transaction, which is kept for archives.
    Found(Inclusion),
    /// Its block has no such transaction, so an archive made it up.
    NotInBlock,
    /// The source no longer has its block. The lock counts, on the word of whoever listed it.
    Unavailable,
}

/// Appends blocks to an index: [`push`](Appender::push) summaries in order, and then
/// [`commit`](Appender::commit). It does no I/O but the index's, so whoever drives it may get its
/// summaries and proofs in any way.
pub struct Appender {
    index: Index,
    assembler: Assembler,
    summaries: VecDeque<Block>,
    /// The block that waits for proofs of its locks.
    waiting: Option<NewBlock>,
    proofs: HashMap<UnprovenLock, LockProof>,
}

impl Appender {
    /// Continues from the index's tip. Make a new one after an error or a fork.
    pub fn new(index: &Index) -> Result<Appender, Error> {
        Ok(Appender {
            index: index.clone(),
            assembler: Assembler::new(&index.view())?,
            summaries: VecDeque::new(),
            waiting: None,
            proofs: HashMap::new(),
        })
    }

    /// The height that the next summary will have.
    pub fn next_height(&self) -> Height {
        self.assembler
            .next_height()
            .plus(self.summaries.len() as u32)
    }

    pub fn push(&mut self, summary: Block) {
        self.summaries.push_back(summary);
    }

    /// Commits the summaries, as many together as it can. It stops early at a block that uses
    /// unproven locks, and returns those: [`prove`](Appender::prove) each, and call it again. If a
    /// summary is bad, those before it are still committed. It blocks while the disk works.
    pub fn commit(&mut self) -> Result<Vec<UnprovenLock>, Error> {
        let mut ready = Vec::new();
        let outcome = self.assemble_into(&mut ready);
        self.write(&mut ready)?;
        outcome
    }

    pub fn prove(&mut self, lock: UnprovenLock, proof: LockProof) {
        self.proofs.insert(lock, proof);
    }

    fn assemble_into(&mut self, ready: &mut Vec<NewBlock>) -> Result<Vec<UnprovenLock>, Error> {
        if let Some(mut block) = self.waiting.take() {
            self.apply_proofs(&mut block);
            ready.push(block);
        }
        while let Some(summary) = self.summaries.pop_front() {
            for parent in &summary.parents {
                self.index
                    .put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)?;
            }
            let mut block = self.assembler.assemble(summary)?;
            let large = large_anchors(&mut block.anchors);
            if !large.is_empty() {
                // The locks may be in any block before this one.
                self.write(ready)?;
                let own = (block.height, &block.block);
                find_locks(large, own, &block.lock_candidates, &self.index.view())?;
                let unproven = self.unproven_locks(&block)?;
                if !unproven.is_empty() {
                    self.waiting = Some(block);
                    return Ok(unproven);
                }
            }
            ready.push(block);
        }
        Ok(Vec::new())
    }

    fn write(&self, ready: &mut Vec<NewBlock>) -> Result<(), Error> {
        if !ready.is_empty() {
            self.index.committer()?.append(std::mem::take(ready))?;
        }
        Ok(())
    }

    fn unproven_locks(&self, block: &NewBlock) -> Result<Vec<UnprovenLock>, Error> {
        let view = self.index.view();
        let mut unproven = Vec::new();
        for anchor in block
            .anchors
            .iter()
            .filter_map(|anchor| anchor.row.anchor())
        {
            for lock in &anchor.locks {
                let (height, txid) = (lock.height, lock.id.txid);
                let came_with_block = block
                    .lock_evidence
                    .iter()
                    .any(|(_, proven, _)| *proven == txid);
                if !came_with_block && view.lock_evidence(height, txid)?.is_none() {
                    let is_own = height == block.height;
                    let block_hash = if is_own {
                        block.block.hash
                    } else {
                        view.existing_block(height)?.hash
                    };
                    unproven.push(UnprovenLock {
                        height,
                        block_hash,
                        txid,
                    });
                }
            }
        }
        Ok(unproven)
    }

    /// Keeps the transaction of each lock that has been proved, and takes each forged lock from its
    /// anchor.
    fn apply_proofs(&mut self, block: &mut NewBlock) {
        for (unproven, proof) in self.proofs.drain() {
            let is_this =
                |lock: &Lock| (lock.height, lock.id.txid) == (unproven.height, unproven.txid);
            let inclusion = match proof {
                LockProof::Found(inclusion) => Some(inclusion),
                LockProof::NotInBlock => None,
                LockProof::Unavailable => continue,
            };
            let output = inclusion.as_ref().and_then(Inclusion::script_output);
            let paid = output.map(|output| (output.script_hash, output.amount));
            let mut is_in_use = false;
            for anchor in block
                .anchors
                .iter_mut()
                .filter_map(|anchor| anchor.row.anchor_mut())
            {
                anchor.locks.retain(|lock| {
                    !is_this(lock) || paid == Some((script_hash(&lock.id.script), lock.amount))
                });
                is_in_use |= anchor.locks.iter().any(is_this);
            }
            if let Some(inclusion) = inclusion.filter(|_| is_in_use) {
                block
                    .lock_evidence
                    .push((unproven.height, unproven.txid, inclusion.to_bytes()));
            }
        }
    }
}
