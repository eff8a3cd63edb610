//! The followed nodes as a [`BlockSource`]. An own source, if there is one, decides the best chain,
//! and they only spare it the history.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use async_trait::async_trait;
use sidelight_archive::Part;
use sidelight_base::lock;
use sidelight_ledger::{
    BestChain, Block, BlockSource, Connections, Error as LedgerError, History, Inclusion, Parent,
};
use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::error::Error;
use crate::follower::{Follower, PART_BLOCKS};
use crate::node::Node;

/// An index that its own source has filled goes on with that, unless it lacks more blocks than
/// this: a day's.
const WORTH_SPARING: u32 = 144;
/// Once one node has answered, the others get this long to answer too.
const SECOND_OPINION: Duration = Duration::from_secs(3);

/// The scan takes any other error as one that will pass, and meets a fault of the store itself.
fn for_scan(error: Error) -> LedgerError {
    match error {
        Error::Ledger(error) => error,
        other => LedgerError::NoNode(other.to_string()),
    }
}

impl Follower {
    /// Waits until the list is known, and each node has answered or failed once.
    async fn first_answers(&self) {
        _ = self.nodes.subscribe().wait_for(Option::is_some).await;
        let nodes = self.nodes();
        let until = async |holds: &(dyn Fn() -> bool + Sync)| {
            while !holds() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let are_all_asked = || nodes.iter().all(|node| node.record().has_been_asked);
        until(&|| are_all_asked() || nodes.iter().any(|node| node.status().is_some())).await;
        if self.index.status().node_height.is_none() {
            _ = tokio::time::timeout(SECOND_OPINION, until(&are_all_asked)).await;
        }
    }

    /// Notes whose word the blocks rest on, before they are committed.
    async fn accept(&self, node: Arc<Node>, part: Part) -> Result<History, Error> {
        let part = self.prove(&node, part).await?;
        let (name, first, last) = (node.name.clone(), part.first, part.end().minus(1));
        self.change_trust(move |trust| trust.rest_on(first, last, &name))
            .await?;
        node.record().served();
        lock(&self.choice).leader = Some(node);
        Ok(History {
            blocks: part.blocks,
            locks_from: part.locks_from,
        })
    }

    async fn part_from(&self, node: &Node, first: Height, last: Height) -> Result<Part, Error> {
        let heights = first..=last.min(first.plus(PART_BLOCKS - 1));
        node.part(self.index.network(), heights, self.headers_before(first)?)
            .await
    }

    /// The blocks that the search for the best chain has found.
    async fn chosen_history(&self, first: Height, best: &BestChain) -> Result<History, Error> {
        let (leader, next) = {
            let mut choice = lock(&self.choice);
            choice.branch = None;
            (choice.leader.clone(), choice.next.take())
        };
        let node = leader.ok_or(LedgerError::ChainChanged(first))?;
        let take = async {
            let part = match next.filter(|part| part.first == first) {
                Some(part) => part,
                None => self.part_from(&node, first, best.height).await?,
            };
            self.accept(node.clone(), part).await
        };
        match take.await {
            Ok(history) => Ok(history),
            Err(error) => self
                .blame(&node, error)
                .and(Err(LedgerError::ChainChanged(first).into())),
        }
    }

    /// Blocks of the own source's best chain, from the first node that has them.
    async fn spared_history(
        &self,
        own: &dyn BlockSource,
        first: Height,
        best: &BestChain,
    ) -> Result<Option<History>, Error> {
        let has_own_tip = self.index.totals().tip.is_some()
            && self
                .index
                .view()
                .trust()?
                .next_range(first.minus(1))
                .is_none();
        if self.has_caught_up.load(Ordering::Relaxed)
            || (has_own_tip && best.height < first.plus(WORTH_SPARING))
        {
            return Ok(None);
        }
        self.first_answers().await;
        for node in self.nodes_by_preference() {
            let Some((their_height, _)) = node.usable_status().and_then(|status| status.tip) else {
                continue;
            };
            if their_height < first {
                continue;
            }
            let take = async {
                let mut part = self
                    .part_from(&node, first, their_height.min(best.height))
                    .await?;
                // Its chain may leave ours, so it is cut back to a block that the own source has.
                while let Some(last) = part.blocks.last()
                    && own.hash_at(part.end().minus(1)).await? != last.header.hash()
                {
                    part.blocks.truncate(part.blocks.len() / 2);
                }
                if part.blocks.is_empty() {
                    return Err(Error::Node(format!(
                        "has another block {first} than our Bitcoin source"
                    )));
                }
                if node.record().trickles() && part.blocks.len() < WORTH_SPARING as usize {
                    return Err(Error::Node("gives only a few blocks at a time".to_owned()));
                }
                self.accept(node.clone(), part).await
            };
            match take.await {
                Ok(history) => return Ok(Some(history)),
                Err(error) => self.blame(&node, error)?,
            }
        }
        Ok(None)
    }
}

#[async_trait]
impl BlockSource for Follower {
    async fn connect(&self, preset: Preset) -> Result<(), LedgerError> {
        match &self.own {
            Some(own) => own.connect(preset).await,
            None => Ok(()),
        }
    }

    async fn best_chain(&self) -> Result<BestChain, LedgerError> {
        let best = match &self.own {
            Some(own) => {
                let best = own.best_chain().await?;
                // Followed nodes give the old blocks.
                BestChain {
                    is_pruning: best.is_pruning && self.nodes().is_empty(),
                    ..best
                }
            }
            None => {
                self.first_answers().await;
                self.choose_chain().await.map_err(for_scan)?
            }
        };
        let tip = self.index.totals().tip;
        if tip.map_or(best.height < self.index.network().genesis_height, |tip| {
            tip.hash == best.hash
        }) {
            self.has_caught_up.store(
                !best.is_syncing && best.headers <= best.height,
                Ordering::Relaxed,
            );
            if let Some(node) = self.awaited_node(best.height).map_err(for_scan)? {
                return Err(LedgerError::Comparing(node));
            }
            return Ok(BestChain {
                is_provisional: best.is_provisional || self.awaits_files(),
                ..best
            });
        }
        // Blocks that are about to come must not count as the last until the others have had their
        // say, and their files have come.
        let is_long_way =
            best.height > tip.map_or(Height(0), |tip| tip.height.plus(sidelight_index::MAX_LAG));
        let takes_history = self.own.is_none() || !self.has_caught_up.load(Ordering::Relaxed);
        let is_open = is_long_way && takes_history && !self.nodes().is_empty();
        Ok(BestChain {
            is_provisional: is_open,
            ..best
        })
    }

    async fn hash_at(&self, height: Height) -> Result<LedgerHash, LedgerError> {
        if let Some(own) = &self.own {
            return own.hash_at(height).await;
        }
        let hash = match &lock(&self.choice).branch {
            Some((first, hashes)) if height >= *first => {
                hashes.get((height.0 - first.0) as usize).copied()
            }
            _ => self.our_hash(height).map_err(for_scan)?,
        };
        hash.ok_or(LedgerError::ChainChanged(height))
    }

    async fn history(
        &self,
        first: Height,
        best: &BestChain,
    ) -> Result<Option<History>, LedgerError> {
        let history = match &self.own {
            Some(own) => self.spared_history(&**own, first, best).await,
            None => self.chosen_history(first, best).await.map(Some),
        };
        history.map_err(for_scan)
    }

    async fn hashes(&self, first: Height, last: Height) -> Result<Vec<LedgerHash>, LedgerError> {
        let own = self.own.as_ref().ok_or(LedgerError::ChainChanged(first))?;
        own.hashes(first, last).await
    }

    async fn summary(
        &self,
        height: Height,
        hash: LedgerHash,
        prefix: &str,
    ) -> Result<Block, LedgerError> {
        let own = self.own.as_ref().ok_or(LedgerError::Pruned(height))?;
        own.summary(height, hash, prefix).await
    }

    /// A node sends each lock that it can prove with the anchor that uses it.
    async fn inclusion(
        &self,
        height: Height,
        hash: LedgerHash,
        txid: LedgerHash,
    ) -> Result<Option<Inclusion>, LedgerError> {
        let own = self.own.as_ref().ok_or(LedgerError::Pruned(height))?;
        own.inclusion(height, hash, txid).await
    }

    async fn invalid_branches(
        &self,
        max_height: Height,
    ) -> Result<Vec<(Height, LedgerHash)>, LedgerError> {
        match &self.own {
            Some(own) => own.invalid_branches(max_height).await,
            None => Ok(Vec::new()),
        }
    }

    async fn peer_count(&self) -> Result<u32, LedgerError> {
        match &self.own {
            Some(own) => own.peer_count().await,
            None => Ok(self.nodes().len().max(1) as u32),
        }
    }

    async fn run(&self) -> Infallible {
        match &self.own {
            Some(own) => own.run().await,
            None => std::future::pending().await,
        }
    }

    async fn changed(&self) {
        match &self.own {
            Some(own) => tokio::select! {
                () = own.changed() => {}
                () = self.changed.notified() => {}
            },
            None => self.changed.notified().await,
        }
    }

    async fn parents(
        &self,
        block: (Height, LedgerHash),
        spender: &Inclusion,
        txids: &[LedgerHash],
        found: &mut Vec<Parent>,
    ) -> Result<(), LedgerError> {
        match &self.own {
            Some(own) => own.parents(block, spender, txids, found).await,
            None => Ok(()),
        }
    }

    fn blocks_at_once(&self) -> usize {
        self.own.as_ref().map_or(1, |own| own.blocks_at_once())
    }

    fn knows_spent_outputs(&self) -> bool {
        self.own
            .as_ref()
            .is_some_and(|own| own.knows_spent_outputs())
    }

    async fn transactions(&self, txids: &[LedgerHash], found: &mut Vec<Parent>) {
        if let Some(own) = &self.own {
            own.transactions(txids, found).await;
        }
    }

    fn connections(&self) -> Option<Connections> {
        self.own.as_ref()?.connections()
    }
}
