//! Where the writer as a whole stands.

use std::path::Path;

use serde::Serialize;
use sidelight_base::lock;
use sidelight_protocol::Outcome;

use crate::queue::Queue;
use crate::{Error, MAX_QUEUE, NO_PEERS, Writer};

const EXPOSED: &str = "an operation came through a proxy, and the writer has no token, so whoever \
    reaches that proxy can spend its budget; set writer.token_file";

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
    /// Transactions that it no longer sends or raises, and that a miner may still take.
    pub abandoned: Vec<String>,
    /// Satoshis that count against the daily budget now.
    pub spent_today: u64,
    pub daily_budget: u64,
    /// The first height at which the lock in use no longer counts.
    pub lock_expires: Option<u32>,
    /// How many of the coming blocks `writer.lock_id` covers, if that is set.
    pub lock_blocks_left: Option<u32>,
    /// The satoshis that are confirmed and not locked, once the node has told.
    pub balance: Option<u64>,
    /// Of those, the ones that were mined less than 100 blocks ago.
    pub newly_mined: Option<u64>,
    /// Why its operations cannot go on or reach other nodes, and what to do about it.
    pub waiting: Option<String>,
    /// What is amiss, and does not stop it.
    pub warnings: Vec<&'static str>,
}

impl Writer {
    pub(crate) fn waiting(&self) -> Option<String> {
        let condition = lock(&self.condition).clone();
        let is_unheard = condition.has_no_peers && !self.queue().entries.is_empty();
        condition.error.or(is_unheard.then(|| NO_PEERS.to_owned()))
    }

    /// Notes that an operation came through a proxy, although no token guards the writer.
    pub fn note_exposed(&self) {
        if !std::mem::replace(&mut lock(&self.condition).is_exposed, true) {
            tracing::warn!("{EXPOSED}");
        }
    }

    /// Reads only the queue and the index, so it answers while the node or IPFS is down.
    pub fn status(&self) -> Result<WriterStatus, Error> {
        let (max_batch_size, lock_in_force) = self.batch_limit()?;
        let blocks_left = (self.own_lock()?).map_or(0, |(lock, tip)| self.blocks_left(&lock, tip));
        let (spent_today, waiting) = (self.spent_today(), self.waiting());
        let condition = lock(&self.condition).clone();
        let warnings = [
            condition.has_no_peers.then_some(NO_PEERS),
            condition.is_exposed.then_some(EXPOSED),
        ];
        let view = self.index.view();
        let queue = self.queue();
        let mut queued = queue.entries.len().saturating_sub(queue.count_settled());
        let (mut in_flight, mut abandoned) = (None, Vec::new());
        for batch in queue.batches.values() {
            match batch.confirmed(self, &view)? {
                Some(anchor) if anchor.verdict.outcome() == Outcome::Indexed => {
                    queued = queued.saturating_sub(batch.entries.len());
                }
                Some(_) => {}
                None if batch.is_abandoned() => abandoned.extend(batch.latest_txid()),
                None => in_flight = in_flight.or(batch.latest_txid()),
            }
        }
        Ok(WriterStatus {
            address: self.key.address(),
            queued,
            queue_limit: MAX_QUEUE,
            max_batch_size,
            in_flight: in_flight.map(|txid| txid.to_string()),
            abandoned: abandoned.iter().map(ToString::to_string).collect(),
            spent_today,
            daily_budget: self.settings.daily_budget,
            lock_expires: lock_in_force.map(|lock| lock.expires(view.network()).0),
            lock_blocks_left: self.settings.lock_id.as_ref().map(|_| blocks_left),
            balance: condition.balance.map(|(confirmed, _)| confirmed),
            newly_mined: (condition.balance).map(|(confirmed, mature)| confirmed - mature),
            waiting,
            warnings: warnings.into_iter().flatten().collect(),
        })
    }
}

/// How many operations the queue of a node that is not running holds, whether waiting or not yet
/// six blocks deep.
pub fn count_queued(data_dir: &Path) -> Result<usize, Error> {
    let folder = data_dir.join("writer");
    if folder.join("queue").exists() {
        Ok(Queue::open(&folder)?.entries.len())
    } else {
        Ok(0)
    }
}
