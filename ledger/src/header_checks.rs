//! The checks that a header, or a chain of them, can pass with no node.

use bitcoin::params::Params;
use bitcoin::{CompactTarget, Target};
use sidelight_protocol::{Height, Preset};

use crate::checkpoints::{self, PERIOD};
use crate::header::{Header, bitcoin_network};

impl Header {
    /// Whether the hash meets the header's own target, and that target is one the chain allows.
    pub(crate) fn has_work(&self, preset: Preset) -> bool {
        let target = Target::from_compact(self.bits());
        target <= Params::new(bitcoin_network(preset)).max_attainable_target
            && Target::from_be_bytes(self.hash().0) <= target
    }

    /// Checks all that can be checked of one header alone.
    pub fn check(&self, preset: Preset, height: Height) -> Result<(), &'static str> {
        self.check_work(preset, height)?;
        if preset == Preset::Mainnet {
            checkpoints::check_min_difficulty(height, self)
        } else {
            Ok(())
        }
    }

    pub(crate) fn check_work(&self, preset: Preset, height: Height) -> Result<(), &'static str> {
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
    /// Starts at whichever header is pushed first.
    pub fn new(preset: Preset) -> HeaderChain {
        HeaderChain {
            preset,
            last: None,
            period_start: None,
        }
    }

    /// Goes on from headers that are known to be sound: the last, and the first of its period.
    pub fn after(
        preset: Preset,
        last: Option<Header>,
        period_start: Option<Header>,
    ) -> HeaderChain {
        HeaderChain {
            preset,
            last,
            period_start,
        }
    }

    /// The first block of the difficulty period that `height` is in.
    pub fn period_start(height: Height) -> Height {
        height.minus(height.0 % PERIOD)
    }

    /// Appends the next header. The error completes a sentence about the block.
    pub fn push(&mut self, height: Height, header: Header) -> Result<(), &'static str> {
        let is_retarget = height.0.is_multiple_of(PERIOD);
        // Where the headers before it fix its target, it needs no other bound.
        if self.last.is_some() && (!is_retarget || self.period_start.is_some()) {
            header.check_work(self.preset, height)?;
        } else {
            header.check(self.preset, height)?;
        }
        if let Some(last) = self.last {
            if header.parent() != last.hash() {
                return Err("does not follow the block before it");
            }
            if !self.is_difficulty_allowed(&header, &last, is_retarget) {
                return Err("has the wrong difficulty");
            }
        }
        self.last = Some(header);
        if is_retarget {
            self.period_start = Some(header);
        }
        Ok(())
    }

    fn is_difficulty_allowed(&self, header: &Header, parent: &Header, is_retarget: bool) -> bool {
        // The test networks may drop to the least difficulty at any block.
        if self.preset != Preset::Mainnet {
            return true;
        }
        if !is_retarget {
            return header.bits() == parent.bits();
        }
        self.period_start
            .is_none_or(|first| header.has_difficulty_after(&first, parent))
    }
}
