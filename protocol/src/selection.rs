//! Which of a block's anchors count.

use std::cmp::Reverse;
use std::collections::HashSet;

use crate::{AnchorString, Reason, Writer};

pub(crate) const MAX_BLOCK_ANCHORS: u32 = 300;
pub(crate) const MAX_BLOCK_OPERATIONS: u32 = 600_000;

#[derive(Clone, Copy, Debug)]
pub struct Candidate<'a> {
    pub anchor: &'a str,
    pub writer: Writer,
    pub fee: u64,
}

/// For each of a block's anchors, given in the block's order: its anchor string if selected, or why
/// not.
pub fn select<'a>(anchors: &[Candidate<'a>]) -> Vec<Result<AnchorString<'a>, Reason>> {
    let mut writers = HashSet::new();
    let mut results: Vec<_> = anchors
        .iter()
        .map(|candidate| match writers.insert(candidate.writer) {
            true => AnchorString::parse(candidate.anchor).ok_or(Reason::Malformed),
            false => Err(Reason::WriterRepeated),
        })
        .collect();

    let mut by_fee: Vec<_> = anchors.iter().zip(&mut results).collect();
    by_fee.sort_by_key(|(candidate, _)| Reverse(candidate.fee));
    let (mut selected, mut total) = (0, 0u32);
    for (_, result) in by_fee {
        let Ok(anchor) = result else { continue };
        total = total.saturating_add(anchor.count);
        if selected < MAX_BLOCK_ANCHORS && total <= MAX_BLOCK_OPERATIONS {
            selected += 1;
        } else {
            *result = Err(Reason::BlockFull);
        }
    }
    results
}
