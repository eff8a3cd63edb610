//! The chain of headers that we follow. It is kept in a file with no name, so it takes no memory,
//! and is made anew from the index at each start.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use sidelight_protocol::{Height, LedgerHash};

use crate::header::Header;

/// A header, and the work of the chain up to it.
const RECORD_BYTES: usize = 80 + 16;
/// How far below the tip a peer's header may connect without our having named that block.
const SEARCHED: u32 = 288;

/// A block by its height and hash.
pub(super) type BlockId = (Height, LedgerHash);

#[derive(Debug)]
pub(super) struct Chain {
    file: File,
    /// The block before the first header.
    base: BlockId,
    tip: BlockId,
}

impl Chain {
    /// An empty chain, with its file in `folder`.
    pub fn new(folder: &Path, base: BlockId) -> io::Result<Chain> {
        Ok(Chain {
            file: tempfile::tempfile_in(folder)?,
            base,
            tip: base,
        })
    }

    pub fn base(&self) -> BlockId {
        self.base
    }

    pub fn tip(&self) -> BlockId {
        self.tip
    }

    /// The headers from `first` to `last`, as far as the chain has them.
    pub fn headers(&self, first: Height, last: Height) -> io::Result<Vec<(Height, Header)>> {
        let first = first.max(self.base.0.plus(1));
        let count = last.min(self.tip.0).plus(1).minus(first.0).0 as usize;
        let mut records = vec![[0; RECORD_BYTES]; count];
        self.file
            .read_exact_at(records.as_flattened_mut(), self.offset(first))?;
        let headers = records
            .iter()
            .map(|record| Header(std::array::from_fn(|at| record[at])));
        Ok((first.0..).map(Height).zip(headers).collect())
    }

    pub fn header(&self, height: Height) -> io::Result<Option<Header>> {
        Ok(self
            .headers(height, height)?
            .pop()
            .map(|(_, header)| header))
    }

    /// It is known from the base to the tip.
    pub fn hash(&self, height: Height) -> io::Result<Option<LedgerHash>> {
        if height == self.tip.0 {
            return Ok(Some(self.tip.1));
        }
        Ok(self.header(height.plus(1))?.map(|child| child.parent()))
    }

    pub fn contains(&self, (height, hash): BlockId) -> io::Result<bool> {
        Ok(self.hash(height)? == Some(hash))
    }

    /// The height of a block near the tip.
    pub fn find_recent(&self, hash: LedgerHash) -> io::Result<Option<Height>> {
        if hash == self.tip.1 {
            return Ok(Some(self.tip.0));
        }
        let recent = self.headers(self.tip.0.minus(SEARCHED), self.tip.0)?;
        let child = recent.iter().find(|(_, header)| header.parent() == hash);
        Ok(child.map(|(height, _)| height.minus(1)))
    }

    /// The work of the headers up to `height`, which is at most the tip's.
    pub fn work_to(&self, height: Height) -> io::Result<u128> {
        if height <= self.base.0 {
            return Ok(0);
        }
        let mut work = [0; 16];
        self.file
            .read_exact_at(&mut work, self.offset(height) + 80)?;
        Ok(u128::from_le_bytes(work))
    }

    /// Blocks from `top` down to the base, ever further apart. From them a peer can tell where its
    /// chain leaves ours.
    pub fn locator(&self, top: Height) -> io::Result<Vec<BlockId>> {
        let mut locator = Vec::new();
        let (mut height, mut step) = (top.min(self.tip.0), 1u32);
        while height > self.base.0 {
            locator.extend(self.hash(height)?.map(|hash| (height, hash)));
            if locator.len() >= 10 {
                step = step.saturating_mul(2);
            }
            height = height.minus(step);
        }
        locator.push(self.base);
        Ok(locator)
    }

    /// Replaces all that is above `parent` with `headers`. If it fails, the chain ends at `parent`.
    pub fn replace_above(&mut self, parent: BlockId, headers: &[Header]) -> io::Result<()> {
        if parent.0 <= self.base.0 {
            self.base = parent;
        }
        let mut work = self.work_to(parent.0)?;
        self.tip = parent;
        let mut records = Vec::with_capacity(headers.len() * RECORD_BYTES);
        for header in headers {
            work = work.saturating_add(work_of(header));
            records.extend(header.0);
            records.extend(work.to_le_bytes());
        }
        self.file
            .write_all_at(&records, self.offset(parent.0.plus(1)))?;
        if let Some(last) = headers.last() {
            self.tip = (parent.0.plus(headers.len() as u32), last.hash());
        }
        Ok(())
    }

    fn offset(&self, height: Height) -> u64 {
        u64::from(height.minus(self.base.0.0 + 1).0) * RECORD_BYTES as u64
    }
}

/// The expected number of hashes behind a header: 2^256 over its target. Mainnet's whole chain has
/// under 2^100.
pub(super) fn work_of(header: &Header) -> u128 {
    let bits = header.bits().to_consensus();
    let (exponent, mantissa) = (bits >> 24, u128::from(bits & 0x007f_ffff));
    let power = (256 + 24u32).saturating_sub(8 * exponent).min(127);
    (1u128 << power).checked_div(mantissa).unwrap_or(0)
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn header(parent: LedgerHash, time: u32, bits: u32) -> Header {
        let mut header = Header([0; 80]);
        header.0[4..36].copy_from_slice(&parent.to_wire());
        header.0[68..72].copy_from_slice(&time.to_le_bytes());
        header.0[72..76].copy_from_slice(&bits.to_le_bytes());
        header
    }

    #[test]
    fn work_is_what_the_bitcoin_crate_says() {
        for bits in [0x207f_ffff, 0x1d00_ffff, 0x1b04_04cb, 0x1702_40c3] {
            let header = header(LedgerHash::default(), 0, bits);
            let expected = bitcoin::Target::from_compact(header.bits())
                .to_work()
                .to_be_bytes();
            assert_eq!(work_of(&header).to_be_bytes(), expected[16..], "{bits:x}");
        }
    }
}
