//! Builds an index from records by running the rules again. It takes nothing on trust that it can
//! check.

use std::collections::HashSet;

use sidelight_cas::read_batch;
use sidelight_index::{Index, Pending, Settlement, Totals};
use sidelight_ledger::{Block, Header, HeaderChain};
use sidelight_observer::{Appender, LockProof};
use sidelight_protocol::multihash::hashes_to;
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Reason};

use crate::record::{Head, Record};
use crate::{Error, OnProgress};

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub totals: Totals,
    /// The expected number of hashes behind the headers.
    pub work: f64,
    /// Locks in use that came without their transaction, from a node that had pruned it.
    pub unproven_locks: usize,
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
            Record::Block {
                header,
                coinbase_value,
                transactions,
                marked,
                locks,
                outputs,
            } => {
                let header = Header(
                    header[..]
                        .try_into()
                        .map_err(|_| damaged(next, "has no header"))?,
                );
                self.block(
                    next,
                    Block {
                        header,
                        coinbase_value,
                        transactions,
                        marked,
                        script_outputs: outputs,
                        locks,
                        parents: Vec::new(),
                    },
                )
            }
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

    fn block(&mut self, height: Height, block: Block) -> Result<(), Error> {
        self.headers
            .push(height, block.header)
            .map_err(|fault| damaged(height, fault))?;
        self.work += block.header.work();
        let mut inclusions = block
            .marked
            .iter()
            .map(|marked| &marked.inclusion)
            .chain(&block.locks);
        // An anchor or a lock takes more than 64 bytes, so an inner node of the tree cannot pose as
        // one.
        let sound = (1..999_999).contains(&block.transactions)
            && block
                .marked
                .is_sorted_by(|a, b| a.inclusion.index < b.inclusion.index)
            && inclusions.all(|inclusion| {
                inclusion.index < block.transactions && inclusion.leads_to(&block.header)
            });
        if !sound {
            return Err(damaged(
                height,
                "has a transaction whose Merkle path does not lead to its header",
            ));
        }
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
        Ok(self.index.committer()?.settle(vec![settlement])?)
    }

    pub fn finish(self) -> Result<Summary, Error> {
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
        }
    }
}

fn damaged(height: Height, fault: &str) -> Error {
    Error::Damaged(format!("block {height} {fault}"))
}
