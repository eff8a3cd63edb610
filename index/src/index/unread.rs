//! Counts the batches of which nothing is known yet. Any DID may have been created in one of them.

use std::sync::Mutex;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use sidelight_protocol::files::FileKind;
use sidelight_protocol::{AnchorNumber, Reason};

use crate::{Result, View};

/// The most pending anchors that are looked at, which bounds the time that a count takes.
const MAX_LOOKED_AT: usize = 5000;
/// With more pending anchors than this, a count that is out of date still serves for so many times
/// as long as it took.
const FEW: u64 = 100;
const REST_FACTOR: u32 = 20;

/// How many batches lack their core index file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Unread {
    pub batches: u64,
    /// There may be more.
    pub is_capped: bool,
}

/// The last count, the event as of which it holds, and when the next may be made.
#[derive(Default)]
pub(super) struct UnreadCache(Mutex<Option<(Unread, u64, Instant)>>);

impl UnreadCache {
    pub fn get(&self, view: &View<'_>) -> Result<Unread> {
        let totals = view.totals()?;
        if totals.pending == 0 {
            return Ok(Unread::default());
        }
        let mut last = super::lock(&self.0);
        let started = Instant::now();
        if let Some((unread, seq, next)) = *last
            && (seq == totals.events || (started < next && totals.pending > FEW))
        {
            return Ok(unread);
        }
        let mut unread = Unread {
            batches: 0,
            is_capped: totals.pending > MAX_LOOKED_AT as u64,
        };
        for row in view.all_pending(AnchorNumber::FIRST).take(MAX_LOOKED_AT) {
            let lacks_core_index = match view.pending_anchor(row?.0)?.verdict.reason {
                Some(Reason::Missing { file, .. }) => file == FileKind::CoreIndex,
                reason => reason == Some(Reason::Unread),
            };
            unread.batches += u64::from(lacks_core_index);
        }
        let next = started + started.elapsed() * REST_FACTOR;
        *last = Some((unread, totals.events, next));
        Ok(unread)
    }
}
