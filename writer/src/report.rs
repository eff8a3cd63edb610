//! Where the writer and each of its operations stand.

use std::path::Path;
use std::sync::PoisonError;

use serde::Serialize;
use sidelight_index::View;
use sidelight_protocol::{AnchorNumber, Kind, Outcome, Suffix};
use sidelight_resolver::time;

use crate::queue::{Entry, Flight, Queue};
use crate::{Error, MAX_QUEUE, Writer};

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct WriterStatus {
    pub address: String,
    /// Operations that are acknowledged and not yet indexed.
    pub queued: usize,
    pub queue_limit: usize,
    pub max_batch_size: u32,
    /// The transaction that is waiting for a block.
    pub in_flight: Option<String>,
    pub spent_today: u64,
    pub daily_budget: u64,
    /// The first height at which the lock in use no longer counts.
    pub lock_expires: Option<u32>,
    /// Why the writer cannot go on, and what to do about it.
    pub waiting: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OperationStatus {
    #[serde(rename = "type")]
    pub kind: Kind,
    /// `queued`, `broadcast`, `confirmed` or `indexed`.
    pub status: &'static str,
    pub accepted: String,
    pub txid: Option<String>,
    pub anchor: Option<AnchorNumber>,
    pub confirmations: u32,
    /// The type of the queued operation that this one took the place of.
    pub replaced: Option<Kind>,
}

/// A DID's latest operation, and any earlier ones that the writer still holds.
#[derive(Clone, Debug, Serialize)]
pub struct Report {
    pub did: String,
    #[serde(flatten)]
    pub latest: OperationStatus,
    pub earlier: Vec<OperationStatus>,
    pub waiting: Option<String>,
}

fn describe(
    view: &View<'_>,
    entry: &Entry,
    flight: Option<&Flight>,
) -> Result<OperationStatus, Error> {
    let anchor = flight
        .map(|flight| flight.confirmed(view))
        .transpose()?
        .flatten()
        .map(|(_, anchor)| anchor);
    let tip = view.totals()?.tip.map_or(0, |tip| tip.height.0);
    let sent = flight
        .and_then(|flight| flight.versions.last())
        .map(|version| version.signed.txid);
    Ok(OperationStatus {
        kind: entry.request.kind(),
        status: match (&anchor, flight) {
            (Some(anchor), _) if anchor.verdict.outcome() == Outcome::Indexed => "indexed",
            (Some(_), _) => "confirmed",
            (None, Some(_)) => "broadcast",
            (None, None) => "queued",
        },
        accepted: time::format((entry.accepted_at / 1000) as i64),
        txid: anchor
            .as_ref()
            .map(|anchor| anchor.txid)
            .or(sent)
            .map(|txid| txid.to_string()),
        anchor: anchor.as_ref().map(|anchor| anchor.number()),
        confirmations: anchor.map_or(0, |anchor| {
            (tip + 1).saturating_sub(anchor.number().height().0)
        }),
        replaced: entry.replaced,
    })
}

impl Writer {
    fn waiting(&self) -> Option<String> {
        self.waiting
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    pub fn status(&self) -> Result<WriterStatus, Error> {
        let ((max_batch_size, lock), spent_today) = (self.batch_limit()?, self.spent_today());
        let (view, queue) = (self.index.view(), self.queue());
        let (mut queued, mut in_flight) = (queue.entries.len(), None);
        for flight in queue.flights.values() {
            if flight.is_indexed(&view)? {
                queued = queued.saturating_sub(flight.entries.len());
            } else if flight.confirmed(&view)?.is_none() {
                in_flight = in_flight.or(flight
                    .versions
                    .last()
                    .map(|version| version.signed.txid.to_string()));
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
            waiting: self.waiting(),
        })
    }

    /// Nothing if the writer holds no operation for the DID.
    pub fn report(&self, suffix: Suffix) -> Result<Option<Report>, Error> {
        let (view, queue) = (self.index.view(), self.queue());
        let mut earlier: Vec<_> = queue
            .of(suffix)
            .map(|(number, entry)| describe(&view, entry, queue.flight_of(number)))
            .collect::<Result<_, _>>()?;
        Ok(earlier.pop().map(|latest| {
            let waiting = self.waiting().filter(|_| latest.status != "indexed");
            Report {
                did: view.network().did(suffix),
                latest,
                earlier,
                waiting,
            }
        }))
    }
}

/// How many operations the queue of a node that is not running holds, whether waiting or not yet
/// six blocks deep.
pub fn held_in(data_dir: &Path) -> Result<usize, Error> {
    let folder = data_dir.join("writer");
    if folder.exists() {
        Ok(Queue::open(&folder)?.entries.len())
    } else {
        Ok(0)
    }
}
