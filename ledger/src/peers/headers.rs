//! Asks peers for headers, and checks what they send.

use std::io;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::GetHeadersMessage;
use sidelight_base::now;
use sidelight_protocol::{Height, LedgerHash};
use tokio::time::Instant;

use super::branch::Branch;
use super::chain::BlockId;
use super::peer::{Blame, Fault, HeaderSync, Peer};
use super::rules::{FROM_THE_FUTURE, MAX_FUTURE, MEDIAN_SPAN, Rules};
use super::state::{PeerId, State};
use super::wire::MAX_HEADERS;
use crate::checkpoints::PERIOD;
use crate::header::Header;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(30);
/// A peer that has sent only what we had waits this long, so that one peer leads a long sync.
const PAUSE_WHEN_BEHIND: Duration = Duration::from_secs(1);
/// Headers may run this far ahead of the scan, which bounds the disk that cheap ones can take.
const MAX_LEAD: u32 = 500_000;
/// The most headers that all peers' branches may hold in memory, and so the deepest fork.
const MAX_BRANCH_HEADERS: usize = 400_000;
/// A branch with more headers than this waits while another peer is further along the same one.
const LONG_BRANCH: usize = 4000;
/// A header that is this much too far in the future, in seconds, is no fault of its peer, whose
/// clock may differ a little from ours. It is asked for again after the pause.
const CLOCK_TOLERANCE: u64 = 600;
const PAUSE_WHEN_EARLY: Duration = Duration::from_secs(5);
const MAX_UNCONNECTED_ANSWERS: u32 = 10;

impl State {
    /// Asks each peer that has more to tell, and drops those that do not answer.
    pub fn request_headers(&mut self) -> io::Result<()> {
        let now = Instant::now();
        let lead_limit = self.lead_limit()?;
        let followers = self.followers();
        for (id, peer) in &mut self.peers {
            match peer.header_sync {
                HeaderSync::Asked(at) if now - at > ANSWER_TIMEOUT => {
                    let cause =
                        "it does not answer getheaders, as a node does during its own first sync";
                    peer.disconnect(Fault::new(Blame::Useless, cause));
                    continue;
                }
                HeaderSync::Due(at) if at <= now && !followers.contains(id) => {}
                HeaderSync::Done if peer.has_news => {}
                _ => continue,
            }
            if peer.best_height() >= lead_limit {
                peer.has_synced = true;
                continue;
            }
            // Starting below the tip makes a peer that has it show that.
            peer.locator = peer.branch.iter().map(Branch::tip).collect();
            peer.locator
                .extend(self.chain.locator(self.chain.tip().0.minus(1))?);
            peer.locator.extend(
                self.checkpoint
                    .hash
                    .map(|hash| (self.checkpoint.height, hash)),
            );
            let hashes = peer
                .locator
                .iter()
                .map(|(_, hash)| BlockHash::from_byte_array(hash.to_wire()));
            let request = GetHeadersMessage::new(hashes.collect(), BlockHash::all_zeros());
            peer.send(NetworkMessage::GetHeaders(request));
            peer.header_sync = HeaderSync::Asked(now);
            peer.has_news = false;
        }
        Ok(())
    }

    /// The peers on a long branch that another is busy sending or proving. So a deep fork is held
    /// in memory once.
    fn followers(&self) -> Vec<PeerId> {
        let is_led = |own: &Branch| {
            self.peers.values().any(|other| {
                let is_busy = other.header_sync != HeaderSync::Done || !other.in_flight.is_empty();
                let is_ahead =
                    |theirs: &Branch| theirs.tip().0 > own.tip().0 && theirs.contains(own.tip());
                other.is_usable() && is_busy && other.branch.as_ref().is_some_and(is_ahead)
            })
        };
        let follows = |own: &Branch| own.headers.len() >= LONG_BRANCH && is_led(own);
        let followers = self
            .peers
            .iter()
            .filter(|(_, peer)| peer.branch.as_ref().is_some_and(follows));
        followers.map(|(id, _)| *id).collect()
    }

    fn lead_limit(&self) -> io::Result<Height> {
        Ok(self.scanned_height()?.max(self.first_block).plus(MAX_LEAD))
    }

    /// Takes a `headers` message, whether it answers or announces.
    pub fn take_headers(&mut self, id: PeerId, headers: &[Header]) -> Result<(), Fault> {
        let Some(mut peer) = self.peers.remove(&id) else {
            return Ok(());
        };
        let outcome = self.connect_headers(&mut peer, headers);
        if let Err(fault) = &outcome {
            peer.disconnect(fault.clone());
        } else if peer.has_synced {
            self.addresses.remember(&peer.address);
        }
        self.peers.insert(id, peer);
        outcome?;
        self.choose_chain()?;
        self.bound_branches();
        Ok(())
    }

    fn connect_headers(&mut self, peer: &mut Peer, headers: &[Header]) -> Result<(), Fault> {
        let was_asked = matches!(peer.header_sync, HeaderSync::Asked(_));
        let Some(first) = headers.first() else {
            // That is how Bitcoin Core answers until it has the work that it knows the chain to
            // have.
            if was_asked && peer.best_height().max(peer.start_height) < self.checkpoint.height {
                return Err(Fault::new(
                    Blame::Useless,
                    "it is still on its own first sync",
                ));
            }
            // Its tip is one of the blocks that we named, and only its own word says which.
            if was_asked && peer.branch.is_none() {
                peer.height = peer
                    .height
                    .max(peer.start_height.min(self.chain.tip().0.minus(1)));
            }
            finish(peer, was_asked);
            return Ok(());
        };
        let Some(parent) = self.find_parent(peer, first.parent())? else {
            peer.unconnected_answers += 1;
            if peer.unconnected_answers > MAX_UNCONNECTED_ANSWERS {
                return Err(Fault::new(
                    Blame::Useless,
                    "its headers do not connect to our checkpoint",
                ));
            }
            peer.header_sync = HeaderSync::Due(Instant::now());
            return Ok(());
        };
        peer.unconnected_answers = 0;
        if parent.0 >= self.lead_limit()?.plus(MAX_HEADERS as u32) {
            return Err(Fault::new(
                Blame::Useless,
                "it sends headers that were not asked for",
            ));
        }
        let before = peer.best_height();
        let latest = now() / 1000 + MAX_FUTURE;
        let is_early = |header: &Header| {
            (latest + 1..=latest + CLOCK_TOLERANCE).contains(&header.time().into())
        };
        let first_early = headers.iter().position(is_early);
        let is_news = self.extend(
            peer,
            parent,
            &headers[..first_early.unwrap_or(headers.len())],
        )?;
        if first_early.is_some() {
            finish(peer, was_asked);
            peer.header_sync = HeaderSync::Due(Instant::now() + PAUSE_WHEN_EARLY);
        } else if headers.len() < MAX_HEADERS {
            finish(peer, was_asked);
        } else {
            let pause = if is_news && peer.best_height() > before {
                Duration::ZERO
            } else {
                PAUSE_WHEN_BEHIND
            };
            peer.header_sync = HeaderSync::Due(Instant::now() + pause);
        }
        Ok(())
    }

    /// The block that a peer's headers build on, if we know it.
    fn find_parent(&self, peer: &Peer, hash: LedgerHash) -> io::Result<Option<BlockId>> {
        if let Some(height) = peer.branch.as_ref().and_then(|branch| branch.find(hash)) {
            return Ok(Some((height, hash)));
        }
        if let Some(&named) = peer.locator.iter().find(|(_, named)| *named == hash)
            && self.chain.contains(named)?
        {
            return Ok(Some(named));
        }
        if let Some(height) = self.chain.find_recent(hash)? {
            return Ok(Some((height, hash)));
        }
        // A peer that knows none of the blocks that we named answers from its genesis block on. On
        // regtest any will do, but only a first answer can be told from an announcement.
        let is_first_answer =
            !peer.has_synced && peer.best_height() == Height(0) && !peer.locator.is_empty();
        let is_checkpoint = self
            .checkpoint
            .hash
            .map_or(is_first_answer, |known| known == hash);
        Ok(is_checkpoint.then_some((self.checkpoint.height, hash)))
    }

    /// Notes those of `headers` that are on the chain, and checks the rest onto the peer's branch.
    /// Returns whether there was any rest.
    fn extend(
        &self,
        peer: &mut Peer,
        mut parent: BlockId,
        mut headers: &[Header],
    ) -> Result<bool, Fault> {
        let is_on_chain = self.chain.contains(parent)?;
        if is_on_chain {
            let ours = self
                .chain
                .headers(parent.0.plus(1), parent.0.plus(headers.len() as u32))?;
            let shared = ours
                .iter()
                .zip(headers)
                .take_while(|((_, ours), theirs)| ours == *theirs)
                .count();
            if let Some(last) = headers[..shared].last() {
                parent = (parent.0.plus(shared as u32), last.hash());
            }
            headers = &headers[shared..];
            if headers.is_empty() {
                peer.height = peer.height.max(parent.0);
                peer.branch.take_if(|branch| branch.fork.0 < parent.0);
                return Ok(false);
            }
            peer.height = parent.0;
        }
        let mut branch = match peer.branch.take() {
            Some(branch) if !is_on_chain && branch.find(parent.1).is_some() => branch,
            _ => Branch::new(parent),
        };
        branch.cut(parent.0);
        let mut rules = self.rules_at_end_of(&branch)?;
        for header in headers {
            let height = parent.0.plus(1);
            let checked = if header.parent() == parent.1 {
                rules.check(height, header, now() / 1000)
            } else {
                Err("does not follow the one before it")
            };
            if let Err(fault) = checked {
                let blame = if fault == FROM_THE_FUTURE {
                    Blame::Useless
                } else {
                    Blame::Lied
                };
                return Err(Fault::new(
                    blame,
                    format!("it sent a header for block {height} that {fault}"),
                ));
            }
            rules.push(height, *header);
            branch.push(*header);
            parent = (height, header.hash());
        }
        branch.delivered = branch.delivered.max(self.first_block.minus(1));
        peer.branch = Some(branch);
        Ok(true)
    }

    /// The rules, having seen as much as they need of the headers up to the branch's tip.
    fn rules_at_end_of(&self, branch: &Branch) -> io::Result<Rules> {
        let start = if branch.fork.0 <= self.chain.base().0 {
            branch.fork
        } else {
            self.chain.base()
        };
        let mut rules = Rules::new(self.preset, (start.0 == Height(0)).then_some(start.1));
        if let Some(genesis) = self.checkpoint.header.filter(|_| start.0 == Height(0)) {
            rules.push(Height(0), genesis);
        }
        let tip = branch.tip().0;
        let first = tip.minus(tip.0 % PERIOD).min(tip.minus(MEDIAN_SPAN as u32));
        for (height, header) in self.chain.headers(first, branch.fork.0)? {
            rules.push(height, header);
        }
        for height in (first.0..=tip.0).map(Height) {
            if let Some(header) = branch.header(height) {
                rules.push(height, *header);
            }
        }
        Ok(rules)
    }

    fn bound_branches(&mut self) {
        let length = |peer: &Peer| {
            peer.branch
                .as_ref()
                .map_or(0, |branch| branch.headers.len())
        };
        if self.peers.values().map(length).sum::<usize>() > MAX_BRANCH_HEADERS
            && let Some(longest) = self.peers.values_mut().max_by_key(|peer| length(peer))
        {
            longest.branch = None;
            longest.disconnect(Fault::new(
                Blame::Useless,
                "it sends a long chain that we do not follow",
            ));
        }
    }
}

/// A short message is the end of an answer. An announcement that crosses our request can look like
/// one, and the true answer is then taken as an announcement, which does as well.
fn finish(peer: &mut Peer, was_asked: bool) {
    if was_asked {
        peer.header_sync = HeaderSync::Done;
        peer.has_synced = true;
        peer.start_height = peer.start_height.min(peer.best_height());
    }
}
