//! Builds an index from records by running the rules again. It takes nothing on trust that it can check.

use std::collections::{HashMap, HashSet};

use bytes::Bytes;
use sidelight_index::{Index, Pending, Settlement, Totals};
use sidelight_ledger::{Block, Header, HeaderChain, Inclusion, Stored};
use sidelight_observer::{Assembler, read_batch, reader, stored_block};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Reason};

use crate::record::{Head, Record};
use crate::{Error, OnProgress};

/// Blocks wait in memory for their batch up to this size, and then in the store.
pub(crate) const HELD_BYTES: usize = 32 << 20;
/// What a block takes in memory beside its bytes.
pub(crate) const BLOCK_OVERHEAD: usize = 200;

#[derive(Clone, Copy, Debug)]
pub struct Summary {
    pub totals: Totals,
    /// The expected number of hashes behind the headers.
    pub work: f64,
    /// Locks in use that came without their transaction, from a node that had pruned it.
    pub unproven_locks: usize,
}

pub(crate) struct Replay<'a> {
    index: &'a Index,
    head: &'a Head,
    on_progress: OnProgress<'a>,
    assembler: Assembler,
    headers: HeaderChain,
    /// The blocks that have come for the next batch.
    arrived: HashMap<Vec<u8>, Bytes>,
    arrived_bytes: usize,
    work: f64,
    unproven_locks: HashSet<LedgerHash>,
}

impl<'a> Replay<'a> {
    pub fn new(index: &'a Index, head: &'a Head, on_progress: OnProgress<'a>) -> Result<Replay<'a>, Error> {
        index.committer()?.complete_locks(head.locks_from, &[])?;
        let (assembler, headers) = (Assembler::new(&index.view())?, HeaderChain::new(head.network.preset));
        let (arrived, arrived_bytes, work, unproven_locks) = Default::default();
        Ok(Replay { index, head, on_progress, assembler, headers, arrived, arrived_bytes, work, unproven_locks })
    }

    pub fn take(&mut self, record: Record) -> Result<(), Error> {
        let (next, last) = (self.assembler.next_height(), self.head.tip.unwrap_or_default().0);
        if !(self.on_progress)(next.minus(1), last) {
            return Err(Error::Interrupted);
        }
        match record {
            Record::Block { header, coinbase_value, transactions, marked, locks, outputs } => {
                let header = Header(header[..].try_into().map_err(|_| damaged(next, "has no header"))?);
                self.block(next, Block { header, coinbase_value, transactions, marked, script_outputs: outputs }, locks)
            }
            Record::FileBlock { multihash, bytes } => {
                let block = sidelight_cas::Block::verified(multihash, bytes);
                self.file_block(block.ok_or_else(|| damaged(next.minus(1), "has a file that does not match its CID"))?)
            }
            Record::Batch { number, multihashes } => self.batch(number, multihashes.into_iter().collect()),
            Record::End => Ok(()),
        }
    }

    fn file_block(&mut self, block: sidelight_cas::Block) -> Result<(), Error> {
        self.arrived_bytes += block.bytes().len() + BLOCK_OVERHEAD;
        self.arrived.extend([block.into_parts()]);
        if self.arrived_bytes > HELD_BYTES {
            self.arrived_bytes = 0;
            let blocks = self.arrived.drain().map(|(multihash, bytes)| (multihash, bytes.into()));
            self.index.committer()?.keep_file_blocks(blocks)?;
        }
        Ok(())
    }

    fn block(&mut self, height: Height, mut block: Block, locks: Vec<Inclusion>) -> Result<(), Error> {
        self.headers.push(height, block.header).map_err(|fault| damaged(height, fault))?;
        self.work += block.header.work();
        let mut inclusions = block.marked.iter().map(|marked| &marked.inclusion).chain(&locks);
        // An anchor or a lock takes more than 64 bytes, so an inner node of the tree cannot pose as one.
        let sound = (1..999_999).contains(&block.transactions)
            && block.marked.is_sorted_by(|a, b| a.inclusion.index < b.inclusion.index)
            && inclusions.all(|inclusion| inclusion.index < block.transactions && inclusion.leads_to(&block.header));
        if !sound {
            return Err(damaged(height, "has a transaction whose Merkle path does not lead to its header"));
        }
        block.script_outputs.extend(locks.iter().filter_map(Inclusion::script_output));

        let mut new = self.assembler.assemble(block)?;
        new.lock_evidence = locks.iter().map(|lock| (height, lock.txid(), lock.to_bytes())).collect();
        if Assembler::needs_locks(&new) {
            Assembler::find_locks(&mut new, &self.index.view())?;
        }
        let in_use: Vec<_> =
            new.anchors.iter().flat_map(|anchor| &anchor.row).flat_map(|anchor| anchor.locks.clone()).collect();
        self.index.committer()?.append(vec![new])?;
        for lock in in_use {
            if self.index.view().lock_evidence(lock.height, lock.id.txid)?.is_none() {
                self.unproven_locks.insert(lock.id.txid);
            }
        }
        Ok(())
    }

    fn batch(&mut self, number: AnchorNumber, listed: HashSet<Vec<u8>>) -> Result<(), Error> {
        let (view, arrived) = (self.index.view(), std::mem::take(&mut self.arrived));
        self.arrived_bytes = 0;
        // The rules, run again, have the last word on which anchors' files count.
        let Some(anchor) = view.anchor(number)?.filter(|anchor| anchor.verdict.reason == Some(Reason::Unread)) else {
            return Ok(());
        };
        let read = read_batch(reader(&anchor, &self.head.network), |cid| {
            let multihash = cid.hash().to_bytes();
            match arrived.get(&multihash) {
                None if listed.contains(&multihash) => stored_block(&view, cid),
                bytes => Ok(bytes.cloned()),
            }
        })?;
        let settlement = Settlement { anchor, read: Some(read), pending: Pending { attempts: 1, next_try: 0 } };
        Ok(self.index.committer()?.settle(vec![settlement])?)
    }

    pub fn finish(self) -> Result<Summary, Error> {
        if self.index.totals().tip.map(|tip| (tip.height, tip.hash)) != self.head.tip {
            return Err(Error::Damaged("its blocks do not end at the tip that it names".into()));
        }
        Ok(self.summary())
    }

    pub fn summary(&self) -> Summary {
        Summary { totals: self.index.totals(), work: self.work, unproven_locks: self.unproven_locks.len() }
    }
}

fn damaged(height: Height, fault: &str) -> Error {
    Error::Damaged(format!("block {height} {fault}"))
}
