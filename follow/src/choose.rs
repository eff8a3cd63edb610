//! Finds the chain of most work among the followed nodes, for a node with no Bitcoin source.
//!
//! A node's tip counts only once it has delivered the headers that lead to it.

use std::sync::Arc;
use std::time::Duration;

use sidelight_archive::Part;
use sidelight_base::{lock, now, spawn_blocking};
use sidelight_index::{MAX_LAG, Tip};
use sidelight_ledger::{BestChain, Error as LedgerError, Header, HeaderChain};
use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::error::Error;
use crate::follower::{Choice, Follower, PART_BLOCKS};
use crate::node::Node;

/// How long a node has to show where its chain leaves ours, and that it has more work.
const PATIENCE: Duration = Duration::from_secs(60);
/// A tip that is older than this, in seconds, means that the nodes may be cut off, or follow each
/// other.
const MAX_TIP_AGE: u64 = 3 * 3600;

/// How a node's chain stands to ours.
enum Relation {
    Extends(Part),
    /// Its hashes from the first block that differs, as far as it takes to have more work.
    Heavier(Height, Vec<LedgerHash>),
    NoBetter,
}

impl Follower {
    pub(crate) async fn choose_chain(&self) -> Result<BestChain, Error> {
        let tip = self.index.totals().tip;
        for node in self.nodes_by_preference() {
            let Some(theirs) = self.news_of(&node)? else {
                continue;
            };
            let relation =
                match tokio::time::timeout(PATIENCE, self.relate(&node, theirs.0, tip)).await {
                    Ok(Ok(relation)) => relation,
                    Ok(Err(error)) => {
                        self.blame(&node, error)?;
                        continue;
                    }
                    Err(_) => {
                        self.blame(
                            &node,
                            Error::Node("takes too long to show its chain".to_owned()),
                        )?;
                        continue;
                    }
                };
            let leader = Some(node.clone());
            let (end, choice) = match relation {
                Relation::Extends(part) => {
                    let hash = part.blocks.last().map(|block| block.header.hash());
                    (
                        (part.end().minus(1), hash),
                        Choice {
                            leader,
                            next: Some(part),
                            branch: None,
                        },
                    )
                }
                Relation::Heavier(first, hashes) => {
                    let end = (
                        first.plus(hashes.len() as u32).minus(1),
                        hashes.last().copied(),
                    );
                    (
                        end,
                        Choice {
                            leader,
                            next: None,
                            branch: Some((first, hashes)),
                        },
                    )
                }
                Relation::NoBetter => {
                    node.record().lighter_tip = Some(theirs.1);
                    continue;
                }
            };
            *lock(&self.choice) = choice;
            let (height, hash) = (end.0, end.1.unwrap_or_default());
            // The last blocks are not known to be the last, or to be all, until the next look.
            let doubt = self.doubt(height, Some(&node))?;
            let mut headers = height.max(theirs.0);
            for other in self.nodes() {
                headers = headers.max(self.news_of(&other)?.map_or(height, |(claimed, _)| claimed));
            }
            return Ok(BestChain {
                height,
                hash,
                headers,
                is_syncing: false,
                is_provisional: false,
                doubt,
            });
        }
        lock(&self.choice).branch = None;
        self.require_a_node()?;
        let before_first = (
            self.index.network().genesis_height.minus(1),
            LedgerHash::default(),
        );
        let (height, hash) = tip.map_or(before_first, |tip| (tip.height, tip.hash));
        Ok(BestChain {
            height,
            hash,
            headers: height,
            is_syncing: false,
            is_provisional: false,
            doubt: self.doubt(height, None)?.or(self.old_tip(tip)),
        })
    }

    /// A usable node's tip, unless that is on our chain or known to be no better.
    fn news_of(&self, node: &Node) -> Result<Option<(Height, LedgerHash)>, Error> {
        let Some((height, hash)) = node.usable_status().and_then(|status| status.tip) else {
            return Ok(None);
        };
        let is_known =
            node.record().lighter_tip == Some(hash) || self.our_hash(height)? == Some(hash);
        Ok((!is_known && height >= self.index.network().genesis_height).then_some((height, hash)))
    }

    fn require_a_node(&self) -> Result<(), Error> {
        let nodes = self.nodes();
        let has_no_news = |node: &Arc<Node>| {
            let tip = node.status()?.tip;
            Some(tip.is_none_or(|(height, hash)| {
                self.our_hash(height).is_ok_and(|ours| ours == Some(hash))
            }))
        };
        if nodes
            .iter()
            .any(|node| node.usable_status().is_some() || has_no_news(node) == Some(true))
        {
            return Ok(());
        }
        let fault = |node: &Arc<Node>| {
            format!(
                "{} {}",
                node.name,
                node.record().fault.as_deref().unwrap_or("does not answer")
            )
        };
        let mut faults: Vec<String> = nodes.iter().map(fault).take(3).collect();
        faults.extend(lock(&self.list_fault).clone());
        Err(LedgerError::NoNode(faults.join(", and ")).into())
    }

    /// Nothing if a node that has our chain up to about `height` says that it is current. `leader`
    /// is known to have that chain.
    fn doubt(&self, height: Height, leader: Option<&Arc<Node>>) -> Result<Option<String>, Error> {
        for node in self.nodes() {
            let Some(status) = node.status().filter(|status| status.is_current) else {
                continue;
            };
            let vouches = match status.tip {
                _ if leader.is_some_and(|leader| Arc::ptr_eq(leader, &node)) => true,
                Some((theirs, hash)) => {
                    theirs.plus(MAX_LAG) >= height && self.our_hash(theirs)? == Some(hash)
                }
                None => height < self.index.network().genesis_height,
            };
            if vouches {
                return Ok(None);
            }
        }
        Ok(Some(
            "no followed node that has our chain is current itself".to_owned(),
        ))
    }

    fn old_tip(&self, tip: Option<Tip>) -> Option<String> {
        let age = (now() / 1000).saturating_sub(tip?.time.into());
        (self.index.network().preset != Preset::Regtest && age > MAX_TIP_AGE).then(|| {
            format!(
                "the last block is {} hours old, so the followed nodes may be cut off",
                age / 3600
            )
        })
    }

    async fn relate(
        &self,
        node: &Node,
        their_height: Height,
        tip: Option<Tip>,
    ) -> Result<Relation, Error> {
        let network = self.index.network();
        let next = tip.map_or(network.genesis_height, |tip| tip.height.plus(1));
        if their_height >= next {
            let heights = next..=their_height.min(next.plus(PART_BLOCKS - 1));
            match node
                .part(network, heights, self.headers_before(next)?)
                .await
            {
                Ok(part) => return Ok(Relation::Extends(part)),
                // Its block may follow another than our tip.
                Err(error) if tip.is_none() || self.shares(node, next.minus(1)).await? => {
                    return Err(error);
                }
                Err(_) => {}
            }
        }
        let first = self
            .first_difference(node, their_height.min(next.minus(1)))
            .await?;
        self.weigh(node, first..=their_height).await
    }

    async fn shares(&self, node: &Node, height: Height) -> Result<bool, Error> {
        let part = self.loose_part(node, height..=height).await?;
        Ok(part.blocks.first().map(|block| block.header.hash()) == self.our_hash(height)?)
    }

    /// The lowest height at which the node has another block, if it has one at `top`.
    async fn first_difference(&self, node: &Node, top: Height) -> Result<Height, Error> {
        let (mut low, mut high) = (self.index.network().genesis_height, top);
        // Most forks are shallow, so it looks near the top first.
        let mut step = 1u32;
        while low < high {
            let middle = high.minus(step).max(low.plus((high.0 - low.0) / 2));
            if self.shares(node, middle).await? {
                low = middle.plus(1);
            } else {
                high = middle;
                step = step.saturating_mul(4);
            }
        }
        Ok(low)
    }

    async fn weigh(
        &self,
        node: &Node,
        heights: std::ops::RangeInclusive<Height>,
    ) -> Result<Relation, Error> {
        let (first, last) = heights.into_inner();
        let index = self.index.clone();
        let our_work = spawn_blocking(move || {
            let view = index.view();
            let work = |block: sidelight_index::Block| {
                block
                    .header
                    .try_into()
                    .map_or(0.0, |header| Header(header).work())
            };
            view.blocks(first)
                .map(|row| row.map(|(_, block)| work(block)))
                .sum::<Result<f64, _>>()
        })
        .await?;
        let mut before = self.headers_before(first)?;
        let (mut hashes, mut work) = (Vec::new(), 0.0);
        while first.plus(hashes.len() as u32) <= last {
            let from = first.plus(hashes.len() as u32);
            let part = node
                .part(
                    self.index.network(),
                    from..=last.min(from.plus(PART_BLOCKS - 1)),
                    before,
                )
                .await?;
            for (height, block) in (from.0..).map(Height).zip(&part.blocks) {
                hashes.push(block.header.hash());
                work += block.header.work();
                before.0 = Some(block.header);
                if HeaderChain::period_start(height) == height {
                    before.1 = Some(block.header);
                }
                // The margin is for rounding.
                if work > our_work * (1.0 + 1e-9) {
                    return Ok(Relation::Heavier(first, hashes));
                }
            }
        }
        Ok(Relation::NoBetter)
    }
}
