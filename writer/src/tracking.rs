//! Where one operation stands, and what became of it.

use serde::Serialize;
use sidelight_index::{Anchor, View};
use sidelight_protocol::{AnchorNumber, Anchored, Fate, Kind, Outcome, Story, Suffix};
use sidelight_resolver::time;

use crate::prospect::Prospect;
use crate::rows::{Entry, InFlightBatch};
use crate::{Error, OperationId, Writer};

/// How far one operation has come on its way to the ledger.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct OperationStatus {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: Kind,
    /// `queued`, `broadcast`, `confirmed` or `indexed`; or `dead`, if it can never apply and so is
    /// not anchored.
    pub status: &'static str,
    /// When it joined the queue, if the writer still knows.
    pub accepted: Option<String>,
    /// The version of its anchor that confirmed, or else the latest.
    pub txid: Option<String>,
    /// Known once the index holds the transaction.
    pub anchor: Option<AnchorNumber>,
    pub confirmations: u32,
    /// The type of the queued operation that this one went ahead of.
    pub replaced: Option<Kind>,
    /// `applied`, or the code for why it does not. Absent until that is known.
    pub outcome: Option<String>,
    /// Why it does not apply.
    pub reason: Option<String>,
    /// Why it may not, or why it applies without its changes.
    pub warning: Option<String>,
}

/// An operation, and any earlier ones of its DID that the writer still holds.
#[derive(Clone, Debug, Serialize)]
pub struct DidReport {
    pub did: String,
    #[serde(flatten)]
    pub latest: OperationStatus,
    /// The oldest first.
    pub earlier: Vec<OperationStatus>,
    /// Why the writer cannot go on, unless the operation needs nothing more of it.
    pub waiting: Option<String>,
}

fn format_millis(millis: u64) -> String {
    time::format((millis / 1000) as i64)
}

impl OperationStatus {
    fn new(id: OperationId, kind: Kind) -> OperationStatus {
        OperationStatus {
            id: id.to_string(),
            kind,
            status: "queued",
            accepted: None,
            txid: None,
            anchor: None,
            confirmations: 0,
            replaced: None,
            outcome: None,
            reason: None,
            warning: None,
        }
    }

    fn set_anchor(&mut self, view: &View<'_>, anchor: &Anchor) -> Result<(), Error> {
        let tip = view.totals()?.tip.map(|tip| tip.height).unwrap_or_default();
        self.txid = Some(anchor.txid.to_string());
        self.anchor = Some(anchor.number());
        self.confirmations = tip.plus(1).minus(anchor.number().height().0).0;
        Ok(())
    }

    fn set_indexed(&mut self, view: &View<'_>, suffix: Suffix, at: &Anchored) -> Result<(), Error> {
        let fate = Story::of(&mut view.history(suffix))?.fate(at);
        self.status = "indexed";
        (self.outcome, self.reason) = (Some(fate.code().to_owned()), fate.reason());
        if let Some(Err(flaw)) = at.operation.delta() {
            let cause = Fate::Flawed(flaw).reason().unwrap_or_default();
            self.warning = Some(format!("it leaves an empty document, because {cause}"));
        }
        self.set_anchor(view, &view.existing_anchor(at.stamp.number)?)
    }
}

impl Writer {
    fn status_of(
        &self,
        view: &View<'_>,
        entry: &Entry,
        batch: Option<&InFlightBatch>,
    ) -> Result<OperationStatus, Error> {
        let suffix = entry.request.suffix();
        let mut status = OperationStatus {
            accepted: Some(format_millis(entry.accepted_at)),
            replaced: entry.replaced,
            ..OperationStatus::new(
                OperationId::of(suffix, &entry.operation),
                entry.request.kind(),
            )
        };
        if let Some(batch) = batch {
            status.status = "broadcast";
            status.txid = batch.latest_txid().map(|txid| txid.to_string());
            if let Some(anchor) = batch.confirmed(self, view)? {
                let is_indexed = anchor.verdict.outcome() == Outcome::Indexed;
                status.status = if is_indexed { "indexed" } else { "confirmed" };
                status.set_anchor(view, &anchor)?;
            }
        }
        match Prospect::of(view, suffix, &entry.operation)? {
            Prospect::Anchored(number) => {
                if let Some(anchored) = view.operation(suffix, number)? {
                    status.set_indexed(view, suffix, &anchored)?;
                }
            }
            Prospect::Dead(obstacle) => {
                status.status = if batch.is_none() {
                    "dead"
                } else {
                    status.status
                };
                status.outcome = Some(obstacle.code.to_owned());
                status.reason = Some(obstacle.reason);
            }
            open => status.warning = open.warning(),
        }
        Ok(status)
    }

    /// The DID's operations that the queue holds, the oldest first.
    fn held_for(&self, view: &View<'_>, suffix: Suffix) -> Result<Vec<OperationStatus>, Error> {
        let held: Vec<(Entry, Option<InFlightBatch>)> = {
            let queue = self.queue();
            let entries = queue.entries_of(suffix);
            entries
                .map(|(number, entry)| (entry.clone(), queue.batch_of(number).cloned()))
                .collect()
        };
        held.iter()
            .map(|(entry, batch)| self.status_of(view, entry, batch.as_ref()))
            .collect()
    }

    fn did_report(
        &self,
        suffix: Suffix,
        latest: OperationStatus,
        earlier: Vec<OperationStatus>,
    ) -> DidReport {
        DidReport {
            did: self.index.network().did(suffix),
            waiting: self.waiting().filter(|_| latest.outcome.is_none()),
            latest,
            earlier,
        }
    }

    /// Whether the queue holds the DID's create.
    pub fn holds_create(&self, suffix: Suffix) -> bool {
        let creates = sidelight_base::lock(&self.creates);
        creates
            .range((suffix, 0)..=(suffix, u64::MAX))
            .next()
            .is_some()
    }

    /// The DID's latest operation. Nothing if the writer holds none.
    pub fn report(&self, suffix: Suffix) -> Result<Option<DidReport>, Error> {
        let mut earlier = self.held_for(&self.index.view(), suffix)?;
        let latest = earlier.pop();
        Ok(latest.map(|latest| self.did_report(suffix, latest, earlier)))
    }

    /// One operation: from the queue, or else from the index, or else from its receipt.
    pub fn report_on(&self, id: OperationId) -> Result<Option<DidReport>, Error> {
        let (view, suffix, text) = (self.index.view(), id.suffix, id.to_string());
        let mut earlier = self.held_for(&view, suffix)?;
        if let Some(place) = earlier.iter().position(|status| status.id == text) {
            earlier.truncate(place + 1);
            let latest = earlier.pop();
            return Ok(latest.map(|latest| self.did_report(suffix, latest, earlier)));
        }
        for anchored in view.operations(suffix, AnchorNumber::FIRST) {
            let anchored = anchored?;
            if OperationId::of(suffix, &anchored.operation) == id {
                let mut status = OperationStatus::new(id, anchored.operation.kind());
                status.set_indexed(&view, suffix, &anchored)?;
                return Ok(Some(self.did_report(suffix, status, Vec::new())));
            }
        }
        let receipt = {
            let queue = self.queue();
            let mut receipts = queue.receipts.values();
            receipts.find(|receipt| receipt.id == id).cloned()
        };
        Ok(receipt.map(|receipt| {
            let status = OperationStatus {
                status: "dead",
                accepted: Some(format_millis(receipt.accepted_at)),
                outcome: Some(receipt.outcome),
                reason: Some(receipt.reason),
                ..OperationStatus::new(id, receipt.kind)
            };
            self.did_report(suffix, status, Vec::new())
        }))
    }
}
