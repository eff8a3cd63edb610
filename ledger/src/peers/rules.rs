//! The consensus rules for a header, given those before it.

use std::collections::VecDeque;

use bitcoin::CompactTarget;
use bitcoin::hashes::Hash;
use bitcoin::params::Params;
use sidelight_protocol::{Height, LedgerHash, Preset};

use super::params::testnet_checkpoint;
use crate::checkpoints::PERIOD;
use crate::header::{Header, bitcoin_network};

/// A header's time must be after the median of this many before it.
pub(super) const MEDIAN_SPAN: usize = 11;
/// How far a header's time may be ahead of our clock, in seconds.
pub(super) const MAX_FUTURE: u64 = 2 * 3600;
/// On the test networks, a block that comes this much after the last has the least difficulty.
const TESTNET_GAP: u32 = 20 * 60;
/// On testnet4, a period may start at most this much before the last one ended (BIP 94).
const MAX_TIME_WARP: u32 = 600;

pub(super) const FROM_THE_FUTURE: &str =
    "is from the future, unless this machine's clock is behind";

/// What the rules need to know of a chain's end.
#[derive(Debug)]
pub(super) struct Rules {
    preset: Preset,
    /// Regtest's work costs nothing, and another genesis block may mean another hash function.
    checks_work: bool,
    last: Option<Header>,
    recent_times: VecDeque<u32>,
    /// The first header of the present difficulty period, if it has been seen.
    period_first: Option<Header>,
}

impl Rules {
    /// `genesis` is the hash of block 0, if that is known.
    pub fn new(preset: Preset, genesis: Option<LedgerHash>) -> Rules {
        let own_genesis = bitcoin::constants::genesis_block(bitcoin_network(preset)).block_hash();
        let is_bitcoin = genesis.is_some_and(|hash| hash.to_wire() == own_genesis.to_byte_array());
        Rules {
            preset,
            checks_work: preset != Preset::Regtest || is_bitcoin,
            last: None,
            recent_times: VecDeque::new(),
            period_first: None,
        }
    }

    /// Takes the next header as it is.
    pub fn push(&mut self, height: Height, header: Header) {
        self.last = Some(header);
        self.recent_times.push_back(header.time());
        if self.recent_times.len() > MEDIAN_SPAN {
            self.recent_times.pop_front();
        }
        if height.0.is_multiple_of(PERIOD) {
            self.period_first = Some(header);
        }
    }

    /// Checks the next header, apart from its link. `now` is in Unix seconds.
    pub fn check(&self, height: Height, header: &Header, now: u64) -> Result<(), &'static str> {
        match self.required_bits(height, header) {
            Some(bits) if bits != header.bits() => return Err("has the wrong difficulty"),
            Some(_) => header.check_work(self.preset, height)?,
            None => header.check(self.preset, height)?,
        }
        if self.preset == Preset::Regtest && self.checks_work && !header.has_work(self.preset) {
            return Err("lacks the proof of work that it claims");
        }
        if testnet_checkpoint(self.preset, height).is_some_and(|hash| hash != header.hash()) {
            return Err("is not on the chain of the checkpoints");
        }
        if self
            .median_time()
            .is_some_and(|median| header.time() <= median)
        {
            return Err("is no later than the median time of the blocks before it");
        }
        let starts_testnet4_period =
            self.preset == Preset::Testnet4 && height.0.is_multiple_of(PERIOD);
        if starts_testnet4_period
            && self
                .last
                .is_some_and(|last| header.time() < last.time().saturating_sub(MAX_TIME_WARP))
        {
            return Err("starts a difficulty period too long before the last one ended");
        }
        if u64::from(header.time()) > now + MAX_FUTURE {
            return Err(FROM_THE_FUTURE);
        }
        Ok(())
    }

    fn median_time(&self) -> Option<u32> {
        let mut times =
            <[u32; MEDIAN_SPAN]>::try_from(Vec::from(self.recent_times.clone())).ok()?;
        times.sort_unstable();
        Some(times[MEDIAN_SPAN / 2])
    }

    /// Nothing if it depends on a header from before the start.
    fn required_bits(&self, height: Height, header: &Header) -> Option<CompactTarget> {
        let params = Params::new(bitcoin_network(self.preset));
        let easiest = params.max_attainable_target.to_compact_lossy();
        if self.preset == Preset::Regtest {
            return Some(easiest);
        }
        let last = self.last?;
        if height.0.is_multiple_of(PERIOD) {
            let first = self.period_first?;
            // Testnet4 starts from the period's real difficulty, which only its first block must
            // have.
            let before = if self.preset == Preset::Testnet4 {
                first.bits()
            } else {
                last.bits()
            };
            let seconds = last.time().saturating_sub(first.time());
            return Some(CompactTarget::from_next_work_required(
                before,
                seconds.into(),
                params,
            ));
        }
        match self.preset {
            Preset::Mainnet => Some(last.bits()),
            _ if header.time() > last.time().saturating_add(TESTNET_GAP) => Some(easiest),
            _ => Some(self.period_first?.bits()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peers::chain::tests::header;

    const EASIEST: u32 = 0x1d00_ffff;
    const HARD: u32 = 0x1c00_ffff;
    const START: u32 = 1_700_000_000;
    const TWO_WEEKS: u32 = 14 * 86_400;

    #[test]
    fn each_network_has_its_own_difficulty() {
        use Preset::{Mainnet, Testnet3, Testnet4};
        // The period began with HARD bits. Then: the last header's bits and its time since that
        // start, the next one's height and its gap, and the bits that it must have.
        for (preset, last_bits, elapsed, height, gap, expected) in [
            (Mainnet, HARD, 600, 2018, 1201, HARD),
            (Mainnet, HARD, TWO_WEEKS / 2, 4032, 600, 0x1b7f_ff80),
            (Mainnet, HARD, TWO_WEEKS * 9, 4032, 600, 0x1c03_fffc),
            (Testnet3, HARD, 600, 2018, 1200, HARD),
            (Testnet3, HARD, 600, 2018, 1201, EASIEST),
            (Testnet4, EASIEST, 6000, 2020, 600, HARD),
            (Testnet3, HARD, TWO_WEEKS, 4032, 1201, HARD),
            (Testnet3, EASIEST, TWO_WEEKS, 4032, 600, EASIEST),
            (Testnet4, EASIEST, TWO_WEEKS, 4032, 600, HARD),
        ] {
            let mut rules = Rules::new(preset, None);
            rules.push(Height(PERIOD), header(LedgerHash::default(), START, HARD));
            rules.push(
                Height(height - 1),
                header(LedgerHash::default(), START + elapsed, last_bits),
            );
            let next = header(LedgerHash::default(), START + elapsed + gap, 0);
            let required = rules
                .required_bits(Height(height), &next)
                .map(|bits| bits.to_consensus());
            assert_eq!(
                required,
                Some(expected),
                "{preset} {last_bits:x} {elapsed} {height} {gap}"
            );
        }
    }

    #[test]
    fn a_time_is_after_the_median_and_at_most_two_hours_ahead() {
        let mut rules = Rules::new(Preset::Regtest, None);
        for (height, offset) in (1..).zip([999, 9, 1, 8, 2, 7, 3, 6, 4, 5, 10, 11]) {
            rules.push(
                Height(height),
                header(LedgerHash::default(), START + offset, 0x207f_ffff),
            );
        }
        for (offset, is_valid) in [(6, false), (7, true), (7200, true), (7201, false)] {
            let next = header(LedgerHash::default(), START + offset, 0x207f_ffff);
            assert_eq!(
                rules.check(Height(13), &next, START.into()).is_ok(),
                is_valid,
                "{offset}"
            );
        }
        let costly = header(LedgerHash::default(), START + 7, HARD);
        assert_eq!(
            rules.check(Height(13), &costly, START.into()),
            Err("has the wrong difficulty")
        );
    }
}
