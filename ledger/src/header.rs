//! Block headers, and the chain that each preset names.

use bitcoin::hashes::Hash;
use bitcoin::{CompactTarget, Target};
use sidelight_protocol::{LedgerHash, Preset};

use crate::merkle::sha256d;

/// A block header, as its 80 bytes go over the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub [u8; 80]);

impl Header {
    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|offset| self.0[at + offset])
    }

    /// The id of the block.
    pub fn hash(&self) -> LedgerHash {
        LedgerHash::from_wire(sha256d(&[&self.0]))
    }

    /// The hash of the block before it.
    pub fn parent(&self) -> LedgerHash {
        LedgerHash::from_wire(self.field(4))
    }

    pub(crate) fn merkle_root(&self) -> [u8; 32] {
        self.field(36)
    }

    /// Unix seconds, as the miner stated them.
    pub fn time(&self) -> u32 {
        u32::from_le_bytes(self.field(68))
    }

    /// The target that it claims to meet.
    pub(crate) fn bits(&self) -> CompactTarget {
        CompactTarget::from_consensus(u32::from_le_bytes(self.field(72)))
    }

    /// The expected number of hashes behind the header.
    pub fn work(&self) -> f64 {
        Target::from_compact(self.bits()).to_work().log2().exp2()
    }
}

impl From<bitcoin::block::Header> for Header {
    fn from(header: bitcoin::block::Header) -> Header {
        let bytes = bitcoin::consensus::serialize(&header);
        Header(std::array::from_fn(|at| bytes[at]))
    }
}

pub(crate) fn bitcoin_network(preset: Preset) -> bitcoin::Network {
    match preset {
        Preset::Mainnet => bitcoin::Network::Bitcoin,
        Preset::Testnet3 => bitcoin::Network::Testnet,
        Preset::Testnet4 => bitcoin::Network::Testnet4,
        Preset::Regtest => bitcoin::Network::Regtest,
    }
}

/// The hash of the chain's first block. `regtest` takes any.
pub fn genesis_hash(preset: Preset) -> Option<LedgerHash> {
    if preset == Preset::Regtest {
        return None;
    }
    let genesis = bitcoin::constants::genesis_block(bitcoin_network(preset));
    Some(LedgerHash::from_wire(genesis.block_hash().to_byte_array()))
}
