//! Which blocks rest on someone's word, and what has been found of that word.
//!
//! An archive or another node can prove an anchor, but not that it has left none out, nor a block's
//! fee total. So its blocks count as trusted until an audit has scanned them.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};
use sidelight_protocol::Height;

use crate::table::Table;
use crate::{Error, Result, View};

pub(crate) const TRUST: &[u8] = b"trust";
/// Beyond this many ranges, the oldest two are joined.
const MAX_RANGES: usize = 200;
/// The most disputes that are listed. One is enough to make answers stale.
const MAX_DISPUTES: usize = 20;

/// It is stored as JSON, so the names of its fields are a format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Trust {
    /// In order, and without overlap.
    pub ranges: Vec<TrustedRange>,
    /// How many blocks the audit has scanned.
    pub audited: u64,
    /// One for each source that was found wrong.
    pub findings: Vec<Finding>,
    pub disputes: Vec<Dispute>,
    /// For each followed node, the height up to which its word has been compared with the index.
    pub compared: BTreeMap<String, Height>,
    /// For each followed node, the index and the count of mends that it had then.
    pub editions: BTreeMap<String, (String, u64)>,
    /// It grows whenever blocks are mended, which tells this node's followers to compare anew.
    pub mends: u64,
}

/// Blocks that came from one source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrustedRange {
    pub from: Height,
    pub to: Height,
    pub source: String,
}

/// The first thing that a source was found wrong in, and in how many blocks it was.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Finding {
    pub source: String,
    pub height: Height,
    /// It completes a sentence about the source.
    pub fault: String,
    pub blocks: u64,
}

/// Two sources differ on something that neither can prove.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Dispute {
    pub height: Height,
    /// The one whose word the index holds, and the other.
    pub source: String,
    pub other: String,
    pub subject: String,
}

impl std::fmt::Display for Finding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {} in block {}", self.source, self.fault, self.height)?;
        match self.blocks {
            0 | 1 => Ok(()),
            blocks => write!(f, ", and was wrong in {} more", blocks - 1),
        }
    }
}

impl std::fmt::Display for Dispute {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Dispute {
            height,
            source,
            other,
            subject,
        } = self;
        write!(
            f,
            "{source} and {other} differ on {subject} of block {height}, which neither can \
             prove; set bitcoin.source to peers, or to a Bitcoin Core that has that block, which \
             then decides"
        )
    }
}

impl Trust {
    /// Notes that the blocks from `from` to `to` are about to come from `source`.
    pub fn rest_on(&mut self, from: Height, to: Height, source: &str) {
        let has_been_compared = match self.compared.get(source) {
            Some(compared) => self
                .next_range(compared.plus(1))
                .is_none_or(|range| range.from >= from),
            None => self.ranges.iter().all(|range| range.from >= from),
        };
        self.cut(from);
        if has_been_compared {
            self.compared.insert(source.to_owned(), to);
        }
        match self.ranges.last_mut() {
            Some(last) if last.source == source && last.to.plus(1) == from => last.to = to,
            _ => self.ranges.push(TrustedRange {
                from,
                to,
                source: source.to_owned(),
            }),
        }
        self.limit_ranges();
    }

    fn limit_ranges(&mut self) {
        while self.ranges.len() > MAX_RANGES {
            let second = self.ranges.remove(1);
            let first = &mut self.ranges[0];
            first.to = second.to;
            if !first.source.split(" or ").any(|name| name == second.source) {
                first.source = format!("{} or {}", first.source, second.source);
            }
        }
    }

    /// Forgets all that it holds of the blocks from `first_gone` on.
    pub fn cut(&mut self, first_gone: Height) {
        let last = first_gone.minus(1);
        self.ranges.retain(|range| range.from < first_gone);
        for range in &mut self.ranges {
            range.to = range.to.min(last);
        }
        self.compare_again_from(first_gone);
        self.disputes.retain(|dispute| dispute.height < first_gone);
    }

    /// The first trusted blocks at or above `from` that have one source.
    pub fn next_range(&self, from: Height) -> Option<TrustedRange> {
        let range = self.ranges.iter().find(|range| range.to >= from)?;
        Some(TrustedRange {
            from: range.from.max(from),
            ..range.clone()
        })
    }

    /// Notes that the audit has scanned these blocks, and proved all but the `unproven`, which are
    /// in order.
    pub fn audited(&mut self, heights: RangeInclusive<Height>, unproven: &[Height]) {
        let (first, last) = (*heights.start(), *heights.end());
        let before = self.trusted_blocks();
        for range in std::mem::take(&mut self.ranges) {
            let below = (range.from < first).then(|| (range.from, first.minus(1)));
            let singles = unproven.iter().map(|height| (*height, *height));
            let above = (last.plus(1), range.to);
            for (from, to) in below.into_iter().chain(singles).chain([above]) {
                let (from, to) = (from.max(range.from), to.min(range.to));
                let source = range.source.clone();
                self.ranges
                    .extend((from <= to).then_some(TrustedRange { from, to, source }));
            }
        }
        self.limit_ranges();
        self.audited += before.saturating_sub(self.trusted_blocks());
        self.disputes.retain(|dispute| {
            !heights.contains(&dispute.height) || unproven.contains(&dispute.height)
        });
    }

    /// Notes that these blocks were judged by a fee that came from the word given at `cause`, so
    /// they rest on that word too, and must be compared or audited again.
    pub fn taint(&mut self, heights: RangeInclusive<Height>, cause: Height) {
        let earlier = self.ranges.iter().rfind(|range| range.from <= cause);
        let source = earlier.map_or("an earlier source".to_owned(), |range| range.source.clone());
        let (mut from, last) = heights.into_inner();
        self.compare_again_from(from);
        while from <= last {
            let next = self.next_range(from);
            match next {
                Some(range) if range.from == from => from = range.to.plus(1),
                _ => {
                    let to = next.map_or(last, |range| range.from.minus(1).min(last));
                    let place = self.ranges.partition_point(|range| range.from < from);
                    let source = source.clone();
                    self.ranges.insert(place, TrustedRange { from, to, source });
                    from = to.plus(1);
                }
            }
        }
        self.limit_ranges();
    }

    /// Has every followed node compared again, from this block on.
    pub fn compare_again_from(&mut self, first: Height) {
        for compared in self.compared.values_mut() {
            *compared = first.minus(1).min(*compared);
        }
    }

    /// Forgets the nodes that are not among these. One that comes back is compared anew. Where the
    /// index holds a dropped node's word in a dispute, its opponent's is to take its place.
    pub fn keep_nodes(&mut self, names: &[String]) {
        self.disputes
            .retain(|dispute| names.contains(&dispute.other));
        for place in 0..self.disputes.len() {
            let Dispute { source, other, .. } = self.disputes[place].clone();
            if names.contains(&source) || !self.compared.contains_key(&source) {
                continue;
            }
            let ranges = self.ranges.iter_mut().map(|range| &mut range.source);
            let disputes = self.disputes.iter_mut().map(|dispute| &mut dispute.source);
            for name in ranges.chain(disputes).filter(|name| **name == source) {
                name.clone_from(&other);
            }
            self.compared.remove(&other);
        }
        self.compared.retain(|name, _| names.contains(name));
        self.editions.retain(|name, _| names.contains(name));
    }

    pub fn trusted_blocks(&self) -> u64 {
        let length = |range: &TrustedRange| u64::from(range.to.0 - range.from.0) + 1;
        self.ranges.iter().map(length).sum()
    }

    /// Returns it if it is the first of its source.
    pub fn add_finding(&mut self, source: &str, height: Height, fault: &str) -> Option<&Finding> {
        if let Some(known) = self
            .findings
            .iter_mut()
            .find(|known| known.source == source)
        {
            known.blocks += u64::from(known.height != height);
            return None;
        }
        self.findings.push(Finding {
            source: source.to_owned(),
            height,
            fault: fault.to_owned(),
            blocks: 1,
        });
        self.findings.last()
    }

    pub fn add_dispute(&mut self, dispute: Dispute) {
        let of_other = self
            .disputes
            .iter()
            .filter(|known| known.other == dispute.other);
        if of_other.count() < MAX_DISPUTES && !self.disputes.contains(&dispute) {
            self.disputes.push(dispute);
        }
    }

    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it holds only text and numbers")
    }
}

impl View<'_> {
    /// A range is noted before its blocks are committed, so this leaves out what is beyond the tip.
    pub fn trust(&self) -> Result<Trust> {
        let mut trust = self.stored_trust()?;
        trust.cut(
            self.totals()?
                .tip
                .map_or(Height(0), |tip| tip.height.plus(1)),
        );
        Ok(trust)
    }

    pub(crate) fn stored_trust(&self) -> Result<Trust> {
        let unreadable = |error| {
            Error::Damaged(format!(
                "its record of whom it trusts is unreadable ({error})"
            ))
        };
        let trust = self.read(Table::Meta, TRUST, |row| {
            serde_json::from_slice(row).map_err(unreadable)
        })?;
        Ok(trust.unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(trust: &Trust) -> String {
        let ranges = trust
            .ranges
            .iter()
            .map(|one| format!("{}-{}{}", one.from, one.to, one.source));
        let compared = trust
            .compared
            .iter()
            .map(|(node, height)| format!("{node}={height}"));
        ranges.chain(compared).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_source_counts_as_compared_only_as_far_as_all_blocks_are_its_own() {
        let mut trust = Trust::default();
        for (from, to, source, expected) in [
            (1, 5, "a", "1-5a a=5"),
            (6, 9, "a", "1-9a a=9"),
            (8, 12, "b", "1-7a 8-12b a=7"),
            (13, 14, "a", "1-7a 8-12b 13-14a a=7"),
        ] {
            trust.rest_on(Height(from), Height(to), source);
            assert_eq!(outline(&trust), expected);
        }
        trust.audited(Height(1)..=Height(9), &[]);
        assert_eq!(
            (outline(&trust).as_str(), trust.audited),
            ("10-12b 13-14a a=7", 9)
        );
    }

    #[test]
    fn blocks_stay_trusted_while_unproven_and_become_so_after_a_false_fee() {
        let mut trust = Trust::default();
        trust.rest_on(Height(1), Height(20), "a");
        trust.audited(Height(3)..=Height(10), &[Height(5), Height(10)]);
        assert_eq!(outline(&trust), "1-2a 5-5a 10-10a 11-20a a=20");
        assert_eq!(trust.audited, 6);
        trust.taint(Height(7)..=Height(25), Height(5));
        assert_eq!(outline(&trust), "1-2a 5-5a 7-9a 10-10a 11-20a 21-25a a=6");
    }
}
