//! Checked headers of one peer that are not on the chain that we follow.

use std::io;

use sidelight_protocol::{Height, LedgerHash};

use super::chain::{BlockId, Chain, work_of};
use crate::header::Header;

#[derive(Debug)]
pub(super) struct Branch {
    /// The last block that it shares with the chain. It may be below the chain's base.
    pub fork: BlockId,
    pub headers: Vec<Header>,
    /// The peer has delivered its blocks up to this height.
    pub delivered: Height,
}

impl Branch {
    pub fn new(fork: BlockId) -> Branch {
        Branch {
            fork,
            headers: Vec::new(),
            delivered: fork.0,
        }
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

    /// The height of one of its own blocks.
    pub fn find(&self, hash: LedgerHash) -> Option<Height> {
        if self.tip().1 == hash {
            return Some(self.tip().0);
        }
        let child = self
            .headers
            .iter()
            .rposition(|header| header.parent() == hash)?;
        Some(self.fork.0.plus(child as u32))
    }

    /// Drops its headers above `height`.
    pub fn cut(&mut self, height: Height) {
        self.headers
            .truncate(height.minus(self.fork.0.0).0 as usize);
        self.delivered = self.delivered.min(height);
    }

    /// The first height at which it has more work than the chain has up to `rival`, if it ever has.
    pub fn outweighs_at(&self, chain: &Chain, rival: Height) -> io::Result<Option<Height>> {
        let rival_work = chain.work_to(rival)?;
        let mut work = chain.work_to(self.fork.0)?;
        // The chain's work is counted from its base, so ours is too.
        let own = (self.fork.0.0 + 1..).map(Height).zip(&self.headers);
        for (height, header) in own.filter(|(height, _)| *height > chain.base().0) {
            work = work.saturating_add(work_of(header));
            if work > rival_work {
                return Ok(Some(height));
            }
        }
        Ok(None)
    }
}
