//! A node's peer-to-peer port, with the faults that a peer can have.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bitcoin::block::Header;
use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::{Hash, sha256d};
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use bitcoin::{Amount, Block, BlockHash};
use sidelight_base::lock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::link::{Link, PACKET_BYTES};
use crate::served::Served;

const MAX_HEADERS: usize = 2000;
const KEPT_WHEN_PRUNED: u32 = 288;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum PeerFault {
    #[default]
    None,
    /// It closes every connection.
    Down,
    /// It ignores `getheaders`, as a node does during its own first sync.
    Syncing,
    /// It never sends a block.
    Stalling,
    /// It closes the connection when it is asked for a block.
    HangingUp,
    /// It answers `notfound` for every block.
    Withholding,
    /// It serves blocks with one output changed.
    Tampering,
    /// It repeats a block's last transaction, which leaves the Merkle root of an odd number as it
    /// is.
    Mutating,
    /// The last header of each answer lacks its proof of work.
    Forging,
    /// It has ever more headers, and none of their blocks.
    Endless,
    /// It announces a message of a gigabyte.
    Oversized,
    /// It keeps only its last 288 blocks, and hangs up if it is asked for another.
    Pruned,
}

/// How a peer behaves, and what it has been asked.
#[derive(Clone, Debug, Default)]
pub struct PeerState {
    pub fault: PeerFault,
    /// What it answers to `getaddr`.
    pub gossip: Vec<SocketAddr>,
    pub connections: u64,
    pub header_requests: u64,
    /// The height of each block that it was asked for.
    pub asked: Vec<u32>,
}

/// One peer. It serves blocks only without witnesses.
pub struct Peer {
    /// `host:port`.
    pub address: String,
    pub link: Arc<Link>,
    pub(crate) magic: Magic,
    pub(crate) chain: Arc<dyn Served>,
    pub(crate) state: Mutex<PeerState>,
}

impl Peer {
    pub fn state(&self) -> MutexGuard<'_, PeerState> {
        lock(&self.state)
    }

    pub fn set_fault(&self, fault: PeerFault) {
        self.state().fault = fault;
    }

    pub(crate) async fn serve(self: Arc<Self>, stream: TcpStream) {
        self.state().connections += 1;
        let (reader, writer) = stream.into_split();
        let (sender, requests) = mpsc::unbounded_channel();
        let mut connection = Connection {
            peer: &self,
            writer,
            announced: None,
            invented: Vec::new(),
        };
        tokio::select! {
            _ = self.receive(reader, sender) => {}
            _ = connection.run(requests) => {}
        }
    }

    /// Passes each message on, with the time at which it will have arrived.
    async fn receive(
        &self,
        mut reader: OwnedReadHalf,
        sender: mpsc::UnboundedSender<(Instant, NetworkMessage)>,
    ) -> io::Result<()> {
        loop {
            let mut bytes = vec![0; 24];
            reader.read_exact(&mut bytes).await?;
            let length = u32::from_le_bytes([bytes[16], bytes[17], bytes[18], bytes[19]]);
            (&mut reader)
                .take(length.into())
                .read_to_end(&mut bytes)
                .await?;
            let message: RawNetworkMessage = deserialize(&bytes).map_err(io::Error::other)?;
            let arrival = self.link.arrival().ok_or(io::ErrorKind::ConnectionReset)?;
            _ = sender.send((arrival, message.into_payload()));
        }
    }
}

struct Connection<'a> {
    peer: &'a Peer,
    writer: OwnedWriteHalf,
    /// The tip that the client knows of, once it has asked for headers.
    announced: Option<BlockHash>,
    /// The last headers of an endless chain.
    invented: Vec<Header>,
}

impl Connection<'_> {
    async fn run(
        &mut self,
        mut requests: mpsc::UnboundedReceiver<(Instant, NetworkMessage)>,
    ) -> io::Result<()> {
        loop {
            let request = tokio::time::timeout(Duration::from_millis(10), requests.recv()).await;
            let fault = self.peer.state().fault;
            if fault == PeerFault::Down {
                return Ok(());
            }
            if let Ok(Some((arrival, message))) = request {
                if arrival > Instant::now() {
                    sleep_until(arrival).await;
                }
                self.answer(message, fault).await?;
            }
            self.announce().await?;
        }
    }

    /// Like Bitcoin Core, it announces one new block by its header, and anything else by `inv`.
    async fn announce(&mut self) -> io::Result<()> {
        let (_, tip) = self.peer.chain.tip();
        let Some(known) = self.announced.filter(|known| *known != tip) else {
            return Ok(());
        };
        self.announced = Some(tip);
        let message = match self.peer.chain.headers_after(&[known], 2)[..] {
            [header] if header.prev_blockhash == known => NetworkMessage::Headers(vec![header]),
            _ => NetworkMessage::Inv(vec![Inventory::Block(tip)]),
        };
        self.send(message).await
    }

    async fn answer(&mut self, message: NetworkMessage, fault: PeerFault) -> io::Result<()> {
        match message {
            NetworkMessage::Version(theirs) => {
                let services = match fault {
                    PeerFault::Pruned => ServiceFlags::NETWORK_LIMITED,
                    _ => ServiceFlags::NETWORK,
                };
                let ours = VersionMessage {
                    services,
                    user_agent: "/devnet/".to_owned(),
                    start_height: self.peer.chain.tip().0 as i32,
                    ..theirs
                };
                self.send(NetworkMessage::Version(ours)).await?;
                self.send(NetworkMessage::Verack).await
            }
            NetworkMessage::Ping(nonce) => self.send(NetworkMessage::Pong(nonce)).await,
            NetworkMessage::GetAddr => {
                let entry = |address| (0, Address::new(address, ServiceFlags::NETWORK));
                let gossip = self.peer.state().gossip.iter().map(entry).collect();
                self.send(NetworkMessage::Addr(gossip)).await
            }
            NetworkMessage::GetHeaders(request) => {
                self.send_headers(&request.locator_hashes, fault).await
            }
            NetworkMessage::GetData(items) => {
                for item in items {
                    self.send_block(item, fault).await?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    async fn send_headers(&mut self, locator: &[BlockHash], fault: PeerFault) -> io::Result<()> {
        self.peer.state().header_requests += 1;
        let (_, tip) = self.peer.chain.tip();
        let mut headers = self.peer.chain.headers_after(locator, MAX_HEADERS);
        match (fault, headers.last_mut()) {
            (PeerFault::Syncing, _) => return Ok(()),
            (PeerFault::Oversized, _) => {
                return self.write(&self.head(b"headers", 1 << 30, &[])).await;
            }
            (PeerFault::Forging, Some(last)) => {
                while last.target().is_met_by(last.block_hash()) {
                    last.nonce += 1;
                }
            }
            (PeerFault::Endless, _) => headers = self.invent(headers),
            _ => {}
        }
        self.announced = Some(tip);
        self.send(NetworkMessage::Headers(headers)).await
    }

    /// A full message of headers that goes on from the last.
    fn invent(&mut self, real: Vec<Header>) -> Vec<Header> {
        let (mut headers, last) = match self.invented.last() {
            Some(last) => (Vec::new(), Some(*last)),
            None => (real.clone(), real.last().copied()),
        };
        while let Some(last) = headers.last().copied().or(last)
            && headers.len() < MAX_HEADERS
        {
            let mut next = Header {
                prev_blockhash: last.block_hash(),
                time: last.time + 1,
                ..last
            };
            if headers.len() < 12 {
                next.time += 4000;
            }
            while !next.target().is_met_by(next.block_hash()) {
                next.nonce += 1;
            }
            headers.push(next);
        }
        self.invented.clone_from(&headers);
        headers
    }

    async fn send_block(&mut self, item: Inventory, fault: PeerFault) -> io::Result<()> {
        let found = match item {
            Inventory::Block(hash) => self.peer.chain.block(&hash),
            _ => None,
        };
        self.peer
            .state()
            .asked
            .extend(found.as_ref().map(|(height, _)| *height));
        let Some((height, mut bytes)) = found.filter(|_| fault != PeerFault::Withholding) else {
            return self.send(NetworkMessage::NotFound(vec![item])).await;
        };
        match fault {
            PeerFault::Stalling => return Ok(()),
            PeerFault::HangingUp => return Err(io::ErrorKind::ConnectionAborted.into()),
            PeerFault::Pruned if height + KEPT_WHEN_PRUNED <= self.peer.chain.tip().0 => {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            PeerFault::Tampering | PeerFault::Mutating => {
                let mut block: Block = deserialize(&bytes).map_err(io::Error::other)?;
                if fault == PeerFault::Mutating {
                    block.txdata.extend(block.txdata.last().cloned());
                } else {
                    block.txdata[0].output[0].value += Amount::ONE_SAT;
                }
                bytes = serialize(&block);
            }
            _ => {}
        }
        self.write(&[self.head(b"block", bytes.len(), &bytes), bytes].concat())
            .await
    }

    /// What comes before a message's payload.
    fn head(&self, command: &[u8], length: usize, payload: &[u8]) -> Vec<u8> {
        let mut head = [&self.peer.magic.to_bytes()[..], command].concat();
        head.resize(16, 0);
        head.extend((length as u32).to_le_bytes());
        head.extend(&sha256d::Hash::hash(payload)[..4]);
        head
    }

    async fn send(&mut self, message: NetworkMessage) -> io::Result<()> {
        self.write(&serialize(&RawNetworkMessage::new(
            self.peer.magic,
            message,
        )))
        .await
    }

    async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        for packet in bytes.chunks(PACKET_BYTES) {
            self.peer.link.carry(packet.len()).await;
            self.writer.write_all(packet).await?;
        }
        Ok(())
    }
}
