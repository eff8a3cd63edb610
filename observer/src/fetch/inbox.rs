//! Finds the anchors that new blocks in the inbox can advance.

use std::collections::HashSet;

use sidelight_cas::{Inbox, Progress, Walk};
use sidelight_index::{Index, Pending};
use sidelight_protocol::AnchorNumber;

use super::attempt::first_missing_file;
use crate::error::Error;

/// The anchors below `end` that have been tried, and whose next missing block is in the inbox.
pub(super) fn anchors_waiting_for(
    inbox: &Inbox,
    index: &Index,
    end: AnchorNumber,
) -> Result<Vec<AnchorNumber>, Error> {
    let view = index.view();
    let offered: HashSet<Vec<u8>> = inbox.list().collect();
    let mut numbers = Vec::new();
    for row in view.all_pending(AnchorNumber::FIRST) {
        let (number, pending) = row?;
        if number >= end || offered.is_empty() {
            break;
        }
        if pending == Pending::default() {
            continue;
        }
        let (kind, uri) = first_missing_file(&view.pending_anchor(number)?);
        let is_waiting =
            match Walk::new(&uri, kind.limit()).advance(|multihash| view.file_block(multihash))? {
                Progress::Needs(cids) => offered.contains(&cids[0].hash().to_bytes()),
                // Another anchor that wants the same blocks has taken them in already.
                Progress::Whole | Progress::Invalid(_) => true,
                Progress::Beyond => false,
            };
        if is_waiting {
            numbers.push(number);
        }
    }
    Ok(numbers)
}
