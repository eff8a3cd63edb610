//! When this node got each batch's files. Nothing on the ledger says that, so it is kept apart from
//! the rows that two nodes must agree on. It is filed by txid, and so outlasts a fork.

use serde::{Deserialize, Serialize};
use sidelight_protocol::{LedgerHash, Outcome};

use crate::table::Table;
use crate::{Anchor, Result, View};

pub(crate) const ARRIVALS: &[u8] = b"arrival/";

/// Unix seconds. Both are absent for a batch that format 1 read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// The end of the first try that left a file missing.
    pub first_missed: Option<u32>,
    /// When it first had every file that the verdict needs.
    pub received: Option<u32>,
}

pub(crate) fn arrival_key(txid: LedgerHash) -> Vec<u8> {
    [ARRIVALS, &txid.0].concat()
}

impl View<'_> {
    /// Without the times of a try that no longer counts, as after a fork or a salvage.
    pub fn arrival_of(&self, anchor: &Anchor) -> Result<Arrival> {
        if !anchor.was_read() {
            return Ok(Arrival::default());
        }
        let mut arrival = self.arrival(anchor.txid)?;
        if anchor.verdict.outcome() == Outcome::Pending {
            arrival.received = None;
        }
        Ok(arrival)
    }

    pub(crate) fn arrival(&self, txid: LedgerHash) -> Result<Arrival> {
        Ok(self
            .get(Table::Meta, &arrival_key(txid))?
            .unwrap_or_default())
    }
}
