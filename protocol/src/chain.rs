//! Follows one of a DID's two chains of commitments. It applies no patch, so each step costs a
//! look-up however large the document is.

use std::collections::HashSet;

use crate::{AnchorNumber, Anchored, Chain, History};

pub(crate) struct ChainWalk {
    chain: Chain,
    expected: Option<[u8; 32]>,
    used: HashSet<[u8; 32]>,
}

impl ChainWalk {
    /// `first` is the commit value that the chain begins with.
    pub fn new(chain: Chain, first: Option<&[u8; 32]>) -> ChainWalk {
        ChainWalk {
            chain,
            expected: first.copied(),
            used: HashSet::new(),
        }
    }

    /// The commit value that the next operation must be filed under.
    pub fn expected(&self) -> Option<[u8; 32]> {
        self.expected
    }

    /// Goes to the end, and returns the last operation on the way.
    pub fn finish<H: History>(&mut self, history: &mut H) -> Result<Option<Anchored>, H::Error> {
        let mut last = None;
        while let Some(operation) = self.next(history)? {
            last = Some(operation);
        }
        Ok(last)
    }

    /// The earliest operation under that value which commits to a key that the chain has not used.
    pub fn next<H: History>(&mut self, history: &mut H) -> Result<Option<Anchored>, H::Error> {
        let Some(commit) = self.expected else {
            return Ok(None);
        };
        self.used.insert(commit);
        let mut from = AnchorNumber::FIRST;
        while let Some(candidate) = history.first_under(self.chain, &commit, from)? {
            let next = candidate.operation.next_commit();
            if next.is_none_or(|next| !self.used.contains(next)) {
                self.expected = next.copied();
                return Ok(Some(candidate));
            }
            from = candidate.stamp.number.next();
        }
        Ok(None)
    }
}
