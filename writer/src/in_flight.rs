//! Follows each batch in flight: sends its anchor, sends it again, raises its fee, and lets go of
//! it only when it is deep enough.

use sidelight_base::{now, spawn_cpu};
use sidelight_index::{Anchor, Tip, View};
use sidelight_ledger::Purpose;
use sidelight_protocol::{Outcome, fee};

use crate::cut::BatchFiles;
use crate::fees::fee_at_rate;
use crate::funds::Funding;
use crate::queue::{AnchorVersion, Change, InFlightBatch, Payment};
use crate::writer::{Cache, MempoolCheck};
use crate::{Error, Writer};

/// The confirmations at which a batch leaves the queue.
const FINAL_DEPTH: u32 = 6;
/// A transaction that this many blocks have passed over is stuck.
const STUCK_BLOCKS: u32 = 3;
/// How often a waiting transaction is looked for in the mempool.
const MEMPOOL_CHECK_MILLIS: u64 = 2000;

impl InFlightBatch {
    /// The version that the index holds, and its anchor.
    pub fn confirmed(&self, view: &View<'_>) -> Result<Option<(&AnchorVersion, Anchor)>, Error> {
        for version in &self.versions {
            if let Some(number) = view.number_of(version.transaction.txid)? {
                return Ok(Some((version, view.existing_anchor(number)?)));
            }
        }
        Ok(None)
    }

    /// Whether its anchor has confirmed, and the index holds its operations.
    pub fn is_indexed(&self, view: &View<'_>) -> Result<bool, Error> {
        let confirmed = self.confirmed(view)?;
        Ok(confirmed.is_some_and(|(_, anchor)| anchor.verdict.outcome() == Outcome::Indexed))
    }
}

impl Writer {
    /// Does what each batch needs next. Returns whether all that remain have been indexed, so that
    /// another may be cut.
    pub(crate) async fn check_batches_in_flight(
        &self,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<bool, Error> {
        let batches = self.queue().batches.clone();
        for (number, batch) in batches {
            let Some((version, anchor)) = batch.confirmed(&self.index.view())? else {
                self.publish_once(number, &batch, cache).await?;
                self.check_unconfirmed(number, batch, tip, cache).await?;
                return Ok(false);
            };
            cache.coins.insert(version.transaction.change);
            let outcome = anchor.verdict.outcome();
            if outcome == Outcome::Pending {
                self.publish_once(number, &batch, cache).await?;
                return Ok(false);
            }
            // A fork takes the files out of the index, and they are then handed to it again.
            if outcome == Outcome::Indexed {
                cache.published.remove(&number);
            }
            if let Some(reason) = &anchor.verdict.reason {
                tracing::warn!(
                    "transaction {} confirmed but does not count ({reason}); anchoring its \
                     operations anew",
                    anchor.txid
                );
                self.remove_batch(number, version.fee, &[], cache)?;
            } else if anchor.number().height().plus(FINAL_DEPTH - 1) <= tip.height {
                self.remove_batch(number, version.fee, &batch.entries, cache)?;
            }
        }
        Ok(true)
    }

    /// Forgets a batch and its `finished` entries, and records the fee that it paid. Its other
    /// entries wait again.
    fn remove_batch(
        &self,
        number: u64,
        fee: u64,
        finished: &[u64],
        cache: &mut Cache,
    ) -> Result<(), Error> {
        self.inbox.remove_used(
            |multihash| self.index.view().is_file_block_used(multihash),
            || self.index.sync(),
        )?;
        cache.published.remove(&number);
        let mut queue = self.queue();
        let mut changes = Vec::new();
        for (payment_number, payment) in &queue.payments {
            if payment.is_expired() {
                changes.push(Change::Payment(*payment_number, None));
            }
        }
        let payment = Payment {
            fee,
            paid_at: now(),
        };
        changes.push(Change::Batch(number, None));
        changes.push(Change::Payment(number, Some(payment)));
        changes.extend(finished.iter().map(|entry| Change::Entry(*entry, None)));
        queue.commit(changes)
    }

    /// Publishes a batch's files unless this process has done so. The daemon may have been replaced
    /// while this node was stopped.
    async fn publish_once(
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

    /// Keeps a batch's anchor in the mempool at a fee that will count, or gives the batch up if the
    /// anchor can never confirm.
    async fn check_unconfirmed(
        &self,
        number: u64,
        batch: InFlightBatch,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        if let Some(check) = cache.last_mempool_check
            && check.batch_number == number
            && check.tip == tip.hash
            && now().abs_diff(check.checked_at) < MEMPOOL_CHECK_MILLIS
        {
            return Ok(());
        }
        let Some((latest, earlier)) = batch.versions.split_last() else {
            return self.remove_batch(number, 0, &[], cache);
        };
        let rejection = self.broadcast_if_missing(latest, earlier).await?;
        if rejection.is_some() && self.is_conflicted(&batch, tip).await? {
            tracing::warn!(
                "another transaction spent the input of {}; anchoring its operations anew",
                latest.transaction.txid
            );
            return self.remove_batch(number, 0, &[], cache);
        }

        let count = batch.entries.len() as u32;
        let normalized = self.index.view().existing_block(tip.height)?.normalized_fee;
        let next_normalized = normalized * (1.0 + self.index.network().fee_max_change);
        let fails_proof_of_fee = latest.fee < fee::required(count, next_normalized as u64);
        let is_outbid = match &rejection {
            // The node's floor may have risen. One raise for each block keeps a rejection from
            // spending up to the limit.
            Some(error) => {
                error.to_string().contains("fee not met") && tip.height > latest.signed_at
            }
            None => tip.height >= latest.signed_at.plus(STUCK_BLOCKS),
        };
        if fails_proof_of_fee || is_outbid {
            return self.bump_fee(number, batch, tip, cache).await;
        }
        if let Some(error) = rejection {
            cache.last_mempool_check = None;
            return Err(error.into());
        }
        cache.last_mempool_check = Some(MempoolCheck {
            batch_number: number,
            tip: tip.hash,
            checked_at: now(),
        });
        Ok(())
    }

    /// Sends the latest version unless the mempool has it. If the node rejects it, tries the
    /// earlier ones, and returns that rejection.
    async fn broadcast_if_missing(
        &self,
        latest: &AnchorVersion,
        earlier: &[AnchorVersion],
    ) -> Result<Option<sidelight_ledger::Error>, Error> {
        if self.ledger.is_in_mempool(latest.transaction.txid).await? {
            return Ok(None);
        }
        let rejection = match self.ledger.broadcast(&latest.transaction.bytes).await {
            Ok(()) => return Ok(None),
            Err(error) if error.code().is_some() => error,
            Err(error) => return Err(error.into()),
        };
        // An input that only the last version has may be gone. A node that holds an earlier one
        // just says so.
        for version in earlier.iter().rev() {
            let sent = self.ledger.broadcast(&version.transaction.bytes).await;
            if sent.is_ok() {
                break;
            }
        }
        Ok(Some(rejection))
    }

    /// Whether no version can confirm on this chain, because an input is neither unspent nor
    /// waiting to be made.
    async fn is_conflicted(&self, batch: &InFlightBatch, tip: Tip) -> Result<bool, Error> {
        for version in &batch.versions {
            if self.ledger.is_in_mempool(version.transaction.txid).await? {
                return Ok(false);
            }
        }
        // Every version spends the inputs of the first.
        let shared_inputs = batch.versions.first().map_or(0, |first| first.input_count);
        let mut is_input_gone = false;
        for input in batch.inputs.iter().take(shared_inputs) {
            let unspent = self.ledger.unspent(input.txid, input.vout, false).await?;
            if unspent.is_none() && !self.ledger.is_in_mempool(input.txid).await? {
                is_input_gone = true;
            }
        }
        self.check_tip(tip).await?;
        Ok(is_input_gone)
    }

    /// Signs and stores a replacement with a higher fee. The loop's next step sends it.
    async fn bump_fee(
        &self,
        number: u64,
        mut batch: InFlightBatch,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        self.check_tip(tip).await?;
        let text = format!("{}{}", self.index.network().prefix, batch.anchor);
        let purpose = Purpose::Anchor(&text);
        let old_fee = batch.fee();
        let mut price = self.anchor_price(tip, batch.entries.len() as u32).await?;
        // A replacement pays for its own relay on top of the old fee, and may need one more input.
        let size = self.key.max_size(purpose, batch.inputs.len() + 1);
        let relay_fee = fee_at_rate(price.min_rate.max(1.0), size);
        price.min_fee = price.min_fee.max(old_fee + relay_fee);
        price.target_fee = price.target_fee.max(old_fee + old_fee / 2);
        let Funding { inputs, fee } = self.fund(purpose, price, Some(&batch), tip, cache).await?;
        let transaction = self.key.sign(purpose, &inputs, fee).ok_or(Error::Behind)?;
        tracing::info!(
            "raised the fee of a waiting anchor from {old_fee} to {fee} sat: transaction {}",
            transaction.txid
        );
        batch.versions.push(AnchorVersion {
            transaction,
            fee,
            input_count: inputs.len(),
            signed_at: tip.height,
        });
        batch.inputs = inputs;
        cache.last_mempool_check = None;
        self.wake.notify_one();
        self.queue()
            .commit(vec![Change::Batch(number, Some(batch))])
    }
}
