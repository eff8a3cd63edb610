//! CIDs, and blocks that have been hashed against them.

use bytes::Bytes;
use sidelight_protocol::multihash::{self, hashes_to};

/// Kubo takes a digest of up to 128 bytes.
pub type Cid = cid::CidGeneric<128>;

pub(crate) const RAW: u64 = 0x55;
pub(crate) const DAG_PB: u64 = 0x70;

/// A bare CID: no path, and nothing after it.
pub fn parse_cid(text: &str) -> Option<Cid> {
    if text.starts_with("Qm") {
        return cid_from_bytes(&cid::multibase::Base::Base58Btc.decode(text).ok()?);
    }
    cid_from_bytes(&cid::multibase::decode(text).ok()?.1)
}

pub(crate) fn cid_from_bytes(mut bytes: &[u8]) -> Option<Cid> {
    Cid::read_bytes(&mut bytes)
        .ok()
        .filter(|_| bytes.is_empty())
}

/// An IPFS block whose bytes match its multihash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    multihash: Vec<u8>,
    bytes: Bytes,
}

impl Block {
    pub fn verified(multihash: Vec<u8>, bytes: Bytes) -> Option<Block> {
        hashes_to(&multihash, &bytes).then_some(Block { multihash, bytes })
    }

    /// The block under its SHA-256 multihash.
    pub fn hashed(bytes: Bytes) -> Block {
        Block {
            multihash: multihash::sha2_256(&bytes),
            bytes,
        }
    }

    pub fn multihash(&self) -> &[u8] {
        &self.multihash
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn into_parts(self) -> (Vec<u8>, Bytes) {
        (self.multihash, self.bytes)
    }
}
