//! Chooses the coins that pay for a transaction, and keeps anchors within the daily budget.

use std::collections::HashMap;

use sidelight_base::now;
use sidelight_index::Tip;
use sidelight_ledger::{BitcoinCore, Coin, Key, Purpose};
use sidelight_protocol::fee;

use crate::fees::{FEE_HORIZON_BLOCKS, Price};
use crate::rows::{InFlightBatch, Payment};
use crate::writer::Cache;
use crate::{Error, Writer};

/// Change below this could be refused as dust.
pub(crate) const MIN_CHANGE: u64 = 5460;
const MAX_INPUTS: usize = 100;
const DAY_MILLIS: u64 = 86_400_000;

/// Inputs that cover a transaction's outputs, its fee and the least change.
pub(crate) struct Funding {
    pub inputs: Vec<Coin>,
    pub fee: u64,
}

impl Payment {
    /// Whether it is too old to count against the daily budget.
    pub fn is_expired(&self) -> bool {
        self.paid_at + DAY_MILLIS <= now()
    }
}

/// What one more input adds to a transaction's fee.
pub(crate) fn input_cost(key: &Key, purpose: Purpose<'_>, price: Price) -> u64 {
    let input_size = key.max_size(purpose, 1) - key.max_size(purpose, 0);
    (price.target_rate * input_size as f64) as u64
}

/// Whether the node has the coin confirmed, mature, and not spent by a waiting transaction.
pub(crate) async fn is_free(ledger: &BitcoinCore, coin: Coin) -> Result<bool, Error> {
    let unspent = ledger.unspent(coin.txid, coin.vout, true).await?;
    Ok(unspent.is_some_and(|unspent| unspent.is_spendable()))
}

/// Adds the last of `candidates` to `inputs` until they pay for the transaction.
pub(crate) async fn select_coins(
    ledger: &BitcoinCore,
    key: &Key,
    purpose: Purpose<'_>,
    price: Price,
    mut inputs: Vec<Coin>,
    mut candidates: Vec<Coin>,
) -> Result<Funding, Error> {
    candidates.retain(|coin| !inputs.contains(coin));
    let amount = match purpose {
        Purpose::Lock { amount, .. } | Purpose::Pay { amount, .. } => amount,
        Purpose::Anchor(_) | Purpose::Unlock { .. } | Purpose::Sweep { .. } => 0,
    };
    let input_cost = input_cost(key, purpose, price);
    let mut busy = 0;
    loop {
        let fee = price.fee_for(key, purpose, inputs.len().max(1))?;
        let needed = amount.saturating_add(fee + MIN_CHANGE);
        let available: u64 = inputs.iter().map(|coin| coin.value).sum();
        if available >= needed {
            return Ok(Funding { inputs, fee });
        }
        let coin = match candidates.pop() {
            // Anyone can send dust to the key, and it must not raise the fee by more than it
            // brings.
            Some(coin) if coin.value > input_cost => coin,
            _ => {
                // The fee so far covers a first input, but not a further one.
                let extra_fee = if inputs.is_empty() { 0 } else { input_cost + 1 };
                let (lacks, address) = (needed - available + extra_fee, key.address());
                return Err(match busy >= lacks {
                    true => Error::CoinsBusy { lacks, address },
                    false => Error::NoFunds { lacks, address },
                });
            }
        };
        if inputs.len() >= MAX_INPUTS {
            return Err(Error::TooManyCoins(MAX_INPUTS));
        }
        if is_free(ledger, coin).await? {
            inputs.push(coin);
        } else {
            busy += coin.value;
        }
    }
}

impl Writer {
    /// The price of an anchor for `count` operations. It must pass proof of fee in the next block,
    /// and should in one a few blocks later.
    pub(crate) async fn anchor_price(&self, tip: Tip, count: u32) -> Result<Price, Error> {
        let normalized = self.index.view().existing_block(tip.height)?.normalized_fee;
        let max_rise = 1.0 + self.index.network().fee_max_change;
        let required_after =
            |blocks| fee::required(count, (normalized * max_rise.powi(blocks)) as u64);
        Ok(Price {
            min_fee: required_after(1),
            target_fee: required_after(FEE_HORIZON_BLOCKS),
            ..Price::from_node(&self.ledger, self.settings.fees).await?
        })
    }

    /// A batch counts at its highest fee while it is in flight, and at what it paid for a day
    /// after. Of rivals, only the dearest counts.
    pub(crate) fn spent_today(&self) -> u64 {
        let queue = self.queue();
        let mut highest = HashMap::new();
        for batch in queue.batches.values() {
            let fee = highest.entry(batch.inputs.first()).or_insert(0);
            *fee = batch.fee().max(*fee);
        }
        let in_flight: u64 = highest.values().sum();
        let paid: u64 = queue
            .payments
            .values()
            .filter(|payment| !payment.is_expired())
            .map(|payment| payment.fee)
            .sum();
        in_flight + paid
    }

    /// Funds an anchor within the daily budget. One that is `replacing` a batch's anchor keeps the
    /// inputs that all its versions share, and only the rise in its fee is new to the budget.
    pub(crate) async fn fund(
        &self,
        purpose: Purpose<'_>,
        price: Price,
        replacing: Option<&InFlightBatch>,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<Funding, Error> {
        let mut inputs = Vec::new();
        let mut old_fee = 0;
        if let Some(batch) = replacing {
            inputs = batch.shared_inputs().to_vec();
            // The mempool has these as spent, by the very transaction that is replaced.
            for coin in &batch.inputs[inputs.len()..] {
                let unspent = self.ledger.unspent(coin.txid, coin.vout, false).await?;
                inputs.extend(unspent.map(|_| coin));
            }
            let rivals = self.rivals_of(batch);
            old_fee = rivals.iter().map(InFlightBatch::fee).max().unwrap_or(0);
        }
        let left = self
            .settings
            .daily_budget
            .saturating_sub(self.spent_today());
        let check_budget = |fee: u64| {
            if fee > old_fee + left {
                let needed = fee.saturating_sub(old_fee);
                return Err(Error::OverBudget { needed, left });
            }
            Ok(())
        };
        // A smaller raise is better than none.
        let within_budget = Price {
            max_fee: price.max_fee.min(old_fee + left),
            ..price
        };
        let fits = within_budget
            .fee_for(&self.key, purpose, inputs.len() + 1)
            .is_ok();
        let price = if replacing.is_some() && fits {
            within_budget
        } else {
            price
        };
        check_budget(price.fee_for(&self.key, purpose, inputs.len().max(1))?)?;

        self.follow_coins(tip, cache).await?;
        let coins = cache.wallet.mature_coins();
        let funding = select_coins(&self.ledger, &self.key, purpose, price, inputs, coins).await?;
        check_budget(funding.fee)?;
        Ok(funding)
    }
}
