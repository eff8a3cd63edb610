//! When this node got each batch's files. Nothing on the ledger says that, so it is kept apart from
//! the rows that two nodes must agree on. It is filed by txid, and so outlasts a fork.

use serde::{Deserialize, Serialize};
use sidelight_protocol::LedgerHash;

use crate::table::Table;
use crate::{Result, View};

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
    pub fn arrival(&self, txid: LedgerHash) -> Result<Arrival> {
        Ok(self
            .get(Table::Meta, &arrival_key(txid))?
            .unwrap_or_default())
    }
}
