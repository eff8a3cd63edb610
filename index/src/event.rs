//! The feed as stored: runs of events, keyed by the last one's sequence number.

use serde::{Deserialize, Serialize};
use sidelight_protocol::{Height, LedgerHash, Stamp, Suffix, Verdict, Writer};

use crate::rows::decode;
use crate::table::{Table, key_tail};
use crate::{Result, View};

/// One row for each event would cost as much as the operation that it describes.
pub(crate) const EVENTS_PER_ROW: usize = 128;

/// What happened to a DID's state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Created,
    Updated,
    Recovered,
    Deactivated,
    /// A fork, a late file or the mending of a source's fault rewrote the state.
    Revised,
    /// The DID has no state any more, as when a fork takes its create.
    Removed,
}

impl Change {
    /// The word that the feed uses.
    pub fn name(self) -> &'static str {
        match self {
            Change::Created => "created",
            Change::Updated => "updated",
            Change::Recovered => "recovered",
            Change::Deactivated => "deactivated",
            Change::Revised => "revised",
            Change::Removed => "removed",
        }
    }
}

/// One entry of the feed. It is stored with `postcard`, so the order of fields and variants is the
/// format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Event {
    /// A DID's state changed. `stamp` is the new version; for a removed DID, which has no digest,
    /// it is the last that it had.
    Did {
        suffix: Suffix,
        change: Change,
        stamp: Stamp,
        digest: Option<[u8; 32]>,
        did_type: Option<String>,
    },
    /// An anchor was added, got a new verdict, or was removed by a fork.
    Anchor {
        stamp: Stamp,
        txid: LedgerHash,
        writer: Writer,
        fee: u64,
        /// `None` if a fork removed the anchor.
        verdict: Option<Box<Verdict>>,
        /// The DIDs whose creates in this anchor are unusable. They have no state and so no event
        /// of their own, but the reason why they are not found has changed.
        unusable_creates: Vec<Suffix>,
    },
    /// The `depth` blocks above `height` were unwound.
    Fork { height: Height, depth: u32 },
}

impl View<'_> {
    /// The events after `seq`, each with its sequence number.
    pub fn events_after(&self, seq: u64) -> impl Iterator<Item = Result<(u64, Event)>> {
        let from = seq.saturating_add(1).to_be_bytes();
        let rows = self.scan(Table::Events, &[], &from, |key, row| {
            let last = u64::from_be_bytes(key_tail(key)?);
            let events: Vec<Event> = decode(row)?;
            Ok((last, events))
        });
        rows.flat_map(move |row| match row {
            Ok((last, events)) => {
                let first = (last + 1).saturating_sub(events.len() as u64);
                (first..)
                    .zip(events)
                    .filter(|(number, _)| *number > seq)
                    .map(Ok)
                    .collect()
            }
            Err(error) => vec![Err(error)],
        })
    }
}
