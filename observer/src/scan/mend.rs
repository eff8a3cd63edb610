//! Puts right what an archive or another node misstated, and all that follows from it.
//!
//! An anchor changes the verdicts of its own block, a lock those of the blocks in which it holds,
//! and a fee total the normalized fee of every later block.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use sidelight_base::spawn_blocking;
use sidelight_index::{Anchor, Index, LockCandidate, NewAnchor, Revision, View};
use sidelight_ledger::{Evidence, Inclusion, ScriptOutput, Stored, script_hash};
use sidelight_protocol::fee::FeeWindow;
use sidelight_protocol::{AnchorNumber, Height, LedgerHash};
use tokio::sync::{RwLock, watch};

use super::append::UnprovenLock;
use super::assemble::lock_candidates;
use super::decide::stored_evidence;
use super::judge::{LockScripts, judge, large_anchors};
use crate::error::Error;

/// What is now known of one block. What is absent stays as the index has it.
#[derive(Clone, Debug, Default)]
pub struct Correction {
    pub hash: LedgerHash,
    /// Its coinbase's total, and its count of transactions.
    pub totals: Option<(u64, u32)>,
    /// All of its transactions that carry the prefix.
    pub marked: Option<Vec<Evidence>>,
    /// All of its outputs that could be locks.
    pub script_outputs: Option<Vec<ScriptOutput>>,
    /// Locks to add, with their proofs.
    pub locks: Vec<Inclusion>,
}

/// What mending did to the anchors' locks.
#[derive(Debug, Default)]
pub struct Mended {
    /// Those that anchors use, and whose transactions the index does not hold.
    pub unproven: Vec<UnprovenLock>,
    /// Those that an anchor should have had, each with its height.
    pub gained: Vec<(Height, LedgerHash)>,
}

/// The way to mend an index that a running observer fills. It is cheap to clone.
#[derive(Clone)]
pub struct Mender {
    pub(crate) index: Index,
    /// Whoever judges blocks from what it has read of the index holds this for reading.
    pub(crate) judging: Arc<RwLock<()>>,
    /// Told of each fork or mending, since the pending anchors are then others.
    pub(crate) rewrites: watch::Sender<()>,
}

impl Mender {
    pub fn new(index: Index) -> Mender {
        Mender {
            index,
            judging: Arc::default(),
            rewrites: watch::Sender::new(()),
        }
    }

    /// Makes the corrections in one commit. Those of blocks that a fork has taken are dropped.
    pub async fn mend(&self, corrections: BTreeMap<Height, Correction>) -> Result<Mended, Error> {
        if corrections.is_empty() {
            return Ok(Mended::default());
        }
        let guard = self.judging.clone().write_owned().await;
        let (index, rewrites) = (self.index.clone(), self.rewrites.clone());
        spawn_blocking(move || {
            let _guard = guard;
            let mut plan = Plan::make(&index.view(), corrections)?;
            // Answers are stale from here until the anchors that it brings have been tried.
            index.report(|report| report.is_mending = plan.changes_verdicts);
            let revised = plan.commit(&index);
            index.report(|report| report.is_mending = false);
            if revised? {
                rewrites.send_replace(());
            }
            Ok(plan.mended)
        })
        .await
    }
}

/// The revisions that follow from some corrections.
#[derive(Default)]
struct Plan {
    revisions: Vec<Revision>,
    mended: Mended,
    changes_verdicts: bool,
    /// The first and the last block whose normalized fee falls. An output of theirs may have been
    /// passed over as too small for a lock.
    cheaper: Option<(Height, Height)>,
    /// What differs from the view so far.
    fees: BTreeMap<Height, f64>,
    candidates: BTreeMap<Height, Vec<LockCandidate>>,
    /// The blocks whose candidates are known in full, so that any other was made up.
    complete: HashSet<Height>,
    proved_locks: HashSet<LedgerHash>,
}

impl Plan {
    /// Returns whether the pending anchors may be others now.
    fn commit(&mut self, index: &Index) -> Result<bool, sidelight_index::Error> {
        let revisions = std::mem::take(&mut self.revisions);
        if !self.changes_verdicts && self.fees.is_empty() {
            return index.committer()?.revise(revisions);
        }
        // The mend is counted before it in case of a crash, and after it for a follower that has
        // compared in between.
        index.committer()?.change_trust(|trust| {
            trust.mends += 1;
            if let (Some((first, last)), Some(cause)) = (self.cheaper, self.fees.keys().next()) {
                trust.taint(first..=last, *cause);
            }
        })?;
        let revised = index.committer()?.revise(revisions)?;
        index.committer()?.change_trust(|trust| trust.mends += 1)?;
        Ok(revised)
    }

    fn make(view: &View<'_>, mut corrections: BTreeMap<Height, Correction>) -> Result<Plan, Error> {
        let network = view.network();
        let mut plan = Plan::default();
        let first = corrections
            .first_key_value()
            .map_or(Height(0), |(height, _)| *height);
        let mut window = FeeWindow::default();
        // Up to these heights, a fee or a lock that has changed can still change something.
        let (mut fees_until, mut locks_until) = (Height(0), Height(0));
        let mut with_anchors = heights_with_anchors(view, first).peekable();
        for row in view.blocks(first.minus(network.fee_window)) {
            let (height, old) = row?;
            if corrections.is_empty() && height > fees_until.max(locks_until) {
                break;
            }
            let correction = corrections
                .remove(&height)
                .filter(|correction| correction.hash == old.hash);
            let Correction {
                totals,
                marked,
                script_outputs,
                locks,
                ..
            } = correction.unwrap_or_default();
            let mut block = old.clone();
            if let Some(totals) = totals {
                (block.coinbase_value, block.transactions) = totals;
            }
            if height <= fees_until && height > first {
                block.normalized_fee = window.normalized_fee(network, height);
            }
            window.push(network, block.fees(height));
            if block != old {
                fees_until = height.plus(network.fee_window);
                locks_until = height.plus(network.lock_duration);
                plan.fees.insert(height, block.normalized_fee);
            }
            if (block.normalized_fee as u64) < old.normalized_fee as u64 {
                plan.cheaper = Some((plan.cheaper.map_or(height, |(first, _)| first), height));
            }
            let has_locks = script_outputs.is_some() || !locks.is_empty();
            if has_locks {
                plan.note_locks(view, (height, &block), script_outputs, &locks)?;
                locks_until = height.plus(network.lock_duration);
            }
            let has_anchors = with_anchors
                .next_if(|next| !matches!(next, Ok(next) if *next > height))
                .transpose()?
                .is_some();
            let marked = match marked {
                Some(marked) => marked,
                None if has_anchors && height <= locks_until => stored_evidence(view, height)?,
                None => Vec::new(),
            };
            if block == old && !has_locks && marked.is_empty() {
                continue;
            }
            let mut anchors = judge(network, height, &block, &marked)?;
            plan.give_locks(view, height, &mut anchors)?;
            plan.changes_verdicts |= differ_from_stored(view, &anchors)?;
            plan.revisions.push(Revision {
                height,
                block: (block != old).then_some(block),
                lock_candidates: plan.candidates.get(&height).cloned(),
                lock_evidence: locks
                    .iter()
                    .map(|lock| (lock.txid(), lock.to_bytes()))
                    .collect(),
                anchors,
            });
        }
        Ok(plan)
    }

    fn note_locks(
        &mut self,
        view: &View<'_>,
        (height, block): (Height, &sidelight_index::Block),
        all_outputs: Option<Vec<ScriptOutput>>,
        locks: &[Inclusion],
    ) -> Result<(), Error> {
        let mut kept = Vec::new();
        match all_outputs {
            Some(_) => _ = self.complete.insert(height),
            None => kept = view.lock_candidates(height)?,
        }
        let mut outputs = all_outputs.unwrap_or_default();
        outputs.extend(locks.iter().filter_map(Inclusion::script_output));
        let all: BTreeSet<_> = kept
            .into_iter()
            .chain(lock_candidates(&outputs, block))
            .collect();
        self.candidates.insert(height, all.into_iter().collect());
        self.proved_locks.extend(locks.iter().map(Inclusion::txid));
        Ok(())
    }

    /// An anchor keeps the locks that it has, whose candidates may have expired, and gains any that
    /// are new.
    fn give_locks(
        &mut self,
        view: &View<'_>,
        height: Height,
        anchors: &mut [NewAnchor],
    ) -> Result<(), Error> {
        let large = large_anchors(anchors);
        if large.is_empty() {
            return Ok(());
        }
        let scripts = LockScripts::of(&large, view.network());
        let in_force = height.plus(1).minus(view.network().lock_duration)..=height;
        let mut found: BTreeSet<_> = view
            .locks_paying(&scripts.hashes(), in_force.clone())?
            .into_iter()
            .collect();
        let mut had = Vec::new();
        for anchor in &large {
            let Some(old) = view.possible_anchor(anchor.number())? else {
                continue;
            };
            for lock in &old.locks {
                let (script_hash, txid) = (script_hash(&lock.id.script), lock.id.txid);
                found.insert((
                    lock.height,
                    LockCandidate {
                        script_hash,
                        txid,
                        amount: lock.amount,
                    },
                ));
            }
            had.extend((old.was_read() && old.writer == anchor.writer).then_some(old));
        }
        found.retain(|(height, _)| !self.complete.contains(height));
        let hashes = scripts.hashes();
        for (height, candidates) in self.candidates.range(in_force) {
            let wanted = candidates
                .iter()
                .filter(|candidate| hashes.contains(&candidate.script_hash));
            found.extend(wanted.map(|candidate| (*height, *candidate)));
        }
        for (height, candidate) in &found {
            let txid = candidate.txid;
            if !self.proved_locks.contains(&txid) && view.lock_evidence(*height, txid)?.is_none() {
                let block_hash = view.existing_block(*height)?.hash;
                self.mended.unproven.push(UnprovenLock {
                    height: *height,
                    block_hash,
                    txid,
                });
            }
        }
        scripts.give(large, found, |height| match self.fees.get(&height) {
            Some(fee) => Ok(*fee),
            None => Ok(view.existing_block(height)?.normalized_fee),
        })?;
        for old in had {
            let new = anchors.iter().find(|new| new.row.number() == old.number());
            let locks = new
                .and_then(|new| new.row.anchor())
                .map(|new| &new.locks[..])
                .unwrap_or_default();
            let gained = locks
                .iter()
                .filter(|lock| old.locks.iter().all(|known| known.id != lock.id));
            self.mended
                .gained
                .extend(gained.map(|lock| (lock.height, lock.id.txid)));
        }
        Ok(())
    }
}

/// The heights from `first` on that have a transaction with the prefix.
fn heights_with_anchors(
    view: &View<'_>,
    first: Height,
) -> impl Iterator<Item = Result<Height, sidelight_index::Error>> {
    let mut last = None;
    let heights = view
        .evidence_from(AnchorNumber::new(first, 0))
        .map(|row| Ok(row?.0.height()));
    heights.filter(move |height| {
        height
            .as_ref()
            .map_or(true, |height| last.replace(*height) != Some(*height))
    })
}

/// Whether the ledger's rules say something new of one of these transactions.
fn differ_from_stored(view: &View<'_>, anchors: &[NewAnchor]) -> Result<bool, Error> {
    for new in anchors {
        let old = view.possible_anchor(new.row.number())?;
        let unread = |old: Anchor, new: &Anchor| Anchor {
            verdict: new.verdict.clone(),
            ..old
        };
        let is_same = match (old, new.row.anchor()) {
            (Some(old), Some(new)) => {
                (old.was_read() || old.verdict == new.verdict) && unread(old, new) == *new
            }
            (old, new) => old.is_none() && new.is_none(),
        };
        if !is_same {
            return Ok(true);
        }
    }
    Ok(false)
}
