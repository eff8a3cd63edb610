//! Block headers, and the checks that a chain of them can pass with no node.

use bitcoin::hashes::Hash;
use bitcoin::params::Params;
use bitcoin::{CompactTarget, Target};
use sidelight_protocol::{Height, LedgerHash, Preset};

use crate::checkpoints::{self, PERIOD};
use crate::merkle::sha256d;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header(pub [u8; 80]);

impl Header {
    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        std::array::from_fn(|offset| self.0[at + offset])
    }

    pub fn hash(&self) -> LedgerHash {
        LedgerHash::from_wire(sha256d(&[&self.0]))
    }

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

    pub(crate) fn bits(&self) -> CompactTarget {
        CompactTarget::from_consensus(u32::from_le_bytes(self.field(72)))
    }

    /// Whether the hash meets the header's own target, and that target is one the chain allows.
    fn has_work(&self, preset: Preset) -> bool {
        let target = Target::from_compact(self.bits());
        target <= Params::new(chain(preset)).max_attainable_target
            && Target::from_be_bytes(self.hash().0) <= target
    }

    /// Checks all that can be checked of one header alone.
    pub fn check(&self, preset: Preset, height: Height) -> Result<(), &'static str> {
        self.check_work(preset, height)?;
        if preset == Preset::Mainnet {
            checkpoints::check_later(height, self)
        } else {
            Ok(())
        }
    }

    fn check_work(&self, preset: Preset, height: Height) -> Result<(), &'static str> {
        match preset {
            // Its work costs nothing, and its chain may be of a node that hashes in another way.
            Preset::Regtest => Ok(()),
            _ if !self.has_work(preset) => Err("lacks the proof of work that it claims"),
            Preset::Mainnet => checkpoints::check(height, self),
            Preset::Testnet3 | Preset::Testnet4 => Ok(()),
        }
    }

    /// Whether it has the target that mainnet sets after the period from `first` to `last`.
    pub fn has_difficulty_after(&self, first: &Header, last: &Header) -> bool {
        let seconds = last.time().saturating_sub(first.time());
        self.bits()
            == CompactTarget::from_next_work_required(last.bits(), seconds.into(), Params::MAINNET)
    }

    /// The expected number of hashes behind the header.
    pub fn work(&self) -> f64 {
        Target::from_compact(self.bits()).to_work().log2().exp2()
    }
}

pub(crate) fn chain(preset: Preset) -> bitcoin::Network {
    match preset {
        Preset::Mainnet => bitcoin::Network::Bitcoin,
        Preset::Testnet3 => bitcoin::Network::Testnet,
        Preset::Testnet4 => bitcoin::Network::Testnet4,
        Preset::Regtest => bitcoin::Network::Regtest,
    }
}

/// The hash of the chain's first block. `regtest` takes any.
pub fn genesis_hash(preset: Preset) -> Option<LedgerHash> {
    let hash = || {
        bitcoin::constants::genesis_block(chain(preset))
            .block_hash()
            .to_byte_array()
    };
    (preset != Preset::Regtest).then(|| LedgerHash::from_wire(hash()))
}

/// Checks consecutive headers: their links, their work and, on mainnet, the checkpoints and each
/// change of difficulty.
#[derive(Debug)]
pub struct HeaderChain {
    preset: Preset,
    last: Option<Header>,
    /// The difficulty period's first block, once one has been seen.
    period_start: Option<Header>,
}

impl HeaderChain {
    pub fn new(preset: Preset) -> HeaderChain {
        HeaderChain {
            preset,
            last: None,
            period_start: None,
        }
    }

    pub fn push(&mut self, height: Height, header: Header) -> Result<(), &'static str> {
        let retargets = height.0.is_multiple_of(PERIOD);
        // Where the headers before it fix its target, it needs no other bound.
        if self.last.is_some() && (!retargets || self.period_start.is_some()) {
            header.check_work(self.preset, height)?;
        } else {
            header.check(self.preset, height)?;
        }
        if let Some(last) = self.last {
            if header.parent() != last.hash() {
                return Err("does not follow the block before it");
            }
            // The test networks may drop to the least difficulty at any block.
            let fits = match self.period_start {
                _ if self.preset != Preset::Mainnet => true,
                _ if !retargets => header.bits() == last.bits(),
                first => first.is_none_or(|first| header.has_difficulty_after(&first, &last)),
            };
            if !fits {
                return Err("has the wrong difficulty");
            }
        }
        self.last = Some(header);
        self.period_start = retargets.then_some(header).or(self.period_start);
        Ok(())
    }
}
