//! Builds an index from records by running the rules again. It takes nothing on trust that it can
//! check.

use std::collections::HashSet;

use bytes::Bytes;
use sidelight_cas::read_batch;
use sidelight_index::{Index, Pending, Settlement, Totals};
use sidelight_ledger::{Block, HeaderChain};
use sidelight_observer::{Appender, LockProof, prove_spent};
use sidelight_protocol::multihash::hashes_to;
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Reason};

use crate::record::{Head, Record, check_block};
use crate::unsettled::Unsettled;
use crate::{Error, OnProgress};

#[derive(Clone, Debug)]
pub struct Summary {
    pub totals: Totals,
    /// The expected number of hashes behind the headers.
    pub work: f64,
    /// Locks in use that came without their transaction, from a node that had pruned it.
    pub unproven_locks: usize,
    /// Anchors that came without their parents, so that their fees and writers rest on the
    /// archive's word.
    pub unproven_anchors: Vec<LedgerHash>,
    /// Anchors whose parents show another fee or writer than was stated. The parents count.
    pub misstated_anchors: Vec<LedgerHash>,
}

/// Checks each record, and hands the blocks to the loop that the scan uses.
pub(crate) struct Replay<'a> {
    index: &'a Index,
    head: &'a Head,
    on_progress: OnProgress<'a>,
    appender: Appender,
    headers: HeaderChain,
    work: f64,
    unproven_locks: HashSet<LedgerHash>,
    unproven_anchors: Vec<LedgerHash>,
    misstated_anchors: Vec<LedgerHash>,
    /// Those of the next block.
    parents: Vec<Bytes>,
    unsettled: Unsettled,
}

impl<'a> Replay<'a> {
    pub fn new(
        index: &'a Index,
        head: &'a Head,
        on_progress: OnProgress<'a>,
    ) -> Result<Replay<'a>, Error> {
        index.committer()?.complete_locks(head.locks_from, &[])?;
        Ok(Replay {
            index,
            head,
            on_progress,
            appender: Appender::new(index)?,
            headers: HeaderChain::new(head.network.preset),
            work: 0.0,
            unproven_locks: HashSet::new(),
            unproven_anchors: Vec::new(),
            misstated_anchors: Vec::new(),
            parents: Vec::new(),
            unsettled: Unsettled::default(),
        })
    }

    pub fn take(&mut self, record: Record) -> Result<(), Error> {
        let (next, last) = (
            self.appender.next_height(),
            self.head.tip.unwrap_or_default().0,
        );
        if !(self.on_progress)(next.minus(1), last) {
            return Err(Error::Interrupted);
        }
        match record {
            Record::Block { .. } => {
                let block = record.into_block(std::mem::take(&mut self.parents));
                self.block(next, block.ok_or_else(|| damaged(next, "has no header"))?)
            }
            Record::Parents(parents) => {
                self.parents = parents;
                Ok(())
            }
            Record::From(_) | Record::EarlierLock(..) => Err(Error::Partial),
            Record::FileBlock { multihash, bytes } => {
                if !hashes_to(&multihash, &bytes) {
                    return Err(damaged(
                        next.minus(1),
                        "has a file that does not match its CID",
                    ));
                }
                Ok(self.index.put_file_block(&multihash, &bytes)?)
            }
            Record::Batch {
                number,
                multihashes,
            } => self.batch(number, multihashes.into_iter().collect()),
            Record::End => Ok(()),
        }
    }

    fn block(&mut self, height: Height, mut block: Block) -> Result<(), Error> {
        check_block(&mut self.headers, height, &block).map_err(|fault| damaged(height, fault))?;
        self.work += block.header.work();
        let unproved = prove_spent(self.index, std::slice::from_mut(&mut block))?;
        self.unproven_anchors.extend(unproved.unproven);
        self.misstated_anchors
            .extend(unproved.misstated.into_iter().map(|(_, txid)| txid));
        self.appender.push(block);
        let unproven = self.appender.commit()?;
        if !unproven.is_empty() {
            // Each lock's transaction came with its block, if the records have it at all.
            for lock in unproven {
                self.unproven_locks.insert(lock.txid);
                self.appender.prove(lock, LockProof::Unavailable);
            }
            self.appender.commit()?;
        }
        Ok(())
    }

    fn batch(&mut self, number: AnchorNumber, listed: HashSet<Vec<u8>>) -> Result<(), Error> {
        let view = self.index.view();
        // The rules, run again, have the last word on which anchors' files count.
        let Some(anchor) = view
            .possible_anchor(number)?
            .filter(|anchor| anchor.verdict.reason == Some(Reason::Unread))
        else {
            return Ok(());
        };
        let read = read_batch(anchor.batch_reader(&self.head.network), |multihash| {
            if listed.contains(multihash) {
                view.file_block(multihash)
            } else {
                Ok(None)
            }
        })?;
        let settlement = Settlement {
            anchor,
            read: Some(read),
            pending: Pending {
                attempts: 1,
                next_try: 0,
            },
        };
        self.settle(settlement)
    }

    /// It shows in the index after [`Replay::commit`] at the latest.
    pub fn settle(&mut self, settlement: Settlement) -> Result<(), Error> {
        self.unsettled.push(self.index, settlement)
    }

    pub fn commit(&mut self) -> Result<(), Error> {
        self.unsettled.commit(self.index)
    }

    pub fn finish(mut self) -> Result<Summary, Error> {
        self.commit()?;
        if self.index.totals().tip.map(|tip| (tip.height, tip.hash)) != self.head.tip {
            return Err(Error::Damaged(
                "its blocks do not end at the tip that it names".into(),
            ));
        }
        Ok(self.summary())
    }

    pub fn summary(&self) -> Summary {
        Summary {
            totals: self.index.totals(),
            work: self.work,
            unproven_locks: self.unproven_locks.len(),
            unproven_anchors: self.unproven_anchors.clone(),
            misstated_anchors: self.misstated_anchors.clone(),
        }
    }
}

fn damaged(height: Height, fault: &str) -> Error {
    Error::Damaged(format!("block {height} {fault}"))
}
