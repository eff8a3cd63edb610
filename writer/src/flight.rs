//! Sees each batch through: sends it, sends it again, raises its fee, and lets go of it only when
//! it is deep enough.

use sidelight_base::{now, spawn_cpu};
use sidelight_index::{Anchor, Tip, View};
use sidelight_ledger::Purpose;
use sidelight_protocol::{Outcome, fee};

use crate::cut::Files;
use crate::funds::DAY;
use crate::queue::{Change, Flight, Payment, Version};
use crate::writer::Memory;
use crate::{Error, Writer};

const FINAL_DEPTH: u32 = 6;
/// A transaction that this many blocks have passed over is stuck.
const STUCK_BLOCKS: u32 = 3;
/// How often a waiting transaction is looked for in the mempool, in milliseconds.
const TEND_EVERY: u64 = 2000;

impl Flight {
    /// The version that the index holds, and its anchor.
    pub fn confirmed(&self, view: &View<'_>) -> Result<Option<(&Version, Anchor)>, Error> {
        for version in &self.versions {
            if let Some(number) = view.number_of(version.signed.txid)? {
                return Ok(Some((version, view.existing_anchor(number)?)));
            }
        }
        Ok(None)
    }

    pub fn is_indexed(&self, view: &View<'_>) -> Result<bool, Error> {
        Ok(self
            .confirmed(view)?
            .is_some_and(|(_, anchor)| anchor.verdict.outcome() == Outcome::Indexed))
    }

    fn fee(&self) -> u64 {
        self.versions.last().map_or(0, |version| version.fee)
    }
}

impl Writer {
    /// Returns whether every flight has been indexed, so that another may start.
    pub(crate) async fn see_flights_through(
        &self,
        tip: Tip,
        memory: &mut Memory,
    ) -> Result<bool, Error> {
        let flights = self.queue().flights.clone();
        for (number, flight) in flights {
            let Some((version, anchor)) = flight.confirmed(&self.index.view())? else {
                self.publish_once(number, &flight, memory).await?;
                return self.tend(number, flight, tip, memory).await.map(|()| false);
            };
            memory.coins.insert(version.signed.change);
            // A fork takes the files out of the index, and they are then handed to it again.
            if anchor.verdict.outcome() == Outcome::Indexed {
                memory.published.remove(&number);
            }
            match (anchor.verdict.outcome(), &anchor.verdict.reason) {
                (Outcome::Pending, _) => {
                    return self
                        .publish_once(number, &flight, memory)
                        .await
                        .map(|()| false);
                }
                (_, Some(reason)) => {
                    tracing::warn!(
                        "transaction {} confirmed but does not count ({reason}); anchoring its operations anew",
                        anchor.txid
                    );
                    self.end(number, version.fee, &[], memory)?;
                }
                (_, None) if anchor.number().height().plus(FINAL_DEPTH - 1) <= tip.height => {
                    self.end(number, version.fee, &flight.entries, memory)?
                }
                (_, None) => {}
            }
        }
        Ok(true)
    }

    /// Forgets a flight and the entries that are `done`. Its other entries wait again.
    fn end(&self, number: u64, fee: u64, done: &[u64], memory: &mut Memory) -> Result<(), Error> {
        self.inbox.remove_used(
            |multihash| self.index.view().is_file_block_used(multihash),
            || self.index.sync(),
        )?;
        memory.published.remove(&number);
        let mut queue = self.queue();
        let expired = queue
            .payments
            .iter()
            .filter(|(_, payment)| payment.at + DAY <= now());
        let mut changes: Vec<Change> = expired
            .map(|(number, _)| Change::Payment(*number, None))
            .collect();
        changes.extend([
            Change::Flight(number, None),
            Change::Payment(number, Some(Payment { fee, at: now() })),
        ]);
        changes.extend(done.iter().map(|entry| Change::Entry(*entry, None)));
        queue.commit(changes)
    }

    /// The daemon may have been replaced while this node was stopped.
    async fn publish_once(
        &self,
        number: u64,
        flight: &Flight,
        memory: &mut Memory,
    ) -> Result<(), Error> {
        if !memory.published.contains(&number) {
            let (requests, lock_id) = (
                self.queue().requests(&flight.entries),
                flight.lock_id.clone(),
            );
            // Another release may compress differently. The daemon then still has the files that
            // were pinned.
            if let Some(files) = spawn_cpu(move || Files::write(&requests, lock_id.as_deref()))
                .await
                .filter(|files| files.anchor == flight.anchor)
            {
                self.publish(&files).await?;
            }
            memory.published.insert(number);
        }
        Ok(())
    }

    async fn tend(
        &self,
        number: u64,
        flight: Flight,
        tip: Tip,
        memory: &mut Memory,
    ) -> Result<(), Error> {
        if memory.tended.is_some_and(|(same, hash, at)| {
            (same, hash) == (number, tip.hash) && now().abs_diff(at) < TEND_EVERY
        }) {
            return Ok(());
        }
        let Some(latest) = flight.versions.last() else {
            return self.end(number, 0, &[], memory);
        };
        let mut refusal = None;
        if !self.ledger.is_in_mempool(latest.signed.txid).await? {
            match self.ledger.broadcast(&latest.signed.bytes).await {
                Err(error) if error.code().is_some() => refusal = Some(error),
                sent => sent?,
            }
            // An input that only the last version has may be gone. A node that holds an earlier one
            // just says so.
            for earlier in flight
                .versions
                .iter()
                .rev()
                .skip(1)
                .take_while(|_| refusal.is_some())
            {
                if self.ledger.broadcast(&earlier.signed.bytes).await.is_ok() {
                    break;
                }
            }
        }
        if refusal.is_some() && self.is_dead(&flight, tip).await? {
            tracing::warn!(
                "another transaction spent the input of {}; anchoring its operations anew",
                latest.signed.txid
            );
            return self.end(number, 0, &[], memory);
        }

        let count = flight.entries.len() as u32;
        let normalized = self.index.view().existing_block(tip.height)?.normalized_fee
            * (1.0 + self.index.network().fee_max_change);
        let underpaid = latest.fee < fee::required(count, normalized as u64);
        // The node's floor may have risen. One raise for each block keeps a refusal from spending
        // up to the limit.
        let too_cheap = refusal
            .as_ref()
            .is_some_and(|error| error.to_string().contains("fee not met"))
            && tip.height > latest.height;
        let stuck = refusal.is_none() && tip.height >= latest.height.plus(STUCK_BLOCKS);
        if underpaid || too_cheap || stuck {
            return self.raise_fee(number, flight, tip, memory).await;
        }
        memory.tended = refusal.is_none().then(|| (number, tip.hash, now()));
        refusal.map_or(Ok(()), |error| Err(error.into()))
    }

    /// Whether no version can confirm on this chain, because an input is neither unspent nor
    /// waiting to be made.
    async fn is_dead(&self, flight: &Flight, tip: Tip) -> Result<bool, Error> {
        for version in &flight.versions {
            if self.ledger.is_in_mempool(version.signed.txid).await? {
                return Ok(false);
            }
        }
        let mut alive = true;
        for input in flight
            .inputs
            .iter()
            .take(flight.versions.first().map_or(0, |first| first.inputs))
        {
            alive &= self
                .ledger
                .unspent(input.txid, input.vout, false)
                .await?
                .is_some()
                || self.ledger.is_in_mempool(input.txid).await?;
        }
        self.still_at(tip).await?;
        Ok(!alive)
    }

    async fn raise_fee(
        &self,
        number: u64,
        mut flight: Flight,
        tip: Tip,
        memory: &mut Memory,
    ) -> Result<(), Error> {
        self.still_at(tip).await?;
        let text = format!("{}{}", self.index.network().prefix, flight.anchor);
        let (purpose, paid) = (Purpose::Anchor(&text), flight.fee());
        let mut price = self.price(tip, flight.entries.len() as u32).await?;
        // A replacement pays for its own relay on top of the old fee, and may need one more input.
        let relay = (price.least_rate.max(1.0)
            * self.key.size(purpose, flight.inputs.len() + 1) as f64)
            .ceil() as u64;
        price.floor = price.floor.max(paid + relay);
        price.wish = price.wish.max(paid + paid / 2);
        let (inputs, fee) = self
            .fund((purpose, price), (&flight.inputs, paid), tip, memory)
            .await?;
        let signed = self.key.sign(purpose, &inputs, fee).ok_or(Error::Behind)?;
        tracing::info!(
            "raised the fee of a waiting anchor from {paid} to {fee} sat: transaction {}",
            signed.txid
        );
        flight.versions.push(Version {
            signed,
            fee,
            inputs: inputs.len(),
            height: tip.height,
        });
        flight.inputs = inputs;
        memory.tended = None;
        self.wake.notify_one();
        self.queue()
            .commit(vec![Change::Flight(number, Some(flight))])
    }
}
