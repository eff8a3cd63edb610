//! A part of an archive without its files, as one node takes it from another.

use std::ops::RangeInclusive;

use sidelight_index::View;
use sidelight_ledger::{Block, HeaderChain, Inclusion};
use sidelight_protocol::{Height, Network};

use crate::Error;
use crate::export::{self, Extent};
use crate::file::Hashed;
use crate::record::{Record, check_block};

/// Consecutive blocks.
#[derive(Clone, Debug)]
pub struct Part {
    pub first: Height,
    pub blocks: Vec<Block>,
    /// Only the blocks from here on list every output that could be a lock.
    pub locks_from: Height,
    /// Locks from before the first block. Their Merkle paths have not been checked.
    pub earlier_locks: Vec<(Height, Inclusion)>,
    /// It has all that its maker had of what was asked for.
    pub is_whole: bool,
    parents: Vec<bytes::Bytes>,
}

impl Part {
    fn empty(first: Height, locks_from: Height) -> Part {
        Part {
            first,
            blocks: Vec::new(),
            locks_from,
            earlier_locks: Vec::new(),
            is_whole: false,
            parents: Vec::new(),
        }
    }

    /// The height after its last block.
    pub fn end(&self) -> Height {
        self.first.plus(self.blocks.len() as u32)
    }

    /// Reads the blocks at `heights`, as far as `bytes` have them whole, and checks their headers
    /// and Merkle paths.
    pub fn read(
        bytes: &[u8],
        network: &Network,
        heights: RangeInclusive<Height>,
        mut headers: HeaderChain,
    ) -> Result<Part, Error> {
        let (mut archive, head) = Hashed::open(bytes, network)?;
        let mut part = Part::empty(*heights.start(), head.locks_from);
        while !part.is_whole && heights.contains(&part.end()) {
            let record = match archive.take() {
                Err(Error::Cut) => return Ok(part),
                record => record?,
            };
            let height = part.end();
            if part.take(record)?
                && let Some(block) = part.blocks.last()
            {
                check_block(&mut headers, height, block)
                    .map_err(|fault| Error::Damaged(format!("block {height} {fault}")))?;
            }
        }
        part.is_whole = true;
        Ok(part)
    }

    /// What this index would give.
    pub fn of(view: &View<'_>, heights: RangeInclusive<Height>) -> Result<Part, Error> {
        let head = export::head(view.network(), view.totals()?);
        let mut part = Part::empty(*heights.start(), head.locks_from);
        let extent = Extent {
            heights,
            with_files: false,
        };
        export::records(view, &head, &extent, |record| match record {
            Record::Parents(_) => Ok(()),
            record => part.take(record).map(drop),
        })?;
        Ok(part)
    }

    /// Returns whether the record was a block.
    fn take(&mut self, record: Record) -> Result<bool, Error> {
        match record {
            Record::Block { .. } => {
                let block = record.into_block(std::mem::take(&mut self.parents));
                self.blocks
                    .push(block.ok_or_else(|| Error::Damaged("a block has no header".into()))?);
                return Ok(true);
            }
            Record::From(first) if first != self.first => {
                return Err(Error::Damaged(format!(
                    "it begins at block {first}, and not at {}",
                    self.first
                )));
            }
            Record::Parents(parents) => self.parents = parents,
            Record::EarlierLock(height, lock) => self.earlier_locks.push((height, lock)),
            Record::End => self.is_whole = true,
            Record::From(_) | Record::FileBlock { .. } | Record::Batch { .. } => {}
        }
        Ok(false)
    }
}
