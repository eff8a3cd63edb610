//! CIDs, and blocks that have been hashed against them.

use bytes::Bytes;
use sidelight_protocol::multihash::{self, hashes_to};

/// An IPFS content id, with room for the digests of up to 128 bytes that Kubo takes.
pub type Cid = cid::CidGeneric<128>;

/// The codec of a block that is a file's bytes and nothing else.
pub(crate) const RAW: u64 = 0x55;
/// The codec of a protobuf node, which may link to other blocks.
pub(crate) const DAG_PB: u64 = 0x70;

/// A bare CID: no path, and nothing after it.
pub fn parse_cid(text: &str) -> Option<Cid> {
    // A version 0 CID has no multibase prefix.
    let bytes = if text.starts_with("Qm") {
        cid::multibase::Base::Base58Btc.decode(text).ok()?
    } else {
        let (_base, bytes) = cid::multibase::decode(text).ok()?;
        bytes
    };
    cid_from_bytes(&bytes)
}

/// A binary CID, with nothing after it.
pub(crate) fn cid_from_bytes(mut bytes: &[u8]) -> Option<Cid> {
    let cid = Cid::read_bytes(&mut bytes).ok()?;
    bytes.is_empty().then_some(cid)
}

/// An IPFS block whose bytes match its multihash.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    multihash: Vec<u8>,
    bytes: Bytes,
}

impl Block {
    /// Nothing unless the bytes hash to `multihash`.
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

    /// The key that it is stored under, whichever CID named it.
    pub fn multihash(&self) -> &[u8] {
        &self.multihash
    }

    /// The block as it is hashed, with any dag-pb framing.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The multihash and the bytes, without a copy.
    pub fn into_parts(self) -> (Vec<u8>, Bytes) {
        (self.multihash, self.bytes)
    }
}
