//! The normalized fee, and proof of fee. The float arithmetic is ION's, step for step.

use std::collections::VecDeque;

use crate::{Height, Network, Reason};

/// The share of the normalized fee that each operation costs.
pub(crate) const PER_OPERATION: f64 = 0.001;

/// What a block's coinbase claims beyond the subsidy. ION halves every 210,000 blocks on every
/// network.
pub fn block_fees(height: Height, coinbase_value: u64) -> i64 {
    let subsidy = 5_000_000_000_i64
        .checked_shr(height.0 / 210_000)
        .unwrap_or(0);
    i64::try_from(coinbase_value).unwrap_or(i64::MAX) - subsidy
}

/// One block's part in the normalized fee of later ones.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BlockFees {
    pub fees: i64,
    pub transactions: u32,
    /// Carried unrounded.
    pub normalized: f64,
}

/// The last `fee_window` blocks.
#[derive(Clone, Debug, Default)]
pub struct FeeWindow {
    blocks: VecDeque<BlockFees>,
    fees: i128,
    transactions: u64,
}

impl FeeWindow {
    /// The normalized fee of the block at `height`, which follows those pushed.
    pub fn normalized_fee(&self, network: &Network, height: Height) -> f64 {
        match self.blocks.back() {
            Some(previous) if height >= network.genesis_height.plus(network.fee_window) => {
                let mean = self.fees as f64 / self.transactions as f64;
                mean.min(previous.normalized * (1.0 + network.fee_max_change))
                    .max(previous.normalized * (1.0 - network.fee_max_change))
            }
            _ => network.initial_fee as f64,
        }
    }

    pub fn push(&mut self, network: &Network, block: BlockFees) {
        self.fees += i128::from(block.fees);
        self.transactions += u64::from(block.transactions);
        self.blocks.push_back(block);
        if self.blocks.len() > network.fee_window as usize
            && let Some(oldest) = self.blocks.pop_front()
        {
            self.fees -= i128::from(oldest.fees);
            self.transactions -= u64::from(oldest.transactions);
        }
    }
}

fn suffices(fee: u64, count: u32, normalized: u64) -> bool {
    fee >= normalized && fee as f64 / f64::from(count) >= normalized as f64 * PER_OPERATION
}

/// The least fee that passes for `count` operations. `normalized` is rounded down.
pub fn required(count: u32, normalized: u64) -> u64 {
    let estimate = ((normalized as f64 * PER_OPERATION * f64::from(count)) as u64).max(normalized);
    let mut nearby = estimate.saturating_sub(2)..estimate.saturating_add(3);
    nearby
        .find(|&fee| suffices(fee, count, normalized))
        .unwrap_or(estimate)
}

pub fn check(paid: u64, count: u32, normalized: u64) -> Result<(), Reason> {
    match suffices(paid, count, normalized) {
        true => Ok(()),
        false => Err(Reason::Underpaid {
            paid,
            required: required(count, normalized),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Preset;
    use crate::testing::table;

    #[test]
    fn a_fee_covers_the_normalized_fee_and_each_operation() {
        let short = |paid, required| Err(Reason::Underpaid { paid, required });
        table! { check;
            "the normalized fee": 1000, 1, 1000 => Ok(());
            "one less": 999, 1, 1000 => short(999, 1000);
            "it covers 1,000 operations": 1000, 1000, 1000 => Ok(());
            "and not 1,001": 1000, 1001, 1000 => short(1000, 1001);
            "a full batch": 4000, 10_000, 400 => Ok(());
            "a full batch, one less": 3999, 10_000, 400 => short(3999, 4000);
            "in floats 1001 × 0.001 exceeds 1.001": 1001, 1000, 1001 => short(1001, 1002);
        }
    }

    #[test]
    fn a_blocks_fees_are_its_coinbase_less_the_subsidy() {
        table! { |height, coinbase| block_fees(Height(height), coinbase);
            "before the first halving": 209_999, 5_000_000_007 => 7;
            "at the first halving": 210_000, 2_500_000_007 => 7;
            "a subsidy not claimed in full": 0, 4_999_999_999 => -1;
        }
    }

    /// The normalized fee after `blocks` (fees, transactions), with a window of two blocks.
    fn after(blocks: &[(i64, u32)]) -> f64 {
        let mut network = Preset::Mainnet.network();
        network.fee_window = 2;
        let (mut window, mut height) = (FeeWindow::default(), network.genesis_height);
        for &(fees, transactions) in blocks {
            let normalized = window.normalized_fee(&network, height);
            window.push(
                &network,
                BlockFees {
                    fees,
                    transactions,
                    normalized,
                },
            );
            height = height.plus(1);
        }
        window.normalized_fee(&network, height)
    }

    #[test]
    fn the_normalized_fee_is_the_windows_mean_within_a_clamp() {
        let (up, down) = (1.0 + 0.00001, 1.0 - 0.00001);
        table! { after;
            "at genesis": &[] => 1000.0;
            "last block of the first window": &[(9000, 1)] => 1000.0;
            "a high mean": &[(9000, 1); 2] => 1000.0 * up;
            "a low mean": &[(1, 1); 2] => 1000.0 * down;
            "negative fees": &[(-9000, 1); 2] => 1000.0 * down;
            "carried unrounded": &[(9000, 1); 3] => 1000.0 * up * up;
            "the mean of totals": &[(0, 1), (1_000_005, 999)] => 1000.005;
            "the oldest block drops out": &[(9_000_000, 7), (0, 1), (1_000_005, 999)] => 1000.005;
        }
    }
}
