//! Has one node show how its chain stands to ours. Each node does so apart from the scan, so a slow
//! one holds up neither the scan nor the others.

use std::convert::Infallible;
use std::time::Duration;

use sidelight_archive::Part;
use sidelight_base::spawn_blocking;
use sidelight_index::Tip;
use sidelight_ledger::{Header, HeaderChain};
use sidelight_protocol::{Height, LedgerHash};
use tokio::time::Instant;

use crate::error::Error;
use crate::follower::{Follower, PART_BLOCKS};
use crate::node::Node;

/// How long a node has to show where its chain leaves ours, and that it has more work.
const PATIENCE: Duration = Duration::from_secs(60);

/// A chain that is better than ours.
#[derive(Debug)]
pub(crate) enum Offer {
    Extends(Part),
    /// Its hashes from the first block that differs, as far as it takes to have more work.
    Heavier(Height, Vec<LedgerHash>),
}

/// What a node has been asked to show, against the tip `ours`.
#[derive(Debug, Default)]
pub(crate) enum Errand {
    #[default]
    None,
    Asked {
        ours: Option<Tip>,
        theirs: (Height, LedgerHash),
        at: Instant,
    },
    Done {
        ours: Option<Tip>,
        offer: Offer,
        asked_at: Instant,
    },
}

impl Follower {
    pub(crate) async fn run_errands(&self, node: &Node) -> Infallible {
        let mut errands = node.errand.subscribe();
        loop {
            let asked = match *errands.borrow_and_update() {
                Errand::Asked { ours, theirs, at } => Some((ours, theirs, at)),
                _ => None,
            };
            let Some((ours, theirs, asked_at)) = asked else {
                _ = errands.changed().await;
                continue;
            };
            let outcome = tokio::select! {
                biased;
                _ = errands.changed() => continue,
                outcome = self.relate(node, theirs, ours) => outcome,
            };
            let mut next = Errand::None;
            match outcome {
                Ok(Some(offer)) => {
                    next = Errand::Done {
                        ours,
                        offer,
                        asked_at,
                    }
                }
                Ok(None) => node.record().lighter_tip = Some(theirs.1),
                Err(_) if self.index.totals().tip != ours => {}
                Err(error) => {
                    node.record().is_discredited = true;
                    if let Err(error) = self.blame(node, error) {
                        self.warn("store", error);
                        tokio::time::sleep(Duration::from_secs(1)).await;
                    }
                }
            }
            node.errand.send_replace(next);
            self.changed.notify_one();
        }
    }

    /// Nothing if its chain is no better.
    async fn relate(
        &self,
        node: &Node,
        (their_height, their_hash): (Height, LedgerHash),
        tip: Option<Tip>,
    ) -> Result<Option<Offer>, Error> {
        let network = self.index.network();
        let next = tip.map_or(network.genesis_height, |tip| tip.height.plus(1));
        if their_height >= next {
            let heights = next..=their_height.min(next.plus(PART_BLOCKS - 1));
            match node
                .part(network, heights, self.headers_before(next)?)
                .await
            {
                Ok(part) => return Ok(Some(Offer::Extends(part))),
                // Its block may follow another than our tip.
                Err(error) if tip.is_none() || self.shares(node, next.minus(1)).await? => {
                    return Err(error);
                }
                Err(_) => {}
            }
        }
        let show_fork = async {
            let top = their_height.min(next.minus(1));
            let first = self.first_difference(node, top).await?;
            self.weigh(node, first..=their_height, their_hash).await
        };
        let too_long = |_| Error::Node("takes too long to show its chain".to_owned());
        let shown = tokio::time::timeout(PATIENCE, show_fork).await;
        shown.map_err(too_long)?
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
        claimed: LedgerHash,
    ) -> Result<Option<Offer>, Error> {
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
                    return Ok(Some(Offer::Heavier(first, hashes)));
                }
            }
        }
        if hashes.last() != Some(&claimed) {
            return Err(Error::Node(format!(
                "gives another block {last} than it claims"
            )));
        }
        Ok(None)
    }
}
