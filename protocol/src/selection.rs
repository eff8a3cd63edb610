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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{join, table};

    /// What becomes of `anchors` (writer, text, fee), which follow `others` anchors of the text
    /// `other` that each pay 100.
    fn fates(others: u16, other: &str, anchors: &[(u16, &str, u64)]) -> String {
        let before = (0..others).map(|at| (1000 + at, other, 100));
        let block: Vec<_> = before
            .chain(anchors.iter().copied())
            .map(|(id, anchor, fee)| {
                let mut writer = Writer([0; 20]);
                writer.0[..2].copy_from_slice(&id.to_le_bytes());
                Candidate {
                    anchor,
                    writer,
                    fee,
                }
            })
            .collect();
        let results = select(&block).into_iter().skip(others.into());
        join(results.map(|result| result.map_or_else(|reason| reason.code(), |_| "in")))
    }

    #[test]
    fn only_a_writers_first_anchor_counts() {
        table! { |anchors| fates(0, "", anchors);
            "two writers": &[(1, "1.a", 5), (2, "1.a", 5)] => "in,in";
            "the second pays more": &[(1, "1.a", 5), (1, "1.b", 9)] => "in,writer_repeated";
            "the first is malformed": &[(1, "x", 5), (1, "1.b", 5)] => "malformed,writer_repeated";
        }
    }

    #[test]
    fn a_block_takes_300_anchors_by_fee() {
        table! { |others, anchors| fates(others, "1.a", anchors);
            "the 300th": 299, &[(1, "1.a", 5)] => "in";
            "the 301st": 300, &[(1, "1.a", 5)] => "block_full";
            "a higher fee wins": 299, &[(1, "1.a", 5), (2, "1.a", 6)] => "block_full,in";
            "of equal fees the earlier": 299, &[(2, "1.a", 5), (1, "1.a", 5)] => "in,block_full";
            "malformed takes no slot": 299, &[(1, "x", 9), (2, "1.a", 5)] => "malformed,in";
            "a repeat takes no slot":
                298, &[(1, "1.a", 9), (1, "1.b", 9), (2, "1.a", 5)] => "in,writer_repeated,in";
        }
    }

    #[test]
    fn a_block_takes_600_000_operations() {
        table! { |anchors| fates(59, "10000.a", anchors);
            "exactly full": &[(1, "9999.a", 9), (2, "1.a", 5)] => "in,in";
            "one over": &[(1, "9999.a", 9), (2, "2.a", 5)] => "in,block_full";
            "counted by fee": &[(1, "9999.a", 5), (2, "2.a", 9)] => "block_full,in";
            "nothing fills the gap":
                &[(1, "9999.a", 9), (2, "2.a", 5), (3, "1.a", 1)] => "in,block_full,block_full";
        }
    }
}
