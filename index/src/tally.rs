//! Counters that commits and unwinds keep, so that statistics never scan.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use sidelight_protocol::{Kind, Outcome};

use crate::rows::decode;
use crate::table::{Table, key_tail};
use crate::{Anchor, Result, View};

const SECONDS_PER_DAY: u32 = 86_400;
/// Anyone can declare any type, so a tally names only those in use and lumps the rest.
const KNOWN_TYPES: [&str; 6] = ["0001", "0002", "0003", "0004", "0005", "0006"];

/// The first byte of a key in the counters table.
const TOTAL: u8 = 0;
const DAY: u8 = 1;
const SCORE: u8 = 2;
const RANK: u8 = 3;

/// Counts by name, such as `fees` or `operations/create`. A count of zero is absent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally(BTreeMap<String, i64>);

impl Tally {
    /// Zero for a name that was never counted.
    pub fn get(&self, name: &str) -> i64 {
        self.0.get(name).copied().unwrap_or(0)
    }

    /// The counts whose names are `group/…`, by the rest of the name.
    pub fn group(&self, group: &str) -> BTreeMap<&str, i64> {
        self.0
            .iter()
            .filter_map(|(name, count)| {
                Some((name.strip_prefix(group)?.strip_prefix('/')?, *count))
            })
            .collect()
    }

    fn add(&mut self, name: &str, amount: i64) {
        let sum = self.get(name).wrapping_add(amount);
        if sum == 0 {
            self.0.remove(name);
        } else {
            self.0.insert(name.to_owned(), sum);
        }
    }

    fn merge(&mut self, other: &Tally) {
        for (name, amount) in &other.0 {
            self.add(name, *amount);
        }
    }
}

/// Which leaderboard to read. The discriminant is part of the stored keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Ranking {
    /// By operations, then by anchors.
    Writers = 0,
    /// By DIDs.
    Types = 1,
}

/// What one writer or DID type has in a [`Ranking`]. Only writers have anchors and fees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Score {
    /// Operations for a writer, DIDs for a type.
    pub count: i64,
    pub anchors: i64,
    pub fees: i64,
}

impl Score {
    fn add(&mut self, other: Score) {
        self.count += other.count;
        self.anchors += other.anchors;
        self.fees = self.fees.wrapping_add(other.fees);
    }

    /// Sorts the highest first.
    fn rank_key(self, ranking: Ranking, name: &str) -> Vec<u8> {
        [
            &[RANK, ranking as u8][..],
            &(!self.count).to_be_bytes(),
            &(!self.anchors).to_be_bytes(),
            name.as_bytes(),
        ]
        .concat()
    }
}

/// One commit's changes to the counters.
#[derive(Default)]
pub(crate) struct CounterChanges {
    /// By day since the Unix epoch.
    days: HashMap<u32, Tally>,
    scores: HashMap<(Ranking, String), Score>,
    /// By day of creation and declared type. They join `days` and `scores` only when written, so
    /// that a DID costs no formatted name.
    dids: HashMap<(u32, Option<String>), i64>,
}

impl CounterChanges {
    /// `sign` is 1 to count the anchor, and -1 to take it back.
    pub fn count_anchor(&mut self, anchor: &Anchor, sign: i64) {
        let verdict = &anchor.verdict;
        let fees = sign.wrapping_mul(anchor.fee as i64);
        let day = self
            .days
            .entry(anchor.stamp.time / SECONDS_PER_DAY)
            .or_default();
        day.add("anchors", sign);
        day.add("fees", fees);
        day.add(&format!("outcomes/{}", verdict.outcome().name()), sign);
        for kind in Kind::ALL {
            let count = i64::from(verdict.counts.of(kind));
            day.add(&format!("operations/{}", kind.name()), sign * count);
        }
        if let Some(reason) = &verdict.reason
            && verdict.outcome() != Outcome::Pending
        {
            day.add(&format!("rejections/{}", reason.code()), sign);
        }
        let score = Score {
            count: sign * verdict.counts.total() as i64,
            anchors: sign,
            fees,
        };
        self.scores
            .entry((Ranking::Writers, anchor.writer.to_string()))
            .or_default()
            .add(score);
    }

    /// A DID counts on the day of its create.
    pub fn count_did(&mut self, created: u32, did_type: Option<&str>, sign: i64) {
        let key = (created / SECONDS_PER_DAY, did_type.map(str::to_owned));
        *self.dids.entry(key).or_default() += sign;
    }

    /// Adds these changes to the stored counters, as part of the view's commit.
    pub fn write(mut self, view: &mut View<'_>) -> Result<()> {
        for ((day, did_type), count) in self.dids {
            let label = match did_type.as_deref() {
                Some(name) if KNOWN_TYPES.contains(&name) => name,
                Some(_) => "other",
                None => "none",
            };
            self.days
                .entry(day)
                .or_default()
                .add(&format!("dids/{label}"), count);
            if let Some(name) = did_type {
                self.scores.entry((Ranking::Types, name)).or_default().count += count;
            }
        }
        for (day, change) in self.days {
            let day_key = [&[DAY][..], &day.to_be_bytes()].concat();
            update_tally(view, vec![TOTAL], &change)?;
            update_tally(view, day_key, &change)?;
        }
        for ((ranking, name), change) in self.scores {
            update_score(view, ranking, &name, change)?;
        }
        Ok(())
    }
}

fn update_tally(view: &mut View<'_>, key: Vec<u8>, change: &Tally) -> Result<()> {
    let mut tally: Tally = view.get(Table::Counters, &key)?.unwrap_or_default();
    tally.merge(change);
    if tally.0.is_empty() {
        view.delete(Table::Counters, key);
    } else {
        view.put(Table::Counters, key, &tally);
    }
    Ok(())
}

fn score_key(ranking: Ranking, name: &str) -> Vec<u8> {
    [&[SCORE, ranking as u8], name.as_bytes()].concat()
}

/// A score has two rows: one found by its name, and one that sorts by its rank.
fn update_score(view: &mut View<'_>, ranking: Ranking, name: &str, change: Score) -> Result<()> {
    let key = score_key(ranking, name);
    let mut score = view.score(ranking, name)?;
    if score != Score::default() {
        view.delete(Table::Counters, score.rank_key(ranking, name));
    }
    score.add(change);
    if score == Score::default() {
        view.delete(Table::Counters, key);
    } else {
        let rank_key = score.rank_key(ranking, name);
        view.put(Table::Counters, rank_key, &(name, score));
        view.put(Table::Counters, key, &score);
    }
    Ok(())
}

impl View<'_> {
    /// The counts over the whole chain.
    pub fn tally(&self) -> Result<Tally> {
        Ok(self.get(Table::Counters, &[TOTAL])?.unwrap_or_default())
    }

    /// Each UTC day that has an anchor, by the Unix time of its start.
    pub fn daily_tallies(&self) -> impl Iterator<Item = Result<(u32, Tally)>> {
        self.scan(Table::Counters, &[DAY], &[], |key, row| {
            let day = u32::from_be_bytes(key_tail(key)?);
            Ok((day.saturating_mul(SECONDS_PER_DAY), decode(row)?))
        })
    }

    /// All zeros for a name that was never counted.
    pub fn score(&self, ranking: Ranking, name: &str) -> Result<Score> {
        Ok(self
            .get(Table::Counters, &score_key(ranking, name))?
            .unwrap_or_default())
    }

    /// The writers or types with their scores, the highest first.
    pub fn ranking(&self, ranking: Ranking) -> impl Iterator<Item = Result<(String, Score)>> {
        self.scan(Table::Counters, &[RANK, ranking as u8], &[], |_, row| {
            decode(row)
        })
    }
}
