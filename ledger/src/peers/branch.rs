//! Checked headers of one peer that are not on the chain that we follow.

use std::io;

use sidelight_protocol::{Height, LedgerHash};

use super::chain::{BlockId, Chain, work_of};
use crate::header::Header;

/// How far below its tip a header may connect without the branch being sent anew.
const SEARCHED: usize = 4000;

#[derive(Debug)]
pub(super) struct Branch {
    /// The last block that it shares with the chain. It may be below the chain's base.
    pub fork: BlockId,
    pub headers: Vec<Header>,
    /// For each header, the work from the fork up to it.
    work: Vec<u128>,
    /// The peer has delivered its blocks up to this height.
    pub delivered: Height,
}

impl Branch {
    pub fn new(fork: BlockId) -> Branch {
        Branch {
            fork,
            headers: Vec::new(),
            work: Vec::new(),
            delivered: fork.0,
        }
    }

    pub fn push(&mut self, header: Header) {
        let before = self.work.last().copied().unwrap_or(0);
        self.work.push(before.saturating_add(work_of(&header)));
        self.headers.push(header);
    }

    pub fn tip(&self) -> BlockId {
        match self.headers.last() {
            Some(last) => (self.fork.0.plus(self.headers.len() as u32), last.hash()),
            None => self.fork,
        }
    }

    pub fn header(&self, height: Height) -> Option<&Header> {
        self.headers
            .get(height.0.checked_sub(self.fork.0.0 + 1)? as usize)
    }

    /// The height of one of its own blocks near its tip.
    pub fn find(&self, hash: LedgerHash) -> Option<Height> {
        if self.tip().1 == hash {
            return Some(self.tip().0);
        }
        let skipped = self.headers.len().saturating_sub(SEARCHED);
        let child = self.headers[skipped..]
            .iter()
            .rposition(|header| header.parent() == hash)?;
        Some(self.fork.0.plus((skipped + child) as u32))
    }

    /// Drops its headers above `height`.
    pub fn cut(&mut self, height: Height) {
        self.headers
            .truncate(height.minus(self.fork.0.0).0 as usize);
        self.work.truncate(self.headers.len());
        self.delivered = self.delivered.min(height);
    }

    /// The first height at which it has more work than the chain has up to `rival`, if it ever has.
    pub fn outweighs_at(&self, chain: &Chain, rival: Height) -> io::Result<Option<Height>> {
        let to_beat = chain
            .work_to(rival)?
            .saturating_sub(chain.work_to(self.fork.0)?);
        // The chain's work is counted from its base, so ours is too.
        let below_base = (chain.base().0.minus(self.fork.0.0).0 as usize).min(self.work.len());
        let uncounted = self.work[..below_base].last().copied().unwrap_or(0);
        let lighter = self
            .work
            .partition_point(|work| *work <= uncounted.saturating_add(to_beat));
        Ok((lighter < self.work.len()).then(|| self.fork.0.plus(lighter as u32 + 1)))
    }

    /// Whether it has this block.
    pub fn contains(&self, (height, hash): BlockId) -> bool {
        self.header(height)
            .is_some_and(|header| header.hash() == hash)
    }
}
