//! One connection to one peer: the handshake, and then each message handed to the shared state.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bitcoin::hashes::Hash;
use bitcoin::p2p::message::NetworkMessage;
use bitcoin::p2p::message_blockdata::Inventory;
use bitcoin::p2p::message_network::VersionMessage;
use bitcoin::p2p::{Address, Magic, ServiceFlags};
use sidelight_base::{lock, now, spawn_cpu};
use sidelight_protocol::LedgerHash;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use url::Url;

use super::dial::{HostPort, dial};
use super::peer::{Blame, Fault, Peer};
use super::state::{PeerId, State};
use super::wire::{self, Incoming, WireError};
use crate::header::Header;
use crate::{Block, Error};

/// The first with `sendheaders` is 70012. Later ones add nothing that we use.
const PROTOCOL_VERSION: u32 = 70015;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_UNSENT: usize = 256;
/// How many addresses one peer may add to our book.
const MAX_GOSSIP: usize = 250;

impl From<WireError> for Fault {
    fn from(error: WireError) -> Fault {
        match error {
            WireError::Io(error) => error.into(),
            WireError::WrongMagic => Fault::new(Blame::Useless, error),
            WireError::TooLong(_) | WireError::Malformed => Fault::new(Blame::Lied, error),
        }
    }
}

pub(super) struct Connection {
    pub state: Arc<Mutex<State>>,
    pub id: PeerId,
    pub address: HostPort,
    pub magic: Magic,
    pub proxy: Option<Url>,
}

impl Connection {
    /// Talks to the peer until something ends that, and returns what.
    pub async fn run(&self) -> Fault {
        let opened = self.open().await;
        let (outgoing, unsent) = mpsc::channel(MAX_UNSENT);
        let (hang_up, hung_up) = oneshot::channel();
        let (reader, writer) = {
            let mut state = lock(&self.state);
            state.dialling -= 1;
            let (reader, writer, version) = match opened {
                Ok(opened) => opened,
                Err(fault) => return fault,
            };
            let mut peer = Peer::new(self.address.clone(), &version, outgoing, hang_up);
            peer.send(NetworkMessage::SendHeaders);
            if !state.addresses.is_closed {
                peer.send(NetworkMessage::GetAddr);
            }
            state.peers.insert(self.id, peer);
            if let Err(error) = state.request_headers() {
                return error.into();
            }
            (reader, writer)
        };
        tokio::select! {
            Err(fault) = self.receive(reader) => fault,
            Err(fault) = self.transmit(writer, unsent) => fault,
            Ok(fault) = hung_up => fault,
        }
    }

    async fn open(
        &self,
    ) -> Result<(BufReader<OwnedReadHalf>, OwnedWriteHalf, VersionMessage), Fault> {
        let (reader, mut writer) = dial(&self.address, self.proxy.as_ref()).await?.into_split();
        let mut reader = BufReader::new(reader);
        let version = timeout(
            HANDSHAKE_TIMEOUT,
            self.shake_hands(&mut reader, &mut writer),
        )
        .await;
        let version =
            version.map_err(|_| Fault::new(Blame::None, "it did not finish the handshake"))??;
        if !version.services.has(ServiceFlags::NETWORK)
            && !version.services.has(ServiceFlags::NETWORK_LIMITED)
        {
            return Err(Fault::new(Blame::Useless, "it serves no blocks"));
        }
        Ok((reader, writer, version))
    }

    async fn shake_hands(
        &self,
        reader: &mut BufReader<OwnedReadHalf>,
        writer: &mut OwnedWriteHalf,
    ) -> Result<VersionMessage, Fault> {
        let nowhere = Address::new(&SocketAddr::from(([0, 0, 0, 0], 0)), ServiceFlags::NONE);
        let ours = VersionMessage {
            version: PROTOCOL_VERSION,
            services: ServiceFlags::NONE,
            timestamp: (now() / 1000) as i64,
            receiver: nowhere.clone(),
            sender: nowhere,
            nonce: fastrand::u64(..),
            user_agent: concat!("/sidelight:", env!("CARGO_PKG_VERSION"), "/").to_owned(),
            start_height: 0,
            relay: false,
        };
        writer
            .write_all(&wire::encode(self.magic, NetworkMessage::Version(ours)))
            .await?;
        let mut theirs = None;
        loop {
            match wire::read(reader, self.magic, |_, _| {}).await? {
                Incoming::Message(NetworkMessage::Version(version)) => {
                    theirs = Some(version);
                    writer
                        .write_all(&wire::encode(self.magic, NetworkMessage::Verack))
                        .await?;
                }
                Incoming::Message(NetworkMessage::Verack) => {
                    return theirs
                        .ok_or_else(|| Fault::new(Blame::Lied, "it sent verack before version"));
                }
                _ => {}
            }
        }
    }

    async fn transmit(
        &self,
        mut writer: OwnedWriteHalf,
        mut unsent: mpsc::Receiver<NetworkMessage>,
    ) -> Result<(), Fault> {
        let mut messages = Vec::new();
        while unsent.recv_many(&mut messages, MAX_UNSENT).await > 0 {
            let bytes: Vec<u8> = messages
                .drain(..)
                .flat_map(|message| wire::encode(self.magic, message))
                .collect();
            writer.write_all(&bytes).await?;
        }
        Ok(())
    }

    async fn receive(&self, mut reader: BufReader<OwnedReadHalf>) -> Result<Infallible, Fault> {
        let mut gossip_left = MAX_GOSSIP;
        loop {
            match wire::read(&mut reader, self.magic, |count, is_block| {
                self.heard(count, is_block)
            })
            .await?
            {
                Incoming::Block(bytes) => self.take_block(bytes).await?,
                Incoming::Message(message) => self.take_message(message, &mut gossip_left)?,
                Incoming::Skipped => {}
            }
            // A peer that floods us must not keep the thread to itself.
            tokio::task::yield_now().await;
        }
    }

    fn heard(&self, count: usize, is_block: bool) {
        let mut state = lock(&self.state);
        state.bytes_received += count as u64;
        if let Some(peer) = state.peers.get_mut(&self.id) {
            peer.last_heard = now();
            if is_block {
                peer.last_progress = Instant::now();
                peer.head_bytes += count;
            }
        }
    }

    fn take_message(&self, message: NetworkMessage, gossip_left: &mut usize) -> Result<(), Fault> {
        let state = &mut *lock(&self.state);
        let Some(peer) = state.peers.get_mut(&self.id) else {
            return Ok(());
        };
        match message {
            NetworkMessage::Ping(nonce) => peer.send(NetworkMessage::Pong(nonce)),
            NetworkMessage::Inv(items) if items.iter().any(|item| block_hash(item).is_some()) => {
                peer.has_news = true;
                state.request_headers()?;
            }
            NetworkMessage::Headers(headers) => {
                let headers: Vec<Header> = headers.into_iter().map(Header::from).collect();
                state.take_headers(self.id, &headers)?;
                state.request_headers()?;
                state.request_branches()?;
                state.request_blocks();
            }
            NetworkMessage::NotFound(items) => {
                for hash in items.iter().filter_map(block_hash) {
                    if let Some(((height, _), _)) = state.expected(self.id, hash) {
                        return Err(Fault::new(
                            Blame::Useless,
                            format!("it withholds block {height}"),
                        ));
                    }
                }
            }
            NetworkMessage::Addr(addresses) => {
                let full_nodes = addresses
                    .iter()
                    .filter(|(_, address)| address.services.has(ServiceFlags::NETWORK));
                for address in full_nodes
                    .filter_map(|(_, address)| address.socket_addr().ok())
                    .take(*gossip_left)
                {
                    state.addresses.add_gossip(address);
                    *gossip_left -= 1;
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Nothing more is read from this peer meanwhile, so each holds one block in memory at most.
    async fn take_block(&self, bytes: Vec<u8>) -> Result<(), Fault> {
        let hash = bytes
            .first_chunk()
            .map(|header| Header(*header).hash())
            .unwrap_or_default();
        let Some((block, filter)) = lock(&self.state).expected(self.id, hash) else {
            return Err(Fault::new(
                Blame::Useless,
                "it sent a block that was not asked for",
            ));
        };
        let (summary, filter) =
            spawn_cpu(move || (Block::read_untrusted(&bytes, hash, &filter), filter)).await;
        let summary = summary.map_err(|error| {
            let fault = if let Error::BadBlock { fault, .. } = error {
                fault
            } else {
                "is bad"
            };
            Fault::new(
                Blame::Lied,
                format!("it sent a block {} that {fault}", block.0),
            )
        })?;
        let mut state = lock(&self.state);
        state.take_block(self.id, block, &filter, &summary)?;
        state.request_branches()?;
        state.request_blocks();
        Ok(())
    }
}

fn block_hash(item: &Inventory) -> Option<LedgerHash> {
    match item {
        Inventory::Block(hash) | Inventory::WitnessBlock(hash) => {
            Some(LedgerHash::from_wire(hash.to_byte_array()))
        }
        _ => None,
    }
}
