//! What a transaction must pay, and what it may pay.

use sidelight_ledger::{BitcoinCore, Key, Purpose};

use crate::Error;

/// An anchor's fee, and a lock's amount, still suffice if the normalized fee rises all that it can
/// for this many blocks.
pub(crate) const FEE_HORIZON_BLOCKS: i32 = 12;

/// The operator's settings for what a transaction pays.
#[derive(Clone, Copy, Debug)]
pub struct Fees {
    /// Satoshis for each virtual byte. Without it, the node's estimate.
    pub rate: Option<f64>,
    /// Satoshis for one transaction.
    pub max_fee: u64,
}

/// What a fee depends on besides the transaction's size. Rates are in satoshis for each virtual
/// byte, and fees in satoshis.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Price {
    /// The rate to pay, if `max_fee` allows.
    pub target_rate: f64,
    /// The least that the mempool takes.
    pub min_rate: f64,
    /// The fee to pay whatever the size, if `max_fee` allows.
    pub target_fee: u64,
    /// Below this the transaction would not count, or not replace an earlier one.
    pub min_fee: u64,
    pub max_fee: u64,
    /// Neither the settings nor the node gave a rate.
    pub is_guess: bool,
}

impl Price {
    /// The going price of a transaction that need only be mined.
    pub async fn from_node(ledger: &BitcoinCore, fees: Fees) -> Result<Price, Error> {
        let rates = ledger.fee_rates().await?;
        let rate = fees.rate.or(rates.estimate);
        Ok(Price {
            target_rate: rate.unwrap_or(1.0).max(rates.minimum),
            min_rate: rates.minimum,
            target_fee: 0,
            min_fee: 0,
            max_fee: fees.max_fee,
            is_guess: rate.is_none(),
        })
    }

    /// Makes it the price of a replacement of this size, which pays for its own relay on top of the
    /// `fees` that it evicts.
    pub fn outbid(&mut self, fees: u64, size: u64) {
        let relay_fee = fee_at_rate(self.min_rate.max(1.0), size);
        self.min_fee = self.min_fee.max(fees + relay_fee);
    }

    /// Pays the target, or else as much as `max_fee` allows if that can still be relayed and count.
    pub fn fee_for(&self, key: &Key, purpose: Purpose<'_>, inputs: usize) -> Result<u64, Error> {
        let size = key.max_size(purpose, inputs);
        let needed = fee_at_rate(self.min_rate, size).max(self.min_fee);
        if needed > self.max_fee {
            return Err(Error::OverMaxFee {
                needed,
                limit: self.max_fee,
            });
        }
        let target = fee_at_rate(self.target_rate, size).max(self.target_fee);
        Ok(target.clamp(needed, self.max_fee))
    }
}

fn fee_at_rate(rate: f64, size: u64) -> u64 {
    (rate * size as f64).ceil() as u64
}
