//! Frames messages, and bounds their size before reading them. `bitcoin::p2p` has their formats.

use std::io;

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::p2p::Magic;
use bitcoin::p2p::message::{NetworkMessage, RawNetworkMessage};
use tokio::io::{AsyncRead, AsyncReadExt};

/// The magic, the command, the length and the checksum.
const HEAD_BYTES: usize = 24;
/// The most that the protocol allows for any message, and that a block with witnesses can take.
const MAX_MESSAGE_BYTES: usize = 4_000_000;
pub(super) const MAX_HEADERS: usize = 2000;

/// The messages that are read, and the most bytes that each may have. Any other is skipped.
fn max_bytes(command: &[u8]) -> Option<usize> {
    const INVENTORY_BYTES: usize = 3 + 50_000 * 36;
    Some(match command {
        b"block" => MAX_MESSAGE_BYTES,
        b"inv" | b"notfound" => INVENTORY_BYTES,
        b"headers" => 3 + MAX_HEADERS * 81,
        b"addr" => 3 + 1000 * 30,
        b"version" | b"verack" | b"ping" | b"pong" => 1024,
        _ => return None,
    })
}

#[derive(Debug)]
pub(crate) enum Incoming {
    /// It is left as bytes, and its Merkle root stands in for the checksum.
    Block(Vec<u8>),
    Message(NetworkMessage),
    Skipped,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum WireError {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("it is on another network, or does not speak Bitcoin's protocol")]
    WrongMagic,
    #[error("it sent a message of {0} bytes, which is too long for its kind")]
    TooLong(usize),
    #[error("it sent a malformed message")]
    Malformed,
}

pub(super) fn encode(magic: Magic, message: NetworkMessage) -> Vec<u8> {
    serialize(&RawNetworkMessage::new(magic, message))
}

/// Reads one message. `on_bytes` is told of each piece of it, and whether it is a block.
pub(crate) async fn read(
    stream: &mut (impl AsyncRead + Unpin),
    magic: Magic,
    mut on_bytes: impl FnMut(usize, bool),
) -> Result<Incoming, WireError> {
    let mut head = [0; HEAD_BYTES];
    stream.read_exact(&mut head).await?;
    if head[..4] != magic.to_bytes() {
        return Err(WireError::WrongMagic);
    }
    let command = head[4..16]
        .split(|byte| *byte == 0)
        .next()
        .unwrap_or_default();
    let length = u32::from_le_bytes([head[16], head[17], head[18], head[19]]) as usize;
    let limit = max_bytes(command);
    if length > limit.unwrap_or(MAX_MESSAGE_BYTES) {
        return Err(WireError::TooLong(length));
    }
    let is_block = command == b"block";
    on_bytes(HEAD_BYTES, false);
    let mut payload = Vec::with_capacity(length);
    let mut rest = stream.take(length as u64);
    while payload.len() < length {
        match rest.read_buf(&mut payload).await? {
            0 => return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into()),
            count => on_bytes(count, is_block),
        }
    }
    if is_block {
        return Ok(Incoming::Block(payload));
    }
    if limit.is_none() {
        return Ok(Incoming::Skipped);
    }
    let message: RawNetworkMessage =
        deserialize(&[&head[..], &payload].concat()).map_err(|_| WireError::Malformed)?;
    Ok(Incoming::Message(message.into_payload()))
}
