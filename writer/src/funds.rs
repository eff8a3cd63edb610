//! What a transaction must pay, what it may pay, and the coins that it pays with.

use std::collections::BTreeSet;

use sidelight_base::now;
use sidelight_index::Tip;
use sidelight_ledger::{BitcoinCore, Coin, Key, Purpose};
use sidelight_protocol::fee;

use crate::writer::Memory;
use crate::{Error, Writer};

/// Change below this could be refused as dust.
pub(crate) const MIN_CHANGE: u64 = 5460;
/// The fee passes proof of fee even if the normalized fee rises all that it can for this many
/// blocks.
const HORIZON: i32 = 12;
const MAX_INPUTS: usize = 100;
pub(crate) const DAY: u64 = 86_400_000;

#[derive(Clone, Copy, Debug)]
pub struct Fees {
    /// Satoshis for each virtual byte. Without it, the node's estimate.
    pub rate: Option<f64>,
    /// Satoshis for one transaction.
    pub max_fee: u64,
}

/// What a fee depends on besides the transaction's size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Price {
    rate: f64,
    pub least_rate: f64,
    /// What the fee must be at the least, and what it should be.
    pub floor: u64,
    pub wish: u64,
    max_fee: u64,
}

impl Price {
    pub async fn ask(ledger: &BitcoinCore, fees: Fees) -> Result<Price, Error> {
        let (estimate, least_rate) = ledger.fee_rates().await?;
        let rate = fees.rate.or(estimate).unwrap_or(1.0).max(least_rate);
        Ok(Price {
            rate,
            least_rate,
            floor: 0,
            wish: 0,
            max_fee: fees.max_fee,
        })
    }

    /// Pays what it should, or else as much as `max_fee` allows if that can still be relayed and
    /// count.
    fn fee(&self, size: u64) -> Result<u64, Error> {
        let at = |rate: f64| (rate * size as f64).ceil() as u64;
        match at(self.least_rate).max(self.floor) {
            needed if needed > self.max_fee => Err(Error::OverMaxFee {
                needed,
                limit: self.max_fee,
            }),
            needed => Ok(at(self.rate).max(self.wish).clamp(needed, self.max_fee)),
        }
    }

    pub fn fee_for(&self, key: &Key, purpose: Purpose<'_>, inputs: usize) -> Result<u64, Error> {
        self.fee(key.size(purpose, inputs))
    }
}

/// Adds the largest of `coins` to `inputs` until they pay for the transaction. Returns them and the
/// fee.
pub(crate) async fn select(
    ledger: &BitcoinCore,
    key: &Key,
    (purpose, price): (Purpose<'_>, Price),
    mut inputs: Vec<Coin>,
    coins: &mut BTreeSet<Coin>,
) -> Result<(Vec<Coin>, u64), Error> {
    let mut candidates: Vec<Coin> = coins
        .iter()
        .filter(|coin| !inputs.contains(coin))
        .copied()
        .collect();
    loop {
        let fee = price.fee_for(key, purpose, inputs.len().max(1))?;
        let amount = if let Purpose::Lock { amount, .. } = purpose {
            amount
        } else {
            0
        };
        let lacks = amount
            .saturating_add(fee + MIN_CHANGE)
            .saturating_sub(inputs.iter().map(|coin| coin.value).sum());
        if lacks == 0 {
            return Ok((inputs, fee));
        }
        // Anyone can send dust to the key, and it must not raise the fee by more than it brings.
        let cost = (price.rate * (key.size(purpose, 1) - key.size(purpose, 0)) as f64) as u64;
        let Some(coin) = candidates
            .pop()
            .filter(|coin| coin.value > cost && inputs.len() < MAX_INPUTS)
        else {
            let lacks = lacks + if inputs.is_empty() { 0 } else { cost + 1 };
            return Err(Error::NoFunds {
                lacks,
                address: key.address(),
            });
        };
        match ledger.unspent(coin.txid, coin.vout, true).await? {
            Some(unspent) if unspent.spendable => inputs.push(coin),
            Some(_) => {}
            None => _ = coins.remove(&coin),
        }
    }
}

impl Writer {
    /// The price of an anchor for `count` operations in the next block, and in one a few blocks
    /// later.
    pub(crate) async fn price(&self, tip: Tip, count: u32) -> Result<Price, Error> {
        let normalized = self.index.view().existing_block(tip.height)?.normalized_fee;
        let rise = 1.0 + self.index.network().fee_max_change;
        let [floor, wish] = [1, HORIZON]
            .map(|blocks| fee::required(count, (normalized * rise.powi(blocks)) as u64));
        Ok(Price {
            floor,
            wish,
            ..Price::ask(&self.ledger, self.settings.fees).await?
        })
    }

    /// Every flight counts at its highest fee until it ends, and for a day after.
    pub(crate) fn spent_today(&self) -> u64 {
        let queue = self.queue();
        let flying = queue
            .flights
            .values()
            .filter_map(|flight| flight.versions.last())
            .map(|version| version.fee);
        flying
            .chain(
                queue
                    .payments
                    .values()
                    .filter(|payment| payment.at + DAY > now())
                    .map(|payment| payment.fee),
            )
            .sum()
    }

    /// Inputs and a fee for an anchor that has `inputs` so far, and of whose fee `paid` is already
    /// in the budget.
    pub(crate) async fn fund(
        &self,
        (purpose, price): (Purpose<'_>, Price),
        (inputs, paid): (&[Coin], u64),
        tip: Tip,
        memory: &mut Memory,
    ) -> Result<(Vec<Coin>, u64), Error> {
        let left = self
            .settings
            .daily_budget
            .saturating_sub(self.spent_today());
        let needed = price.fee_for(&self.key, purpose, inputs.len().max(1))?;
        let over_budget = |needed: u64| Error::OverBudget {
            needed: needed.saturating_sub(paid),
            left,
        };
        if needed > paid + left {
            return Err(over_budget(needed));
        }
        let mut selected = select(
            &self.ledger,
            &self.key,
            (purpose, price),
            inputs.to_vec(),
            &mut memory.coins,
        )
        .await;
        // The search is slow, and only a new block can change its answer.
        if matches!(selected, Err(Error::NoFunds { .. })) && memory.searched_at != Some(tip.hash) {
            memory.coins = self
                .ledger
                .find_coins(&self.key.script())
                .await?
                .into_iter()
                .collect();
            memory.searched_at = Some(tip.hash);
            selected = select(
                &self.ledger,
                &self.key,
                (purpose, price),
                inputs.to_vec(),
                &mut memory.coins,
            )
            .await;
        }
        selected.and_then(|(inputs, fee)| {
            if fee > paid + left {
                Err(over_budget(fee))
            } else {
                Ok((inputs, fee))
            }
        })
    }
}
