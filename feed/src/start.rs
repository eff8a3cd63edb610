//! Where a consumer asks to start, and whether the feed has that place.

use sidelight_index::{Cursor, Result, View};
use sidelight_protocol::typed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// After this `seq`, of whatever history.
    After(u64),
    /// After this cursor, or with none at the beginning.
    Cursor(Option<Cursor>),
}

/// Why a consumer cannot go on from where it was. What it holds may be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Lost {
    #[error(
        "the feed ends at {last}, before {asked}: the index was rebuilt, or put back from a copy; \
         start again from the beginning"
    )]
    PastTheEnd { asked: u64, last: u64 },
    #[error(
        "that cursor is of another history: of another node, or from before the index was rebuilt \
         or put back from a copy; start again from the beginning"
    )]
    OtherHistory,
}

impl Start {
    /// Empty text is the beginning.
    pub fn at_cursor(text: &str) -> Option<Start> {
        match typed::pasted(text) {
            "" => Some(Start::Cursor(None)),
            text => Cursor::parse(text).map(|cursor| Start::Cursor(Some(cursor))),
        }
    }

    /// The last event that the consumer has.
    pub fn seq(self) -> u64 {
        match self {
            Start::After(seq) => seq,
            Start::Cursor(cursor) => cursor.map_or(0, |cursor| cursor.seq),
        }
    }

    /// Nothing if the feed goes on from here.
    pub fn check(self, view: &View<'_>) -> Result<Option<Lost>> {
        let last = view.totals()?.events;
        Ok(match self {
            Start::After(asked) if asked > last => Some(Lost::PastTheEnd { asked, last }),
            Start::Cursor(Some(cursor)) if !view.knows(cursor)? => Some(Lost::OtherHistory),
            _ => None,
        })
    }
}
