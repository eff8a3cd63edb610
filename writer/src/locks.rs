//! The writer's value-time lock: what it buys now, and making and releasing one.

use std::collections::HashSet;

use sidelight_ledger::{BitcoinCore, Coin, Key, Purpose, script_hash};
use sidelight_protocol::{
    FREE_OPERATIONS, LedgerHash, Lock, LockId, Network, lock_script, lock_script_spellings,
    operations_bought,
};

use crate::funds::{MIN_CHANGE, Price, select};
use crate::{Error, Fees, Writer};

/// A lock is not relied on in its last blocks, since the anchor may confirm only after them.
const LOCK_MARGIN: u32 = 6;

impl Writer {
    /// The lock that `lock_id` names, while it is in force with blocks to spare.
    pub(crate) fn lock_in_force(&self) -> Result<Option<Lock>, Error> {
        let (view, duration) = (self.index.view(), self.index.network().lock_duration);
        let (Some(id), Some(tip)) = (&self.settings.lock_id, view.totals()?.tip) else {
            return Ok(None);
        };
        let mut known = self
            .lock
            .lock()
            .unwrap_or_else(std::sync::PoisonError::into_inner);
        if known.0 != tip.hash
            && lock_script_spellings(self.key.writer(), duration).contains(&id.script)
        {
            let heights = tip
                .height
                .plus(2 + LOCK_MARGIN.min(duration / 4))
                .minus(duration)..=tip.height;
            let found = view.locks_paying(&HashSet::from([script_hash(&id.script)]), heights)?;
            let lock = found
                .into_iter()
                .find(|(_, candidate)| candidate.txid == id.txid)
                .map(|(height, candidate)| {
                    let normalized_fee = view.existing_block(height)?.normalized_fee as u64;
                    Ok::<_, Error>(Lock {
                        id: id.clone(),
                        height,
                        amount: candidate.amount,
                        normalized_fee,
                    })
                });
            *known = (tip.hash, lock.transpose()?);
        }
        Ok(known.1.clone())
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

/// An amount that buys `operations` even if the normalized fee rises for the next twelve blocks.
pub fn amount_for(operations: u32, normalized_fee: f64, network: &Network) -> u64 {
    let risen = (normalized_fee * (1.0 + network.fee_max_change).powi(12)).ceil() as u64;
    let estimate = u64::from(operations) * risen * 60;
    estimate + u64::from(operations_bought(estimate, risen) < operations.into())
}

/// Locks `amount` for the network's duration. `announce` is given the id before anything is sent.
pub async fn lock(
    ledger: &BitcoinCore,
    key: &Key,
    (network, fees): (&Network, Fees),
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
    let (purpose, price) = (
        Purpose::Lock {
            script: &script,
            amount,
        },
        Price::ask(ledger, fees).await?,
    );
    let mut coins = ledger
        .find_coins(&key.script())
        .await?
        .into_iter()
        .collect();
    let (inputs, fee) = select(ledger, key, (purpose, price), Vec::new(), &mut coins).await?;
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
    (network, fees): (&Network, Fees),
    id: &LockId,
) -> Result<(LedgerHash, u64), Error> {
    let (txid, duration) = (id.txid, network.lock_duration);
    if !lock_script_spellings(key.writer(), duration).contains(&id.script) {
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
    let fee = Price::ask(ledger, fees).await?.fee_for(key, purpose, 1)?;
    let signed = key
        .sign(
            purpose,
            &[Coin {
                value: locked.value,
                txid,
                vout: 0,
            }],
            fee,
        )
        .filter(|signed| signed.change.value >= MIN_CHANGE);
    let signed = signed.ok_or_else(|| {
        Error::Lock(format!(
            "lock {txid} holds too little to pay for its release"
        ))
    })?;
    ledger.broadcast(&signed.bytes).await?;
    Ok((signed.txid, signed.change.value))
}
