//! Follows each batch in flight until it is deep enough, and books what it paid. `unconfirmed.rs`
//! sees to an anchor that waits for a block.

use sidelight_base::{now, spawn_cpu};
use sidelight_index::{Anchor, AnchorFilter, Tip, View};
use sidelight_ledger::{Evidence, Stored};
use sidelight_protocol::{AnchorNumber, Outcome, Reason};

use crate::cut::BatchFiles;
use crate::queue::Change;
use crate::review::{FINAL_DEPTH, is_final};
use crate::rows::{InFlightBatch, Payment};
use crate::writer::Cache;
use crate::{Error, Writer};

/// A fork may confirm an anchor below the height at which it was signed. So many blocks are
/// searched for that.
const FORK_MARGIN: u32 = 144;

/// Whether another batch may be cut.
pub(crate) enum Flight {
    /// An anchor waits for a block, or to be indexed.
    Busy,
    /// It may. It must then take the place of this abandoned one, which could still be mined.
    Free(Option<InFlightBatch>),
}

impl InFlightBatch {
    /// Its anchor, if the index holds one. A miner can change a txid, so the anchor is known by the
    /// input that it spends.
    pub fn confirmed(&self, writer: &Writer, view: &View<'_>) -> Result<Option<Anchor>, Error> {
        for version in &self.versions {
            if let Some(number) = view.number_of(version.transaction.txid)? {
                return Ok(Some(view.existing_anchor(number)?));
            }
        }
        let (Some(first), Some(input)) = (self.versions.first(), self.inputs.first()) else {
            return Ok(None);
        };
        let filter = AnchorFilter {
            writer: Some(writer.key.writer()),
            outcome: None,
        };
        let from = AnchorNumber::new(first.signed_at.minus(FORK_MARGIN), 0);
        for anchor in view.anchors(filter, from) {
            let anchor = anchor?;
            if anchor.text == self.anchor
                && Evidence::from_bytes(&view.evidence(anchor.number())?)
                    .is_some_and(|evidence| evidence.inclusion.spends(input))
            {
                return Ok(Some(anchor));
            }
        }
        Ok(None)
    }
}

impl Writer {
    /// Does what each batch needs next.
    pub(crate) async fn check_batches_in_flight(
        &self,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<Flight, Error> {
        let numbers: Vec<u64> = self.queue().batches.keys().copied().collect();
        let mut to_replace = None;
        for number in numbers {
            // It may have gone with a rival.
            let Some(batch) = self.queue().batches.get(&number).cloned() else {
                continue;
            };
            let anchor = batch.confirmed(self, &self.index.view())?;
            match anchor {
                Some(anchor) => {
                    let is_read = self.check_confirmed(number, batch, anchor, tip, cache);
                    if !is_read.await? {
                        return Ok(Flight::Busy);
                    }
                }
                None if batch.is_abandoned() => {
                    if self.check_abandoned(number, &batch, tip, cache).await? {
                        to_replace.get_or_insert(batch);
                    }
                }
                None => {
                    self.check_unconfirmed(number, batch, tip, cache).await?;
                    return Ok(Flight::Busy);
                }
            }
        }
        Ok(Flight::Free(to_replace))
    }

    /// Returns false while the index is still to read its files.
    async fn check_confirmed(
        &self,
        number: u64,
        batch: InFlightBatch,
        anchor: Anchor,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<bool, Error> {
        cache.conflicted_at.remove(&number);
        match &anchor.verdict.reason {
            Some(Reason::Unread) if batch.is_abandoned() => return Ok(false),
            Some(_) if batch.is_abandoned() => {}
            Some(_) if anchor.verdict.outcome() == Outcome::Pending => {
                self.publish_once(number, &batch, cache).await?;
                return Ok(false);
            }
            Some(reason) => {
                let txid = anchor.txid;
                let cause = format!("transaction {txid} confirmed but does not count ({reason})");
                self.abandon(number, batch, &cause, cache)?;
                return Ok(true);
            }
            // A fork takes the anchor out of the index, and the files are then handed to it again.
            None => _ = cache.published.remove(&number),
        }
        if is_final(anchor.number(), tip.height) {
            self.finish(&batch, anchor.fee, cache)?;
        }
        Ok(true)
    }

    /// Returns whether the next batch must take its place, because it could still be mined.
    async fn check_abandoned(
        &self,
        number: u64,
        batch: &InFlightBatch,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<bool, Error> {
        for rival in self.rivals_of(batch) {
            if !rival.is_abandoned() || rival.confirmed(self, &self.index.view())?.is_some() {
                return Ok(false);
            }
        }
        if !self.is_conflicted(batch, tip).await? {
            cache.conflicted_at.remove(&number);
            return Ok(!self.is_coin_taken(batch).await?);
        }
        // A miner can also change a transaction so that it is no anchor. Its change gives it away.
        self.follow_coins(tip, cache).await?;
        let mined = batch.versions.iter().find(|version| {
            let change = version.transaction.change;
            let mut coins = cache.wallet.outputs().map(|output| output.coin);
            coins.any(|coin| (coin.value, coin.vout) == (change.value, change.vout))
        });
        let since = *cache.conflicted_at.entry(number).or_insert(tip.height);
        if let Some(version) = mined {
            self.finish(batch, version.fee, cache)?;
        } else if since.plus(FINAL_DEPTH - 1) <= tip.height {
            self.finish(batch, 0, cache)?;
        }
        Ok(false)
    }

    pub(crate) fn rivals_of(&self, batch: &InFlightBatch) -> Vec<InFlightBatch> {
        let queue = self.queue();
        let rivals = queue.batches.values();
        (rivals.filter(|other| other.is_rival_of(batch)).cloned()).collect()
    }

    /// Gives a batch up. Its entries wait again.
    pub(crate) fn abandon(
        &self,
        number: u64,
        mut batch: InFlightBatch,
        cause: &str,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        tracing::warn!("{cause}; those of its operations that need it are anchored anew");
        batch.entries.clear();
        cache.reviewed_at = None;
        self.wake.notify_one();
        self.queue()
            .commit(vec![Change::Batch(number, Some(batch))])
    }

    /// Forgets a batch with its entries, and its rivals without theirs, and books its fee.
    fn finish(&self, batch: &InFlightBatch, fee: u64, cache: &mut Cache) -> Result<(), Error> {
        // What lets go of an operation must be on the disk before the queue forgets it.
        self.index.sync()?;
        self.inbox.remove_used(
            |multihash| self.index.view().is_file_block_used(multihash),
            || self.index.sync(),
        )?;
        let mut queue = self.queue();
        let mut changes = Vec::new();
        for (number, payment) in &queue.payments {
            if payment.is_expired() {
                changes.push(Change::Payment(*number, None));
            }
        }
        for (number, other) in &queue.batches {
            if other.is_rival_of(batch) {
                changes.push(Change::Batch(*number, None));
                cache.published.remove(number);
                cache.conflicted_at.remove(number);
            }
        }
        let payment = Payment {
            fee,
            paid_at: now(),
        };
        changes.push(Change::Payment(queue.next_number(), Some(payment)));
        changes.extend((batch.entries.iter()).map(|entry| Change::Entry(*entry, None)));
        cache.reviewed_at = None;
        queue.commit(changes)
    }

    /// Publishes a batch's files unless this process has done so. The daemon may have been replaced
    /// while this node was stopped.
    pub(crate) async fn publish_once(
        &self,
        number: u64,
        batch: &InFlightBatch,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        if cache.published.contains(&number) {
            return Ok(());
        }
        let requests = self.queue().requests(&batch.entries);
        let lock_id = batch.lock_id.clone();
        let files = spawn_cpu(move || BatchFiles::write(&requests, lock_id.as_deref())).await;
        // Another release may compress differently. The daemon then still has the files that were
        // pinned.
        if let Some(files) = files
            && files.anchor == batch.anchor
        {
            self.publish(&files).await?;
        }
        cache.published.insert(number);
        Ok(())
    }
}
