//! What is known of one connected peer, and why one is dropped.

use std::collections::VecDeque;
use std::time::Duration;

use bitcoin::p2p::ServiceFlags;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_network::VersionMessage;
use sidelight_base::now;
use sidelight_protocol::Height;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::branch::Branch;
use super::chain::BlockId;
use super::dial::HostPort;

/// A peer that has been silent for longer, in spite of pings, no longer vouches for the tip.
const LIVE_FOR: Duration = Duration::from_secs(15);
/// A pruned peer keeps 288 blocks (BIP 159). Two of them may go while we ask.
const PRUNED_DEPTH: u32 = 286;

/// What a peer is to blame for. It decides how soon it is dialled again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Blame {
    /// The connection failed or ended.
    None,
    /// It is slow, or does not have or give what we need.
    Useless,
    /// It sent what no honest node would.
    Lied,
}

/// Why a connection ends.
#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub blame: Blame,
    pub cause: String,
}

impl Fault {
    pub fn new(blame: Blame, cause: impl ToString) -> Fault {
        Fault {
            blame,
            cause: cause.to_string(),
        }
    }
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Fault {
        match error.kind() {
            std::io::ErrorKind::UnexpectedEof => {
                Fault::new(Blame::None, "it closed the connection")
            }
            _ => Fault::new(Blame::None, error),
        }
    }
}

/// How far the conversation about headers is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum HeaderSync {
    /// It has more, and is asked for them at this time.
    Due(Instant),
    /// It was asked at this time.
    Asked(Instant),
    /// It has given all that it has, and announces what comes.
    Done,
}

/// A block that a peer has been asked for.
#[derive(Clone, Copy, Debug)]
pub(super) struct InFlight {
    pub block: BlockId,
    pub asked: Instant,
}

#[derive(Debug)]
pub(super) struct Peer {
    pub address: HostPort,
    pub user_agent: String,
    pub is_pruned: bool,
    /// The height that it claimed when it connected, until its headers show less.
    pub start_height: Height,
    pub connected: Instant,
    /// In Unix milliseconds, since a monotonic clock stands still while a laptop sleeps.
    pub last_heard: u64,
    pub last_pinged: Instant,

    pub header_sync: HeaderSync,
    /// It has been through [`HeaderSync::Done`], or as far as we look ahead.
    pub has_synced: bool,
    /// A block was announced while it was being asked.
    pub has_news: bool,
    /// The blocks that we last named to it, one of which its answer will build on.
    pub locator: Vec<BlockId>,
    pub unconnected_answers: u32,
    /// It has our chain up to here.
    pub height: Height,
    pub branch: Option<Branch>,

    /// In the order in which they were asked for.
    pub in_flight: VecDeque<InFlight>,
    /// When the first of those became the first, and when a block's bytes last came.
    pub head_since: Instant,
    pub last_progress: Instant,
    /// The bytes of the first that have come.
    pub head_bytes: usize,
    /// When each of its latest blocks came.
    pub deliveries: VecDeque<Instant>,
    /// How often in a row a peer that was asked later has delivered its block sooner.
    pub times_overtaken: u32,

    outgoing: mpsc::Sender<NetworkMessage>,
    /// Taken to end the connection.
    hang_up: Option<oneshot::Sender<Fault>>,
}

impl Peer {
    pub fn new(
        address: HostPort,
        version: &VersionMessage,
        outgoing: mpsc::Sender<NetworkMessage>,
        hang_up: oneshot::Sender<Fault>,
    ) -> Peer {
        let connected = Instant::now();
        let printable = version
            .user_agent
            .chars()
            .filter(|c| c.is_ascii_graphic() || *c == ' ');
        Peer {
            address,
            user_agent: printable.take(80).collect(),
            is_pruned: !version.services.has(ServiceFlags::NETWORK),
            start_height: Height(version.start_height.try_into().unwrap_or(0)),
            connected,
            last_heard: now(),
            last_pinged: connected,
            header_sync: HeaderSync::Due(connected),
            has_synced: false,
            has_news: false,
            locator: Vec::new(),
            unconnected_answers: 0,
            height: Height(0),
            branch: None,
            in_flight: VecDeque::new(),
            head_since: connected,
            last_progress: connected,
            head_bytes: 0,
            deliveries: VecDeque::new(),
            times_overtaken: 0,
            outgoing,
            hang_up: Some(hang_up),
        }
    }

    pub fn send(&mut self, message: NetworkMessage) {
        if self.outgoing.try_send(message).is_err() {
            self.disconnect(Fault::new(Blame::Useless, "it does not read what we send"));
        }
    }

    /// Has its connection end. It is no longer [usable](Peer::is_usable) meanwhile.
    pub fn disconnect(&mut self, fault: Fault) {
        if let Some(hang_up) = self.hang_up.take() {
            _ = hang_up.send(fault);
        }
    }

    pub fn is_usable(&self) -> bool {
        self.hang_up.is_some()
    }

    pub fn silence(&self) -> Duration {
        Duration::from_millis(now().abs_diff(self.last_heard))
    }

    /// Whether it would have told us of a new block by now.
    pub fn is_live(&self) -> bool {
        self.is_usable() && self.has_synced && self.silence() < LIVE_FOR
    }

    /// The height of its own tip, as far as we know.
    pub fn best_height(&self) -> Height {
        self.branch
            .as_ref()
            .map_or(self.height, |branch| branch.tip().0)
    }

    /// Whether it has not pruned a block at this height.
    pub fn keeps(&self, height: Height) -> bool {
        !self.is_pruned || self.best_height().max(self.start_height) < height.plus(PRUNED_DEPTH)
    }

    /// Whether it can be asked for our chain's block at this height.
    pub fn serves(&self, height: Height) -> bool {
        self.is_usable() && height <= self.height && self.keeps(height)
    }
}
