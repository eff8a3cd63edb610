//! Finds the chain of most work among the followed nodes, for a node with no Bitcoin source.
//!
//! A node's tip counts only once it has delivered the headers that lead to it.

use std::sync::Arc;
use std::time::Duration;

use sidelight_base::{lock, now};
use sidelight_index::{MAX_LAG, Tip};
use sidelight_ledger::{BestChain, Error as LedgerError};
use sidelight_protocol::{Height, LedgerHash, Preset};
use tokio::time::{Instant, timeout};

use crate::error::Error;
use crate::follower::{Choice, Follower};
use crate::node::Node;
use crate::weigh::{Errand, Offer};

/// A node has this long alone before the next is asked too: for a few blocks, and for many.
const HEAD_START: (Duration, Duration) = (Duration::from_millis(300), Duration::from_secs(2));
/// The scan waits this long for an offer before it reports, and asks again.
const MAX_WAIT: Duration = Duration::from_secs(3);
/// A node that is so far from a Bitcoin source vouches for nothing. Nodes that only follow each
/// other count up to here, and then know that they are cut off.
const MAX_HOPS: u8 = 8;
/// A tip that is older than this, in seconds, means that the nodes may be cut off, or follow each
/// other.
const MAX_TIP_AGE: u64 = 3 * 3600;

impl Follower {
    pub(crate) async fn choose_chain(&self) -> Result<BestChain, Error> {
        let (tip, began) = (self.index.totals().tip, Instant::now());
        let claimed = loop {
            if let Some((node, offer)) = self.take_offer(tip) {
                return self.choose(node, offer);
            }
            self.ask_next(tip)?;
            let claimed = self.highest_claim()?;
            if claimed.is_none() || began.elapsed() > MAX_WAIT {
                break claimed;
            }
            _ = timeout(HEAD_START.0 / 4, self.changed.notified()).await;
        };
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
            headers: claimed.unwrap_or(height).max(height),
            is_syncing: false,
            is_pruning: false,
            is_provisional: claimed.is_some(),
            doubt: self.doubt(height, None)?.or(self.old_tip(tip)),
        })
    }

    /// Asks the best node that has news and has not been asked, once the others have had their head
    /// start.
    fn ask_next(&self, ours: Option<Tip>) -> Result<(), Error> {
        let mut next = None;
        for node in self.nodes_by_preference() {
            let asked = match *node.errand.borrow() {
                Errand::Asked {
                    ours: tip,
                    theirs,
                    at,
                } if tip == ours => Some((theirs.0, at)),
                Errand::Done { ours: tip, .. } if tip == ours => return Ok(()),
                _ => None,
            };
            match asked {
                Some((height, at)) => {
                    let is_far = height > ours.map_or(Height(0), |tip| tip.height.plus(MAX_LAG));
                    let head_start = if is_far { HEAD_START.1 } else { HEAD_START.0 };
                    if at.elapsed() < head_start && !node.record().is_discredited {
                        return Ok(());
                    }
                }
                None if next.is_none() => next = self.news_of(&node)?.map(|tip| (node, tip)),
                None => {}
            }
        }
        if let Some((node, theirs)) = next {
            let at = Instant::now();
            node.errand.send_replace(Errand::Asked { ours, theirs, at });
        }
        Ok(())
    }

    /// The first offer that is ready. Every other errand then ends.
    fn take_offer(&self, tip: Option<Tip>) -> Option<(Arc<Node>, Offer)> {
        let nodes = self.nodes_by_preference();
        let is_ready = |node: &&Arc<Node>| matches!(*node.errand.borrow(), Errand::Done { ours, .. } if ours == tip);
        let winner = nodes.iter().find(is_ready)?;
        let Errand::Done {
            offer, asked_at, ..
        } = winner.errand.send_replace(Errand::None)
        else {
            return None;
        };
        for node in &nodes {
            let errand = node.errand.send_replace(Errand::None);
            if matches!(errand, Errand::Asked { at, .. } if at < asked_at) {
                node.record().lost_races += 1;
            }
        }
        let mut record = winner.record();
        (record.lost_races, record.is_discredited) = (0, false);
        Some((winner.clone(), offer))
    }

    fn choose(&self, node: Arc<Node>, offer: Offer) -> Result<BestChain, Error> {
        let mut choice = Choice {
            leader: Some(node.clone()),
            ..Choice::default()
        };
        let (height, hash) = match offer {
            Offer::Extends(part) => {
                let hash = part.blocks.last().map(|block| block.header.hash());
                (choice.next.insert(part).end().minus(1), hash)
            }
            Offer::Heavier(first, hashes) => {
                let end = (
                    first.plus(hashes.len() as u32).minus(1),
                    hashes.last().copied(),
                );
                choice.branch = Some((first, hashes));
                end
            }
        };
        *lock(&self.choice) = choice;
        // The last blocks are not known to be the last, or to be all, until the next look.
        Ok(BestChain {
            height,
            hash: hash.unwrap_or_default(),
            headers: self.highest_claim()?.unwrap_or(height).max(height),
            is_syncing: false,
            is_pruning: false,
            is_provisional: false,
            doubt: self.doubt(height, Some(&node))?,
        })
    }

    /// The highest tip that we lack, of those that a node in good standing claims.
    fn highest_claim(&self) -> Result<Option<Height>, Error> {
        let mut highest = None;
        for node in self.nodes() {
            let claim = self
                .news_of(&node)?
                .filter(|_| !node.record().is_discredited);
            highest = highest.max(claim.map(|(height, _)| height));
        }
        Ok(highest)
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
        let mut hops = MAX_HOPS;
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
                hops = hops.min(status.hops.saturating_add(1));
            }
        }
        self.index.report(|report| report.hops = hops);
        let doubt = "no followed node that has our chain is current itself, by a Bitcoin source";
        Ok((hops == MAX_HOPS).then(|| doubt.to_owned()))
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
}
