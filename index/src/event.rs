//! The feed as stored: runs of events, keyed by the last one's sequence number.

use std::fmt;

use serde::{Deserialize, Serialize};
use sidelight_base::now;
use sidelight_protocol::{Height, LedgerHash, Stamp, Suffix, Verdict, Writer, sha256};

use crate::rows::{decode, encode};
use crate::table::{Table, key_tail};
use crate::{Error, Result, StoredState, View};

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
        /// Whether the DID is deactivated after it. It is stored in the row's trailer, so it is
        /// absent for an event of format 1.
        #[serde(skip)]
        deactivated: Option<bool>,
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

/// What follows the events in a row, from format 2 on.
#[derive(Serialize, Deserialize)]
struct Trailer {
    /// A random number, which no other history has at this position.
    mark: u64,
    /// The places in the run of the events that leave their DID deactivated.
    deactivated: Vec<u8>,
}

/// The row for a run of at most [`EVENTS_PER_ROW`] events.
pub(crate) fn encode_run(run: &[Event]) -> Vec<u8> {
    let ends_did = |event: &Event| {
        matches!(
            event,
            Event::Did {
                deactivated: Some(true),
                ..
            }
        )
    };
    let places = (0..=u8::MAX).zip(run).filter(|(_, event)| ends_did(event));
    let trailer = Trailer {
        // The clock tells apart two copies of a machine, whose generators are in one state.
        mark: fastrand::u64(..) ^ now(),
        deactivated: places.map(|(place, _)| place).collect(),
    };
    encode(&(run, trailer))
}

/// A row's events and its mark. One of format 1 is marked by its own hash.
fn decode_run(row: &[u8]) -> Result<(Vec<Event>, u64)> {
    let unreadable = |error| Error::Damaged(format!("a run of events is unreadable ({error})"));
    let (mut events, rest): (Vec<Event>, _) = postcard::take_from_bytes(row).map_err(unreadable)?;
    if rest.is_empty() {
        return Ok((events, first_eight(sha256(row))));
    }
    let trailer: Trailer = decode(rest)?;
    for (place, event) in (0..=u8::MAX).zip(&mut events) {
        if let Event::Did { deactivated, .. } = event {
            *deactivated = Some(trailer.deactivated.contains(&place));
        }
    }
    Ok((events, trailer.mark))
}

fn first_eight(digest: [u8; 32]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| digest[at]))
}

/// A position in one history of the feed. A rebuilt index has another history, and so has a copy of
/// a data folder from the moment that it goes on by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Cursor {
    pub seq: u64,
    history: u64,
}

impl Cursor {
    pub fn parse(text: &str) -> Option<Cursor> {
        let (seq, history) = text.split_once('-')?;
        let history = hex::decode(history).ok()?.try_into().ok()?;
        Some(Cursor {
            seq: seq.parse().ok().filter(|seq| *seq > 0)?,
            history: u64::from_be_bytes(history),
        })
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}", self.seq, self.history)
    }
}

impl View<'_> {
    /// The events after `seq`, each with its sequence number.
    pub fn events_after(&self, seq: u64) -> impl Iterator<Item = Result<(u64, Event)>> {
        let events = self.events_with_cursors(seq);
        events.map(|row| row.map(|(cursor, event)| (cursor.seq, event)))
    }

    /// The same, each with its cursor.
    pub fn events_with_cursors(&self, seq: u64) -> impl Iterator<Item = Result<(Cursor, Event)>> {
        let from = seq.saturating_add(1).to_be_bytes();
        let index = first_eight(sha256(&self.store().id));
        let rows = self.scan(Table::Events, &[], &from, |key, row| {
            Ok((u64::from_be_bytes(key_tail(key)?), decode_run(row)?))
        });
        rows.flat_map(move |row| match row {
            Ok((last, (events, mark))) => {
                let first = (last + 1).saturating_sub(events.len() as u64);
                let history = index ^ mark;
                (first..)
                    .zip(events)
                    .filter(|(number, _)| *number > seq)
                    .map(|(seq, event)| Ok((Cursor { seq, history }, event)))
                    .collect()
            }
            Err(error) => vec![Err(error)],
        })
    }

    /// The last event's, unless the feed is empty.
    pub fn last_cursor(&self) -> Result<Option<Cursor>> {
        let before_last = self.totals()?.events.saturating_sub(1);
        let last = self.events_with_cursors(before_last).next().transpose()?;
        Ok(last.map(|(cursor, _)| cursor))
    }

    /// Whether the cursor is of this history.
    pub fn knows(&self, cursor: Cursor) -> Result<bool> {
        let own = self
            .events_with_cursors(cursor.seq - 1)
            .next()
            .transpose()?;
        Ok(own.is_some_and(|(own, _)| own == cursor))
    }

    /// Whether an event leaves its DID deactivated. For one of format 1 that is worked out, and
    /// unknown if a fork or a late file has since changed that version.
    pub fn leaves_deactivated(&self, event: &Event) -> Result<Option<bool>> {
        let Event::Did {
            suffix,
            change,
            stamp,
            digest,
            deactivated,
            ..
        } = event
        else {
            return Ok(None);
        };
        if deactivated.is_some() || !matches!(change, Change::Created | Change::Revised) {
            return Ok(deactivated.or(Some(*change == Change::Deactivated)));
        }
        let is_it = |stored: &StoredState| Some(stored.digest) == *digest;
        let mut then = self.state(*suffix)?.filter(is_it);
        if then.is_none() {
            let version = self.state_until(*suffix, stamp.number)?;
            then = version.map(|version| version.state.into()).filter(is_it);
        }
        Ok(then.map(|stored| stored.state.is_deactivated()))
    }
}
