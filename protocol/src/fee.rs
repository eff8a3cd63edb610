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
