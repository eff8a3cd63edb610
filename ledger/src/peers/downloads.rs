//! Spreads the blocks that the scan waits for over the peers, and replaces those that hold it up.

use std::cmp::Reverse;
use std::io;
use std::time::Duration;

use bitcoin::BlockHash;
use bitcoin::hashes::Hash;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use sidelight_protocol::{Height, LedgerHash};
use tokio::time::Instant;

use super::chain::BlockId;
use super::peer::{Blame, Fault, InFlight, Peer};
use super::state::{PeerId, Request, State};
use crate::block::TxFilter;
use crate::{Block, Header};

/// A peer has this many blocks in flight, and one more for each that it delivered within the last
/// [`RATE_SPAN`]. So a fast peer is never idle, and a slow one holds few blocks up.
const MIN_IN_FLIGHT: usize = 2;
const MAX_IN_FLIGHT: usize = 32;
const RATE_SPAN: Duration = Duration::from_secs(1);
/// A peer with nothing to do is also asked for a block that has been waited for this long.
const ASK_ANOTHER_AFTER: Duration = Duration::from_secs(1);
/// A peer that loses such a race this often in a row is replaced.
const MAX_TIMES_OVERTAKEN: u32 = 4;
/// At the tip a peer is not raced while it sends this many bytes a second, since on a thin line a
/// second copy would only halve its speed. The scan is at the tip if it waits for so few blocks.
const FAIR_RATE: f64 = 50_000.0;
const FEW_BLOCKS: usize = 4;
/// How many peers may be asked for one block, or to prove one branch.
const MAX_COPIES: usize = 2;
/// A peer that owes a block may send none of its bytes for this long. After that time it must also
/// have kept up this many bytes a second.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
const MIN_RATE: f64 = 4000.0;

impl Peer {
    fn has_room(&self) -> bool {
        self.is_usable()
            && self.in_flight.len() < MAX_IN_FLIGHT.min(MIN_IN_FLIGHT + self.deliveries.len())
    }

    /// In bytes a second, for the block that it is sending.
    fn rate(&self) -> f64 {
        self.head_bytes as f64 / self.head_since.elapsed().as_secs_f64()
    }

    fn asked_for(&self, block: BlockId) -> Option<Instant> {
        self.in_flight
            .iter()
            .find(|one| one.block == block && self.is_usable())
            .map(|one| one.asked)
    }

    /// `MSG_BLOCK` asks for it without witnesses.
    fn ask_for(&mut self, block: BlockId) {
        let now = Instant::now();
        if self.in_flight.is_empty() {
            self.head_since = now;
            self.last_progress = now;
        }
        self.in_flight.push_back(InFlight { block, asked: now });
        let wanted = Inventory::Block(BlockHash::from_byte_array(block.1.to_wire()));
        self.send(NetworkMessage::GetData(vec![wanted]));
    }
}

impl State {
    /// Gives each block that is waited for to a peer that has it and has room.
    pub fn request_blocks(&mut self) {
        let now = Instant::now();
        for peer in self.peers.values_mut() {
            peer.deliveries.retain(|at| now - *at < RATE_SPAN);
        }
        self.requests.retain(|_, requests| {
            requests.retain(|request| !request.reply.is_closed());
            !requests.is_empty()
        });
        let mut unserved = Vec::new();
        let mut overdue = Vec::new();
        for &block in self.requests.keys() {
            if !self.peers.values().any(Peer::has_room)
                && self.peers.values().any(|peer| peer.serves(block.0))
            {
                break;
            }
            let asked = self
                .peers
                .values()
                .filter_map(|peer| Some((peer, peer.asked_for(block)?)));
            let asked: Vec<(&Peer, Instant)> = asked.collect();
            if let Some((peer, at)) = asked.first() {
                let is_coming = self.requests.len() <= FEW_BLOCKS && peer.rate() >= FAIR_RATE;
                if asked.len() < MAX_COPIES && now - *at > ASK_ANOTHER_AFTER && !is_coming {
                    overdue.push(block);
                }
                continue;
            }
            let servers = self.peers.values_mut().filter(|peer| peer.serves(block.0));
            match servers
                .min_by_key(|peer| (!peer.has_room(), peer.times_overtaken, peer.in_flight.len()))
            {
                Some(peer) if peer.has_room() => peer.ask_for(block),
                Some(_) => {}
                None => unserved.push(block),
            }
        }
        for block in overdue {
            let idle = self
                .peers
                .values_mut()
                .filter(|peer| peer.serves(block.0) && peer.in_flight.is_empty());
            if let Some(peer) = idle.min_by_key(|peer| peer.times_overtaken) {
                peer.ask_for(block);
            }
        }
        for block in unserved {
            self.fail_request(block, |state| state.no_peer_serves(block.0));
        }
    }

    /// Asks each peer whose branch would unwind the scan for the blocks that earn it that.
    pub fn request_branches(&mut self) -> io::Result<()> {
        let mut goals = Vec::new();
        for (id, peer) in &self.peers {
            goals.extend(self.height_to_prove(peer)?.map(|goal| (*id, goal)));
        }
        // Those that have proved most go first.
        goals.sort_by_key(|(id, _)| {
            Reverse(
                self.peers[id]
                    .branch
                    .as_ref()
                    .map(|branch| branch.delivered),
            )
        });
        let mut being_proved: Vec<LedgerHash> = Vec::new();
        for (id, goal) in goals {
            let Some(peer) = self.peers.get_mut(&id) else {
                continue;
            };
            let Some(branch) = &peer.branch else { continue };
            let Some(last) = branch.header(goal).map(Header::hash) else {
                continue;
            };
            let provers = being_proved.iter().filter(|other| **other == last).count();
            if provers >= MAX_COPIES || !peer.keeps(branch.delivered.plus(1)) {
                continue;
            }
            being_proved.push(last);
            let next_heights = (branch.delivered.0 + 1..=goal.0)
                .map(Height)
                .take(MAX_IN_FLIGHT);
            let blocks: Vec<BlockId> = next_heights
                .filter_map(|height| Some((height, branch.header(height)?.hash())))
                .collect();
            for block in blocks {
                if peer.has_room() && peer.asked_for(block).is_none() {
                    peer.ask_for(block);
                }
            }
        }
        Ok(())
    }

    pub fn drop_stalled_peers(&mut self) {
        for peer in self.peers.values_mut() {
            if let Some(first) = peer.in_flight.front()
                && (peer.last_progress.elapsed() > STALL_TIMEOUT
                    || (peer.head_since.elapsed() > STALL_TIMEOUT && peer.rate() < MIN_RATE))
            {
                let cause = format!("it did not deliver block {} in time", first.block.0);
                peer.disconnect(Fault::new(Blame::Useless, cause));
            }
        }
    }

    /// The block that this peer was asked for under `hash`, and what to keep of it.
    pub fn expected(&self, id: PeerId, hash: LedgerHash) -> Option<(BlockId, TxFilter)> {
        let block = self
            .peers
            .get(&id)?
            .in_flight
            .iter()
            .find(|one| one.block.1 == hash)?
            .block;
        let request = self
            .requests
            .get(&block)
            .and_then(|requests| requests.first());
        Some((
            block,
            request.map_or(TxFilter::Txid(hash), |request| request.filter.clone()),
        ))
    }

    /// Takes a block that has passed its checks. `filter` is what it was read for.
    pub fn take_block(
        &mut self,
        id: PeerId,
        block: BlockId,
        filter: &TxFilter,
        summary: &Block,
    ) -> io::Result<()> {
        let Some(peer) = self.peers.get_mut(&id) else {
            return Ok(());
        };
        let now = Instant::now();
        let asked = peer.asked_for(block).unwrap_or(now);
        let height = peer.height;
        peer.in_flight.retain(|one| one.block != block);
        peer.head_since = now;
        peer.head_bytes = 0;
        peer.last_progress = now;
        peer.deliveries.push_back(now);

        let requests = self.requests.get_mut(&block);
        let answered: Vec<Request> = requests
            .map(|requests| {
                requests
                    .extract_if(.., |request| request.filter == *filter)
                    .collect()
            })
            .unwrap_or_default();
        if !answered.is_empty() {
            peer.times_overtaken = 0;
        }
        let mut has_proved_more = false;
        if let Some(branch) = &mut peer.branch
            && block.0 == branch.delivered.plus(1)
            && branch.header(block.0) == Some(&summary.header)
        {
            branch.delivered = block.0;
            has_proved_more = true;
        }
        for request in answered {
            _ = request.reply.send(Ok(summary.clone()));
            self.handed = self.handed.max(block.0);
            self.blame_overtaken(block, asked, height);
        }
        if has_proved_more {
            self.choose_chain()
        } else {
            Ok(())
        }
    }

    /// Counts against each peer that was asked for this block earlier than the one that delivered
    /// it.
    fn blame_overtaken(&mut self, block: BlockId, winner_asked: Instant, winner_height: Height) {
        for peer in self.peers.values_mut() {
            if peer
                .asked_for(block)
                .is_some_and(|asked| asked < winner_asked)
            {
                peer.times_overtaken += 1;
                // One that has blocks that the winner lacks is still needed.
                if peer.times_overtaken >= MAX_TIMES_OVERTAKEN && peer.height <= winner_height {
                    peer.disconnect(Fault::new(
                        Blame::Useless,
                        "it is much slower than the others",
                    ));
                }
            }
        }
    }
}
