//! The writer's value-time lock: what it buys, and until when.

use std::collections::HashSet;

use sidelight_index::{Tip, View};
use sidelight_ledger::{Key, script_hash};
use sidelight_protocol::{
    FREE_OPERATIONS, Lock, LockId, Network, lock_script_spellings, operations_bought,
};

use crate::fees::FEE_HORIZON_BLOCKS;
use crate::rows::InFlightBatch;
use crate::writer::CachedLock;
use crate::{Error, Writer};

/// A lock is not relied on in its last blocks, since the anchor may confirm only after them.
const LOCK_MARGIN: u32 = 6;
/// Each operation in a batch needs this many normalized fees locked.
const FEES_LOCKED_PER_OPERATION: u64 = 60;

impl Writer {
    /// The lock that `lock_id` names, if it covers the next block.
    pub(crate) fn own_lock(&self) -> Result<Option<(Lock, Tip)>, Error> {
        let view = self.index.view();
        let (Some(tip), Some(id)) = (view.totals()?.tip, &self.settings.lock_id) else {
            return Ok(None);
        };
        let duration = self.index.network().lock_duration;
        let mut cached = sidelight_base::lock(&self.cached_lock);
        if cached.tip != tip.hash && is_own_lock(&self.key, id, duration) {
            *cached = CachedLock {
                tip: tip.hash,
                lock: find_lock(&view, id, tip)?,
            };
        }
        Ok(cached.lock.clone().map(|lock| (lock, tip)))
    }

    /// How many of the coming blocks a lock covers.
    pub(crate) fn blocks_left(&self, lock: &Lock, tip: Tip) -> u32 {
        lock.expires(self.index.network()).minus(tip.height.0 + 1).0
    }

    fn lock_margin(&self) -> u32 {
        LOCK_MARGIN.min(self.index.network().lock_duration / 4)
    }

    /// The same lock, while it has blocks to spare.
    pub(crate) fn lock_in_force(&self) -> Result<Option<Lock>, Error> {
        let has_spare =
            |(lock, tip): &(Lock, Tip)| self.blocks_left(lock, *tip) > self.lock_margin();
        Ok(self.own_lock()?.filter(has_spare).map(|(lock, _)| lock))
    }

    /// Whether the batch would count in the next block, and in one more, so that there is time to
    /// replace it.
    pub(crate) fn is_covered_by_its_lock(
        &self,
        batch: &InFlightBatch,
        tip: Tip,
    ) -> Result<bool, Error> {
        let Some(id) = batch.lock_id.as_deref().and_then(LockId::parse) else {
            return Ok(true);
        };
        let lock = find_lock(&self.index.view(), &id, tip)?;
        Ok(lock.is_some_and(|lock| {
            self.blocks_left(&lock, tip) > self.lock_margin().min(1)
                && lock.operations() >= batch.entries.len() as u64
        }))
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
pub(crate) fn is_own_lock(key: &Key, id: &LockId, duration: u32) -> bool {
    lock_script_spellings(key.writer(), duration).contains(&id.script)
}

/// Looks for the lock in the blocks that are recent enough for it to cover the next one.
fn find_lock(view: &View<'_>, id: &LockId, tip: Tip) -> Result<Option<Lock>, Error> {
    let earliest = tip.height.plus(2).minus(view.network().lock_duration);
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
