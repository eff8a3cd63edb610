//! Keeps an anchor in the mempool at a fee that will count, for as long as it is worth paying for.

use sidelight_base::now;
use sidelight_index::Tip;
use sidelight_ledger::{Coin, Error as LedgerError, Purpose};
use sidelight_protocol::fee;

use crate::funds::Funding;
use crate::queue::Change;
use crate::rows::{AnchorVersion, InFlightBatch};
use crate::writer::{Cache, MempoolCheck};
use crate::{Error, Writer};

/// A transaction that this many blocks have passed over is stuck.
const STUCK_BLOCKS: u32 = 3;
/// How often a waiting transaction is looked for in the mempool.
const MEMPOOL_CHECK_MILLIS: u64 = 2000;
/// What Bitcoin Core says when a higher fee would help: the first two of its floor, and the others
/// of what the transaction must replace.
const FEE_TOO_LOW: [&str; 4] = [
    "fee not met",
    "mempool full",
    "insufficient fee",
    "replacement-failed",
];

impl Writer {
    pub(crate) async fn check_unconfirmed(
        &self,
        number: u64,
        batch: InFlightBatch,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        if let Some(check) = cache.last_mempool_check.take()
            && check.batch_number == number
            && check.tip == tip.hash
            && now().abs_diff(check.checked_at) < MEMPOOL_CHECK_MILLIS
        {
            cache.last_mempool_check = Some(check);
            return Ok(());
        }
        let Some((latest, earlier)) = batch.versions.split_last() else {
            return self.abandon(number, batch, "a batch has no transaction", cache);
        };
        let txid = latest.transaction.txid;
        if let Some(waste) = self.waste(&batch, tip)? {
            self.check_tip(tip).await?;
            return self.abandon(number, batch, &format!("transaction {txid} {waste}"), cache);
        }
        self.publish_once(number, &batch, cache).await?;
        if self.is_coin_taken(&batch).await? {
            return Err(Error::CoinTaken(txid));
        }
        let rejection = self.broadcast_if_missing(latest, earlier).await?;
        if rejection.is_some() && self.is_conflicted(&batch, tip).await? {
            let cause = format!("another transaction spent the input of {txid}");
            return self.abandon(number, batch, &cause, cache);
        }

        let count = batch.entries.len() as u32;
        let normalized = self.index.view().existing_block(tip.height)?.normalized_fee;
        let next_normalized = normalized * (1.0 + self.index.network().fee_max_change);
        let fails_proof_of_fee = latest.fee < fee::required(count, next_normalized as u64);
        let passed_over = tip
            .height
            .minus(latest.signed_at.max(cache.caught_up_at).0)
            .0;
        let is_outbid = match rejection.as_ref().map(LedgerError::to_string) {
            // One raise for each block keeps a rejection from spending up to the limit.
            Some(text) => passed_over > 0 && FEE_TOO_LOW.iter().any(|sign| text.contains(sign)),
            None => passed_over >= STUCK_BLOCKS,
        };
        if fails_proof_of_fee || is_outbid {
            return self.bump_fee(number, batch, tip, cache).await;
        }
        if let Some(error) = rejection {
            return Err(error.into());
        }
        cache.last_mempool_check = Some(MempoolCheck {
            batch_number: number,
            tip: tip.hash,
            checked_at: now(),
        });
        Ok(())
    }

    /// Why the batch is no longer worth an anchor. It completes a sentence about its transaction.
    fn waste(&self, batch: &InFlightBatch, tip: Tip) -> Result<Option<&'static str>, Error> {
        Ok(if !self.is_covered_by_its_lock(batch, tip)? {
            Some("would not count, because its lock is ending or gone")
        } else if !self.is_any_needed(&batch.entries)? {
            Some("holds only operations that are anchored already or cannot apply")
        } else {
            None
        })
    }

    /// Sends the latest version unless the mempool has it. If the node rejects it, tries the
    /// earlier ones, and returns that rejection.
    async fn broadcast_if_missing(
        &self,
        latest: &AnchorVersion,
        earlier: &[AnchorVersion],
    ) -> Result<Option<LedgerError>, Error> {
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
    pub(crate) async fn is_conflicted(
        &self,
        batch: &InFlightBatch,
        tip: Tip,
    ) -> Result<bool, Error> {
        for version in &batch.versions {
            if self.ledger.is_in_mempool(version.transaction.txid).await? {
                return Ok(false);
            }
        }
        let mut is_input_gone = false;
        for input in batch.shared_inputs() {
            let unspent = self.ledger.unspent(input.txid, input.vout, false).await?;
            if unspent.is_none() && !self.ledger.is_in_mempool(input.txid).await? {
                is_input_gone = true;
            }
        }
        self.check_tip(tip).await?;
        Ok(is_input_gone)
    }

    /// Whether a waiting transaction that is no anchor of ours spends one of the batch's coins.
    /// Only the key's holder can have sent that, so the anchor must not replace it.
    pub(crate) async fn is_coin_taken(&self, batch: &InFlightBatch) -> Result<bool, Error> {
        let mut coins = batch.inputs.clone();
        for rival in self.rivals_of(batch) {
            for version in rival.versions.iter().rev() {
                if self.ledger.is_in_mempool(version.transaction.txid).await? {
                    let spent = &rival.inputs[..version.input_count.min(rival.inputs.len())];
                    coins.retain(|coin| !spent.contains(coin));
                    break;
                }
            }
        }
        for Coin { txid, vout, .. } in coins {
            if self.ledger.unspent(txid, vout, true).await?.is_none()
                && self.ledger.unspent(txid, vout, false).await?.is_some()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// What the mempool would lose to a transaction that spends this batch's input. After a fork
    /// that may include a later anchor, which spends this one's change.
    pub(crate) async fn fees_to_outbid(&self, batch: &InFlightBatch) -> Result<u64, Error> {
        for rival in self.rivals_of(batch) {
            for version in rival.versions.iter().rev() {
                if let Some(fees) = self.ledger.fees_to_outbid(version.transaction.txid).await? {
                    return Ok(fees);
                }
            }
        }
        Ok(0)
    }

    /// Signs and stores a replacement with a higher fee. The loop's next step sends it.
    async fn bump_fee(
        &self,
        number: u64,
        mut batch: InFlightBatch,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        let signed_at = self.check_tip(tip).await?;
        let text = format!("{}{}", self.index.network().prefix, batch.anchor);
        let purpose = Purpose::Anchor(&text);
        let old_fee = batch.fee();
        let outbid = old_fee.max(self.fees_to_outbid(&batch).await?);
        let mut price = self.anchor_price(tip, batch.entries.len() as u32).await?;
        price.outbid(outbid, self.key.max_size(purpose, batch.inputs.len() + 1));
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
            signed_at,
        });
        batch.inputs = inputs;
        self.wake.notify_one();
        self.queue()
            .commit(vec![Change::Batch(number, Some(batch))])
    }
}
