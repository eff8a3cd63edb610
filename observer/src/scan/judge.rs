//! Applies the ledger's rules to one block's transactions: selection, proof of fee and locks.

use std::collections::{HashMap, HashSet};

use sidelight_index::{
    Anchor, Block, Ignored, Judgement, LockCandidate, NewAnchor, Undecided, View,
};
use sidelight_ledger::{Evidence, NoAnchor, Stored, script_hash};
use sidelight_protocol::{
    AnchorNumber, AnchorString, Candidate, FREE_OPERATIONS, Height, Lock, LockId, Network, Outcome,
    Possible, Reason, Stamp, Writer, fee, lock_script_spellings, select_certain,
};

use crate::error::Error;

/// How many of a transaction's missing parents are listed at a time.
pub(crate) const MAX_LISTED_PARENTS: usize = 64;

/// What the rules say of each transaction that carries the prefix, apart from its locks.
pub(crate) fn judge(
    network: &Network,
    height: Height,
    block: &Block,
    marked: &[Evidence],
) -> Result<Vec<NewAnchor>, Error> {
    let mut rows = Vec::new();
    for evidence in marked {
        rows.push(judge_alone(network, height, block, evidence)?);
    }
    select_and_check_fees(&mut rows, marked);
    skip_hopeless(&mut rows, marked);
    let with_evidence = |(row, evidence): (Judgement, &Evidence)| NewAnchor {
        row,
        evidence: evidence.to_bytes(),
    };
    Ok(rows.into_iter().zip(marked).map(with_evidence).collect())
}

fn judge_alone(
    network: &Network,
    height: Height,
    block: &Block,
    evidence: &Evidence,
) -> Result<Judgement, Error> {
    let stamp = Stamp {
        number: AnchorNumber::new(height, evidence.inclusion.index),
        time: block.time,
    };
    let txid = evidence.inclusion.txid();
    let anchor = |text, writer, fee| Anchor {
        stamp,
        txid,
        text,
        writer,
        fee,
        normalized_fee: block.normalized_fee as u64,
        locks: Vec::new(),
        verdict: Reason::Unread.into(),
    };
    let text = || {
        evidence
            .inclusion
            .anchor_string(&network.prefix)
            .unwrap_or_default()
    };
    Ok(match evidence.read(&network.prefix) {
        Ok(read) => Judgement::Anchor(anchor(read.anchor, read.writer, read.fee)),
        Err(NoAnchor::Inconsistent) => {
            return Err(Error::BadBlock(
                height,
                "a transaction does not fit its spent outputs",
            ));
        }
        Err(NoAnchor::SpentUnknown) => {
            let writer = evidence.possible_writer().unwrap_or(Writer([0; 20]));
            let mut missing = evidence.needed_parents();
            missing.truncate(MAX_LISTED_PARENTS);
            Judgement::Undecided(Undecided {
                anchor: anchor(text(), writer, 0),
                missing,
            })
        }
        Err(reason) => Judgement::Ignored(Ignored {
            stamp,
            txid,
            text: text(),
            reason: reason.to_string(),
        }),
    })
}

/// Gives a verdict to each anchor that is not selected, or fails proof of fee. One whose selection
/// depends on an undecided transaction becomes undecided too.
fn select_and_check_fees(rows: &mut [Judgement], marked: &[Evidence]) {
    let (mut places, mut candidates) = (Vec::new(), Vec::new());
    for (place, row) in rows.iter().enumerate() {
        candidates.push(match row {
            Judgement::Anchor(one) => Ok(Candidate {
                anchor: &one.text,
                writer: one.writer,
                fee: one.fee,
            }),
            Judgement::Undecided(one) => Err(Possible {
                anchor: &one.anchor.text,
                writer: marked[place].possible_writer(),
            }),
            Judgement::Ignored(_) => continue,
        });
        places.push(place);
    }
    let counts: Vec<Option<Result<u32, Reason>>> = select_certain(&candidates)
        .into_iter()
        .map(|selection| Some(selection?.map(|anchor| anchor.count)))
        .collect();
    for (place, count) in places.into_iter().zip(counts) {
        let Judgement::Anchor(anchor) = &mut rows[place] else {
            continue;
        };
        match count {
            Some(count) => {
                let paid =
                    count.and_then(|count| fee::check(anchor.fee, count, anchor.normalized_fee));
                if let Err(reason) = paid {
                    anchor.verdict = reason.into();
                }
            }
            None => {
                let anchor = anchor.clone();
                rows[place] = Judgement::Undecided(Undecided {
                    anchor,
                    missing: Vec::new(),
                });
            }
        }
    }
}

/// An undecided transaction that cannot be selected in any case needs no files, and puts no DID in
/// doubt.
fn skip_hopeless(rows: &mut [Judgement], marked: &[Evidence]) {
    let mut certain_writers = HashSet::new();
    for (row, evidence) in rows.iter_mut().zip(marked) {
        if let Judgement::Undecided(Undecided { anchor, .. }) = row {
            if certain_writers.contains(&anchor.writer) {
                anchor.verdict = Reason::WriterRepeated.into();
            } else if AnchorString::parse(&anchor.text).is_none() {
                anchor.verdict = Reason::Malformed.into();
            }
        }
        if evidence.spent.is_some() {
            certain_writers.extend(row.anchor().map(|anchor| anchor.writer));
        }
    }
}

/// The anchors, undecided ones included, that claim more operations than come for free.
pub(crate) fn large_anchors(anchors: &mut [NewAnchor]) -> Vec<&mut Anchor> {
    let is_large = |anchor: &&mut Anchor| {
        anchor.verdict.outcome() == Outcome::Pending && anchor.claim().count > FREE_OPERATIONS
    };
    anchors
        .iter_mut()
        .filter_map(|anchor| anchor.row.anchor_mut())
        .filter(is_large)
        .collect()
}

/// Gives each of a block's large anchors its writer's locks in force. The writer and the duration
/// fix a lock's script, so this needs no file, and a made-up lock id costs nothing later. `view`
/// must hold every block before this one, and `unstored` is the block's own candidates if it does
/// not hold those.
pub(crate) fn find_locks(
    anchors: Vec<&mut Anchor>,
    (own_height, own_block): (Height, &Block),
    unstored: &[LockCandidate],
    view: &View<'_>,
) -> Result<(), Error> {
    let scripts = LockScripts::of(&anchors, view.network());
    let in_force = own_height.plus(1).minus(view.network().lock_duration)..=own_height;
    let mut candidates = view.locks_paying(&scripts.hashes(), in_force)?;
    candidates.extend(unstored.iter().map(|candidate| (own_height, *candidate)));
    scripts.give(anchors, candidates, |height| {
        if height == own_height {
            return Ok(own_block.normalized_fee);
        }
        Ok(view.existing_block(height)?.normalized_fee)
    })
}

/// Each script that a lock of some writers can have, by its hash.
pub(crate) struct LockScripts(HashMap<[u8; 20], (Writer, Vec<u8>)>);

impl LockScripts {
    pub fn of(anchors: &[&mut Anchor], network: &Network) -> LockScripts {
        let mut scripts = HashMap::new();
        for anchor in anchors {
            for script in lock_script_spellings(anchor.writer, network.lock_duration) {
                scripts.insert(script_hash(&script), (anchor.writer, script));
            }
        }
        LockScripts(scripts)
    }

    pub fn hashes(&self) -> HashSet<[u8; 20]> {
        self.0.keys().copied().collect()
    }

    /// Adds each candidate that pays one of the scripts to the locks of its writer's anchors.
    pub fn give(
        &self,
        mut anchors: Vec<&mut Anchor>,
        candidates: impl IntoIterator<Item = (Height, LockCandidate)>,
        normalized_fee: impl Fn(Height) -> Result<f64, Error>,
    ) -> Result<(), Error> {
        for (height, candidate) in candidates {
            let Some((writer, script)) = self.0.get(&candidate.script_hash) else {
                continue;
            };
            let lock = Lock {
                id: LockId {
                    txid: candidate.txid,
                    script: script.clone(),
                },
                height,
                amount: candidate.amount,
                normalized_fee: normalized_fee(height)? as u64,
            };
            for anchor in anchors.iter_mut().filter(|anchor| anchor.writer == *writer) {
                anchor.locks.push(lock.clone());
            }
        }
        Ok(())
    }
}
