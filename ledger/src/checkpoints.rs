//! What is known of mainnet's difficulty periods, from the one in which ION began.
//!
//! Each line of `checkpoints.txt` is a period: its first height, its target in compact form, and
//! the hash of the block before it. The figures are those of Electrum's checkpoints. To extend
//! them, add `bits` and `previousblockhash` from `getblockheader` for each later height that 2,016
//! divides.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use bitcoin::params::Params;
use bitcoin::{CompactTarget, Target};
use sidelight_protocol::{Height, LedgerHash};

use crate::Header;

/// The blocks between two changes of difficulty.
pub(crate) const PERIOD: u32 = 2016;

struct Checkpoint {
    bits: CompactTarget,
    parent: LedgerHash,
}

/// By the period's first height.
static CHECKPOINTS: LazyLock<BTreeMap<Height, Checkpoint>> = LazyLock::new(|| {
    include_str!("checkpoints.txt")
        .lines()
        .map(|line| parse_line(line).expect("a test reads every line"))
        .collect()
});

fn parse_line(line: &str) -> Option<(Height, Checkpoint)> {
    let mut fields = line.split(' ');
    let height = Height(fields.next()?.parse().ok()?);
    let bits = CompactTarget::from_consensus(u32::from_str_radix(fields.next()?, 16).ok()?);
    let parent = LedgerHash::parse(fields.next()?)?;
    Some((height, Checkpoint { bits, parent }))
}

/// The last block that a checkpoint names below `height`. It ends a period.
pub(crate) fn last_before(height: Height) -> Option<(Height, LedgerHash)> {
    let (start, period) = CHECKPOINTS.range(..=height).next_back()?;
    Some((start.minus(1), period.parent))
}

/// Checks a mainnet header against the checkpoints. They say nothing of earlier or later periods.
pub(crate) fn check(height: Height, header: &Header) -> Result<(), &'static str> {
    let start = height.minus(height.0 % PERIOD);
    let checkpoint = CHECKPOINTS.get(&start);
    if checkpoint.is_some_and(|period| period.bits != header.bits()) {
        return Err("does not have the difficulty that mainnet had at that height");
    }
    let is_wrong_first =
        checkpoint.is_some_and(|period| height == start && period.parent != header.parent());
    let is_wrong_last = CHECKPOINTS
        .get(&height.plus(1))
        .is_some_and(|next| next.parent != header.hash());
    if is_wrong_first || is_wrong_last {
        return Err("is not on the chain of mainnet's checkpoints");
    }
    Ok(())
}

/// For a header past the last checkpoint, where its own period's target is unknown. A retarget may
/// quarter the difficulty, so this allows for two such in a row. None has ever come near halving
/// it.
pub(crate) fn check_min_difficulty(height: Height, header: &Header) -> Result<(), &'static str> {
    let Some((start, last)) = CHECKPOINTS.last_key_value() else {
        return Ok(());
    };
    let retargets = (height.minus(start.0).0 / PERIOD).min(2);
    let mut easiest = Target::from_compact(last.bits);
    for _ in 0..retargets {
        easiest = easiest.max_transition_threshold(Params::MAINNET);
    }
    if retargets > 0 && Target::from_compact(header.bits()) > easiest {
        return Err("has far less difficulty than mainnet had at its last checkpoint");
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_bits(bits: u32) -> Header {
        let mut header = Header([0; 80]);
        header.0[72..76].copy_from_slice(&bits.to_le_bytes());
        header
    }

    #[test]
    fn the_periods_have_no_gap_and_each_hash_has_the_work_of_its_own() {
        let periods: Vec<_> = CHECKPOINTS.iter().collect();
        assert_eq!(*periods[0].0, Height(665_280));
        for pair in periods.windows(2) {
            let (start, period) = pair[0];
            let (next_start, next) = pair[1];
            assert_eq!(start.plus(PERIOD), *next_start);
            assert!(
                Target::from_be_bytes(next.parent.0) <= Target::from_compact(period.bits),
                "{start}"
            );
        }
    }

    #[test]
    fn past_the_checkpoints_difficulty_may_fall_only_so_far() {
        let (start, last) = CHECKPOINTS.last_key_value().unwrap();
        let easier = |times: u32| {
            let target = (0..times).fold(Target::from_compact(last.bits), |target, _| {
                target.max_transition_threshold(Params::MAINNET)
            });
            with_bits(target.to_compact_lossy().to_consensus())
        };
        for (periods, times, allowed) in [
            (1, 1, true),
            (1, 2, false),
            (2, 2, true),
            (500, 2, true),
            (500, 3, false),
        ] {
            assert_eq!(
                check_min_difficulty(start.plus(periods * PERIOD), &easier(times)).is_ok(),
                allowed,
                "{periods} {times}"
            );
        }
    }
}
