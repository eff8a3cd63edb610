//! The writer's value-time lock: what it buys now, and making and releasing one.

use std::collections::{BTreeSet, HashSet};

use sidelight_index::{Tip, View};
use sidelight_ledger::{BitcoinCore, Coin, Key, Purpose, script_hash};
use sidelight_protocol::{
    FREE_OPERATIONS, LedgerHash, Lock, LockId, Network, lock_script, lock_script_spellings,
    operations_bought,
};

use crate::fees::{FEE_HORIZON_BLOCKS, Price};
use crate::funds::{Funding, MIN_CHANGE, select_coins};
use crate::writer::CachedLock;
use crate::{Error, Fees, Writer};

/// A lock is not relied on in its last blocks, since the anchor may confirm only after them.
const LOCK_MARGIN: u32 = 6;
/// Each operation in a batch needs this many normalized fees locked.
const FEES_LOCKED_PER_OPERATION: u64 = 60;

impl Writer {
    /// The lock that `lock_id` names, while it is in force with blocks to spare.
    pub(crate) fn lock_in_force(&self) -> Result<Option<Lock>, Error> {
        let view = self.index.view();
        let Some(tip) = view.totals()?.tip else {
            return Ok(None);
        };
        let Some(id) = &self.settings.lock_id else {
            return Ok(None);
        };
        let duration = self.index.network().lock_duration;
        let mut cached = sidelight_base::lock(&self.cached_lock);
        if cached.tip != tip.hash && is_own_lock(&self.key, id, duration) {
            *cached = CachedLock {
                tip: tip.hash,
                lock: find_lock(&view, id, duration, tip)?,
            };
        }
        Ok(cached.lock.clone())
    }

    /// The most operations that the next batch may hold, and the lock that buys them.
    pub(crate) fn batch_limit(&self) -> Result<(u32, Option<Lock>), Error> {
        let lock = self.lock_in_force()?;
        let bought = lock
            .as_ref()
            .map_or(FREE_OPERATIONS.into(), Lock::operations);
        Ok((bought.min(self.settings.batch_size.into()) as u32, lock))
    }
}

/// Whether the lock's script is one that holds this key's coins for `duration` blocks.
fn is_own_lock(key: &Key, id: &LockId, duration: u32) -> bool {
    lock_script_spellings(key.writer(), duration).contains(&id.script)
}

/// Looks for the lock in the blocks that are recent enough for it to outlast the margin.
fn find_lock(view: &View<'_>, id: &LockId, duration: u32, tip: Tip) -> Result<Option<Lock>, Error> {
    let margin = LOCK_MARGIN.min(duration / 4);
    let earliest = tip.height.plus(2 + margin).minus(duration);
    let script_hashes = HashSet::from([script_hash(&id.script)]);
    for (height, candidate) in view.locks_paying(&script_hashes, earliest..=tip.height)? {
        if candidate.txid == id.txid {
            return Ok(Some(Lock {
                id: id.clone(),
                height,
                amount: candidate.amount,
                normalized_fee: view.existing_block(height)?.normalized_fee as u64,
            }));
        }
    }
    Ok(None)
}

/// An amount that buys `operations` even if the normalized fee rises for the next twelve blocks.
pub fn lock_amount_for(operations: u32, normalized_fee: f64, network: &Network) -> u64 {
    let max_rise = (1.0 + network.fee_max_change).powi(FEE_HORIZON_BLOCKS);
    let risen_fee = (normalized_fee * max_rise).ceil() as u64;
    let amount = u64::from(operations) * risen_fee * FEES_LOCKED_PER_OPERATION;
    // The rule divides in floating point, which may leave the exact amount just short.
    if operations_bought(amount, risen_fee) < operations.into() {
        amount + 1
    } else {
        amount
    }
}

/// Locks `amount` for the network's duration. `announce` is given the id before anything is sent.
pub async fn lock(
    ledger: &BitcoinCore,
    key: &Key,
    network: &Network,
    fees: Fees,
    amount: u64,
    announce: impl FnOnce(&LockId) -> std::io::Result<()>,
) -> Result<LockId, Error> {
    if !(17..=0xffff).contains(&network.lock_duration) {
        return Err(Error::Lock(
            "a lock that ION reads and Bitcoin can release needs a lock_duration from 17 to 65,535"
                .into(),
        ));
    }
    let script = lock_script(key.writer(), network.lock_duration);
    let purpose = Purpose::Lock {
        script: &script,
        amount,
    };
    let price = Price::from_node(ledger, fees).await?;
    let mut coins = BTreeSet::from_iter(ledger.find_coins(&key.script()).await?);
    let Funding { inputs, fee } =
        select_coins(ledger, key, purpose, price, Vec::new(), &mut coins).await?;
    let signed = key
        .sign(purpose, &inputs, fee)
        .ok_or_else(|| Error::Lock("the coins do not cover the lock".into()))?;
    let id = LockId {
        txid: signed.txid,
        script,
    };
    announce(&id)?;
    ledger.broadcast(&signed.bytes).await?;
    Ok(id)
}

/// Sends an expired lock's coins back to the key. Returns the transaction and the amount that comes
/// back.
pub async fn unlock(
    ledger: &BitcoinCore,
    key: &Key,
    network: &Network,
    fees: Fees,
    id: &LockId,
) -> Result<(LedgerHash, u64), Error> {
    let txid = id.txid;
    let duration = network.lock_duration;
    if !is_own_lock(key, id, duration) {
        return Err(Error::Lock(format!(
            "lock {txid} is not this key's, or not for {duration} blocks"
        )));
    }
    let locked = ledger
        .unspent(txid, 0, true)
        .await?
        .ok_or_else(|| Error::Lock(format!("lock {txid} is unknown, or released already")))?;
    if locked.confirmations < duration {
        return Err(Error::Lock(format!(
            "lock {txid} holds for {} more blocks",
            duration - locked.confirmations
        )));
    }
    let purpose = Purpose::Unlock {
        script: &id.script,
        duration,
    };
    let fee = Price::from_node(ledger, fees)
        .await?
        .fee_for(key, purpose, 1)?;
    let coin = Coin {
        value: locked.value,
        txid,
        vout: 0,
    };
    let signed = match key.sign(purpose, &[coin], fee) {
        Some(signed) if signed.change.value >= MIN_CHANGE => signed,
        _ => {
            let message = format!("lock {txid} holds too little to pay for its release");
            return Err(Error::Lock(message));
        }
    };
    ledger.broadcast(&signed.bytes).await?;
    Ok((signed.txid, signed.change.value))
}
