//! Chooses the coins that pay for a transaction, and keeps anchors within the daily budget.

use std::collections::BTreeSet;

use sidelight_base::now;
use sidelight_index::Tip;
use sidelight_ledger::{BitcoinCore, Coin, Key, Purpose};
use sidelight_protocol::fee;

use crate::fees::{FEE_HORIZON_BLOCKS, Price};
use crate::queue::{InFlightBatch, Payment};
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

/// Adds the largest of `coins` to `inputs` until they pay for the transaction. Any that turn out to
/// be spent are dropped from `coins`.
pub(crate) async fn select_coins(
    ledger: &BitcoinCore,
    key: &Key,
    purpose: Purpose<'_>,
    price: Price,
    mut inputs: Vec<Coin>,
    coins: &mut BTreeSet<Coin>,
) -> Result<Funding, Error> {
    let mut candidates: Vec<Coin> = coins
        .iter()
        .filter(|coin| !inputs.contains(coin))
        .copied()
        .collect();
    let amount = match purpose {
        Purpose::Lock { amount, .. } => amount,
        Purpose::Anchor(_) | Purpose::Unlock { .. } => 0,
    };
    let input_size = key.max_size(purpose, 1) - key.max_size(purpose, 0);
    let input_cost = (price.target_rate * input_size as f64) as u64;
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
            Some(coin) if coin.value > input_cost && inputs.len() < MAX_INPUTS => coin,
            _ => {
                // The fee so far covers a first input, but not a further one.
                let extra_fee = if inputs.is_empty() { 0 } else { input_cost + 1 };
                return Err(Error::NoFunds {
                    lacks: needed - available + extra_fee,
                    address: key.address(),
                });
            }
        };
        match ledger.unspent(coin.txid, coin.vout, true).await? {
            Some(unspent) if unspent.is_spendable => inputs.push(coin),
            Some(_) => {}
            None => {
                coins.remove(&coin);
            }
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
    /// after.
    pub(crate) fn spent_today(&self) -> u64 {
        let queue = self.queue();
        let in_flight: u64 = queue.batches.values().map(InFlightBatch::fee).sum();
        let paid: u64 = queue
            .payments
            .values()
            .filter(|payment| !payment.is_expired())
            .map(|payment| payment.fee)
            .sum();
        in_flight + paid
    }

    /// Funds an anchor within the daily budget. One that is `replacing` a batch's anchor keeps its
    /// inputs, and only the rise in its fee is new to the budget.
    pub(crate) async fn fund(
        &self,
        purpose: Purpose<'_>,
        price: Price,
        replacing: Option<&InFlightBatch>,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<Funding, Error> {
        let inputs: &[Coin] = replacing.map_or(&[], |batch| &batch.inputs);
        let old_fee = replacing.map_or(0, InFlightBatch::fee);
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
        check_budget(price.fee_for(&self.key, purpose, inputs.len().max(1))?)?;

        let funding = loop {
            let coins = &mut cache.coins;
            match select_coins(
                &self.ledger,
                &self.key,
                purpose,
                price,
                inputs.to_vec(),
                coins,
            )
            .await
            {
                // The search is slow, and only a new block can change its answer.
                Err(Error::NoFunds { .. }) if cache.coins_searched_at != Some(tip.hash) => {
                    let found = self.ledger.find_coins(&self.key.script()).await?;
                    cache.coins = BTreeSet::from_iter(found);
                    cache.coins_searched_at = Some(tip.hash);
                }
                result => break result?,
            }
        };
        check_budget(funding.fee)?;
        Ok(funding)
    }
}
