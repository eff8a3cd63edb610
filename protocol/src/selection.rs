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

/// A transaction that is an anchor only if the outputs that it spends, which are not known, make it
/// one. Its fee may be anything.
#[derive(Clone, Copy, Debug)]
pub struct Possible<'a> {
    pub anchor: &'a str,
    /// The only writer that it can have, if it can have one.
    pub writer: Option<Writer>,
}

/// An anchor string if it is selected, or why it is not.
pub type Selection<'a> = Result<AnchorString<'a>, Reason>;

/// Selects among a block's anchors, which are given in the block's order.
pub fn select<'a>(anchors: &[Candidate<'a>]) -> Vec<Selection<'a>> {
    let mut writers = HashSet::new();
    let mut results: Vec<_> = anchors
        .iter()
        .map(|candidate| match writers.insert(candidate.writer) {
            true => AnchorString::parse(candidate.anchor).ok_or(Reason::Malformed),
            false => Err(Reason::WriterRepeated),
        })
        .collect();
    let fees = anchors.iter().map(|candidate| candidate.fee);
    fill_block(fees.zip(&mut results).collect());
    results
}

/// Takes anchors by their fees until the block is full, and turns the rest away.
fn fill_block(mut by_fee: Vec<(u64, &mut Selection<'_>)>) {
    by_fee.sort_by_key(|(fee, _)| Reverse(*fee));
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
}

/// Like [`select`], for a block in which some transactions are only possible anchors. It gives
/// nothing for those, nor for an anchor whose selection depends on one of them.
pub fn select_certain<'a>(
    block: &[Result<Candidate<'a>, Possible<'a>>],
) -> Vec<Option<Selection<'a>>> {
    let parse = |anchor| AnchorString::parse(anchor).ok_or(Reason::Malformed);
    let (mut writers, mut possible_writers) = (HashSet::new(), HashSet::new());
    // Each with its place in the block and its fee.
    let mut certain: Vec<(usize, u64, Selection<'a>)> = Vec::new();
    // Those that may take room in the block, each with the most that it can have paid.
    let mut rivals: Vec<(usize, u64, Selection<'a>)> = Vec::new();
    for (at, entry) in block.iter().enumerate() {
        match *entry {
            Ok(Candidate {
                anchor,
                writer,
                fee,
            }) => {
                if !writers.insert(writer) {
                    certain.push((at, fee, Err(Reason::WriterRepeated)));
                } else if possible_writers.contains(&writer) {
                    rivals.push((at, fee, parse(anchor)));
                } else {
                    certain.push((at, fee, parse(anchor)));
                }
            }
            Err(Possible { anchor, writer }) => {
                if let Some(writer) = writer.filter(|writer| !writers.contains(writer)) {
                    possible_writers.insert(writer);
                    rivals.push((at, u64::MAX, parse(anchor)));
                }
            }
        }
    }
    // A rival can only push others out, so what holds with none and with all holds with any.
    let mut crowded = [certain.clone(), rivals].concat();
    crowded.sort_by_key(|(at, ..)| *at);
    for anchors in [&mut certain, &mut crowded] {
        fill_block(
            anchors
                .iter_mut()
                .map(|(_, fee, result)| (*fee, result))
                .collect(),
        );
    }
    let mut results = vec![None; block.len()];
    for (at, _, result) in certain {
        results[at] = Some(result);
    }
    for (at, _, result) in crowded {
        results[at].take_if(|alone| alone.is_ok() != result.is_ok());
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
    fn only_what_a_possible_anchor_could_change_is_left_open() {
        // As in `fates`, but a fee of 0 stands for one that is not known.
        let fates = |others: u8, anchors: &[(u8, &str, u64)]| {
            let before = (0..others).map(|at| (100 + at, "10000.a", 100));
            let entry = |(id, anchor, fee)| match (fee, Writer([id; 20])) {
                (0, writer) => Err(Possible {
                    anchor,
                    writer: Some(writer),
                }),
                (fee, writer) => Ok(Candidate {
                    anchor,
                    writer,
                    fee,
                }),
            };
            let block: Vec<_> = before.chain(anchors.iter().copied()).map(entry).collect();
            let word = |result: Selection<'_>| result.map_or_else(|reason| reason.code(), |_| "in");
            let results = select_certain(&block).into_iter().skip(others.into());
            join(results.map(|result| result.map_or("?", word)))
        };
        table! { fates;
            "another writer": 0, &[(1, "1.a", 0), (2, "1.a", 5)] => "?,in";
            "the same writer later": 0, &[(1, "x", 0), (1, "1.a", 5)] => "?,?";
            "the same writer earlier": 0, &[(1, "1.a", 5), (1, "1.a", 0)] => "in,?";
            "a repeat in any case":
                0, &[(1, "1.a", 0), (1, "1.a", 5), (1, "1.a", 5)] => "?,?,writer_repeated";
            "room for both": 59, &[(1, "9999.a", 5), (2, "1.a", 0)] => "in,?";
            "room for one": 59, &[(1, "9999.a", 5), (2, "2.a", 0)] => "?,?";
            "full in any case": 60, &[(1, "1.a", 5), (2, "1.a", 0)] => "block_full,?";
            "a malformed one takes no room": 59, &[(1, "10000.a", 5), (2, "x", 0)] => "in,?";
            "the one that it may hide takes room":
                59, &[(1, "x", 0), (1, "2.a", 9), (2, "9999.a", 5)] => "?,?,?";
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
