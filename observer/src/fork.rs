//! Tells a fork from a node that is merely behind, and unwinds to where the chains part.

use sidelight_index::Tip;
use sidelight_ledger::{ChainInfo, Header};
use sidelight_protocol::{Height, LedgerHash};

use crate::{Error, Observer, check_chain};

impl Observer {
    /// Afterwards the index holds only blocks of the node's best chain.
    pub(crate) async fn leave_stale_blocks(&self, info: &ChainInfo) -> Result<(), Error> {
        let Some(tip) = self.index.totals().tip.filter(|tip| tip.hash != info.hash) else { return Ok(()) };
        let first_stale = match self.first_difference(tip.height.min(info.height)).await? {
            Some(height) => height,
            None if info.height >= tip.height => return Ok(()),
            None if self.is_disowned(tip, info.height).await? => info.height.plus(1),
            None => return Err(Error::NodeBehind { node: info.height, tip: tip.height }),
        };
        // The node may have been replaced between two polls, and another network's chain is no fork.
        check_chain(&self.ledger, self.index.network().preset).await?;
        tracing::info!("the chain forked: unwinding blocks {first_stale} to {}", tip.height);
        loop {
            let done = self.commit(move |committer| committer.unwind(first_stale)).await?;
            self.forks.send_modify(|forks| *forks += 1);
            if done {
                return Ok(());
            }
        }
    }

    /// The hash of our block at `height`, which is also known for the parent of the first.
    fn our_hash(&self, height: Height) -> Result<Option<LedgerHash>, Error> {
        let view = self.index.view();
        Ok(match view.block(height)? {
            Some(block) => Some(block.hash),
            None => view.block(height.plus(1))?.and_then(|child| Some(Header(child.header.try_into().ok()?).parent())),
        })
    }

    async fn differs_at(&self, height: Height) -> Result<bool, Error> {
        let Some(ours) = self.our_hash(height)? else { return Ok(false) };
        Ok(self.ledger.hash_at(height).await? != ours)
    }

    /// The lowest height up to `top` at which the node has another block.
    async fn first_difference(&self, top: Height) -> Result<Option<Height>, Error> {
        if !self.differs_at(top).await? {
            return Ok(None);
        }
        let (mut low, mut high) = (self.index.network().genesis_height.min(top), top);
        while low < high {
            let middle = low.plus((high.0 - low.0) / 2);
            if self.differs_at(middle).await? { high = middle } else { low = middle.plus(1) }
        }
        Ok(Some(low))
    }

    /// Whether the node holds our blocks above its own `height` to be invalid, rather than not having them yet.
    async fn is_disowned(&self, tip: Tip, height: Height) -> Result<bool, Error> {
        for (mut at, mut hash) in self.ledger.invalid_tips().await? {
            // A branch that merely leaves our chain says nothing against our blocks.
            while at > tip.height {
                (at, hash) = (at.minus(1), self.ledger.parent(hash).await?);
            }
            if at > height && self.our_hash(at)? == Some(hash) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
