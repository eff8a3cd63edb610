//! Where the writer and each of its operations stand.

use std::path::Path;

use serde::Serialize;
use sidelight_base::lock;
use sidelight_index::View;
use sidelight_protocol::{AnchorNumber, Kind, Outcome, Suffix};
use sidelight_resolver::time;

use crate::queue::{Entry, InFlightBatch, Queue};
use crate::{Error, MAX_QUEUE, Writer};

/// The writer as a whole, as `/status` shows it.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WriterStatus {
    /// Where to send it funds.
    pub address: String,
    /// Operations that are acknowledged and not yet indexed.
    pub queued: usize,
    pub queue_limit: usize,
    /// The most operations that the next batch may hold, given the settings and the lock.
    pub max_batch_size: u32,
    /// The transaction that is waiting for a block.
    pub in_flight: Option<String>,
    /// Satoshis that count against the daily budget now.
    pub spent_today: u64,
    pub daily_budget: u64,
    /// The first height at which the lock in use no longer counts.
    pub lock_expires: Option<u32>,
    /// Why the writer cannot go on, and what to do about it.
    pub waiting: Option<String>,
}

/// How far one operation has come on its way to the ledger.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OperationStatus {
    #[serde(rename = "type")]
    pub kind: Kind,
    /// `queued`, `broadcast`, `confirmed` or `indexed`.
    pub status: &'static str,
    /// When it joined the queue.
    pub accepted: String,
    /// The version of its anchor that confirmed, or else the latest.
    pub txid: Option<String>,
    /// Known once the index holds the transaction.
    pub anchor: Option<AnchorNumber>,
    pub confirmations: u32,
    /// The type of the queued operation that this one took the place of.
    pub replaced: Option<Kind>,
}

/// A DID's latest operation, and any earlier ones that the writer still holds.
#[derive(Clone, Debug, Serialize)]
pub struct DidReport {
    pub did: String,
    #[serde(flatten)]
    pub latest: OperationStatus,
    /// The oldest first.
    pub earlier: Vec<OperationStatus>,
    /// Why the writer cannot go on, unless the latest operation is indexed already.
    pub waiting: Option<String>,
}

fn operation_status(
    view: &View<'_>,
    entry: &Entry,
    batch: Option<&InFlightBatch>,
) -> Result<OperationStatus, Error> {
    let tip_height = view.totals()?.tip.map_or(0, |tip| tip.height.0);
    let queued = OperationStatus {
        kind: entry.request.kind(),
        status: "queued",
        accepted: time::format((entry.accepted_at / 1000) as i64),
        txid: None,
        anchor: None,
        confirmations: 0,
        replaced: entry.replaced,
    };
    let Some(batch) = batch else {
        return Ok(queued);
    };
    let Some((_, anchor)) = batch.confirmed(view)? else {
        return Ok(OperationStatus {
            status: "broadcast",
            txid: batch.latest_txid().map(|txid| txid.to_string()),
            ..queued
        });
    };
    let is_indexed = anchor.verdict.outcome() == Outcome::Indexed;
    Ok(OperationStatus {
        status: if is_indexed { "indexed" } else { "confirmed" },
        txid: Some(anchor.txid.to_string()),
        anchor: Some(anchor.number()),
        confirmations: (tip_height + 1).saturating_sub(anchor.number().height().0),
        ..queued
    })
}

impl Writer {
    fn last_error(&self) -> Option<String> {
        lock(&self.last_error).clone()
    }

    /// Reads only the queue and the index, so it answers while the node or IPFS is down.
    pub fn status(&self) -> Result<WriterStatus, Error> {
        let (max_batch_size, lock) = self.batch_limit()?;
        let spent_today = self.spent_today();
        let view = self.index.view();
        let queue = self.queue();
        let mut queued = queue.entries.len();
        let mut in_flight = None;
        for batch in queue.batches.values() {
            if batch.is_indexed(&view)? {
                queued = queued.saturating_sub(batch.entries.len());
            } else if in_flight.is_none() && batch.confirmed(&view)?.is_none() {
                in_flight = batch.latest_txid().map(|txid| txid.to_string());
            }
        }
        Ok(WriterStatus {
            address: self.key.address(),
            queued,
            queue_limit: MAX_QUEUE,
            max_batch_size,
            in_flight,
            spent_today,
            daily_budget: self.settings.daily_budget,
            lock_expires: lock.map(|lock| lock.height.plus(view.network().lock_duration).0),
            waiting: self.last_error(),
        })
    }

    /// Nothing if the writer holds no operation for the DID.
    pub fn report(&self, suffix: Suffix) -> Result<Option<DidReport>, Error> {
        let view = self.index.view();
        let queue = self.queue();
        let mut earlier = Vec::new();
        for (number, entry) in queue.entries_of(suffix) {
            earlier.push(operation_status(&view, entry, queue.batch_of(number))?);
        }
        let Some(latest) = earlier.pop() else {
            return Ok(None);
        };
        let waiting = if latest.status == "indexed" {
            None
        } else {
            self.last_error()
        };
        Ok(Some(DidReport {
            did: view.network().did(suffix),
            latest,
            earlier,
            waiting,
        }))
    }
}

/// How many operations the queue of a node that is not running holds, whether waiting or not yet
/// six blocks deep.
pub fn count_queued(data_dir: &Path) -> Result<usize, Error> {
    let folder = data_dir.join("writer");
    if folder.exists() {
        Ok(Queue::open(&folder)?.entries.len())
    } else {
        Ok(0)
    }
}
