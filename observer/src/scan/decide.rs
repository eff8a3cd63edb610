//! Gives a verdict to the transactions that the scan left undecided, once their parents have come.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::{ThrottledLog, lock, spawn_blocking};
use sidelight_cas::Inbox;
use sidelight_index::{Block, Index, Judgement, Tip, View};
use sidelight_ledger::{Evidence, Stored};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, multihash};
use tokio::time::{Instant, sleep};

use super::judge::{find_locks, judge, large_anchors};
use super::parents::{ASKED_TOGETHER, fetch, fill_in_at_hand};
use crate::context::Context;
use crate::error::Error;

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// A source that knows spent outputs, and failed to tell them, is asked again this often.
const ASK_CORE_EVERY: Duration = Duration::from_secs(60);
/// A parent that has been asked for this often is worth a warning.
const WARN_AFTER_TRIES: u32 = 3;

/// A block that has undecided transactions.
struct Waiting {
    hash: LedgerHash,
    /// The parents that it lacked when it was last judged, and when that was.
    missing: Vec<LedgerHash>,
    judged: Option<Instant>,
}

/// Asks for the missing parents, those of the newest block first, and judges each block whose
/// parents have come.
pub(crate) async fn run(context: &Context) -> Result<Infallible, Error> {
    let mut waiting: BTreeMap<Height, Waiting> = BTreeMap::new();
    let mut listed_at: Option<Option<Tip>> = None;
    let mut rewrites = context.mender.rewrites.subscribe();
    let mut log = ThrottledLog::default();
    loop {
        // Taken before the list is made, so that a parent which the scan stores meanwhile is not
        // lost.
        let arrived: HashSet<_> = std::mem::take(&mut lock(&context.asked_parents).arrived)
            .into_iter()
            .collect();
        let tip = context.index.totals().tip;
        if listed_at != Some(tip) || rewrites.has_changed().unwrap_or(false) {
            listed_at = Some(tip);
            rewrites.mark_unchanged();
            waiting = relisted(&context.index.view(), waiting)?;
        }
        for block in waiting.values_mut() {
            let has_news =
                !arrived.is_empty() && block.missing.iter().any(|txid| arrived.contains(txid));
            let is_old = block.judged.is_some_and(|at| at.elapsed() > ASK_CORE_EVERY);
            if has_news || (is_old && context.ledger.knows_spent_outputs()) {
                block.judged = None;
            }
        }
        if let Some((&height, block)) = waiting
            .iter_mut()
            .rfind(|(_, block)| block.judged.is_none())
        {
            let outcome = judge_again(context, height, block.hash).await?;
            (block.missing, block.judged) = (outcome.missing, Some(Instant::now()));
            if outcome.is_done {
                waiting.remove(&height);
            }
            continue;
        }
        let (due, least_tries, most_tries) = survey(context, &waiting);
        if least_tries > 0 {
            context.parents_tried_at.send_replace(tip);
        }
        if due.is_empty() {
            sleep(CHECK_EVERY).await;
            continue;
        }
        if most_tries >= WARN_AFTER_TRIES
            && let Some(warning) = context.index.view().missing_parent_warning()?
        {
            log.warn_on("missing", warning);
        }
        // A parent that comes in another way must not wait for a slow server.
        let supplied = async {
            while lock(&context.asked_parents).arrived.is_empty() {
                sleep(CHECK_EVERY).await;
            }
        };
        fetch(context, &due, supplied).await?;
    }
}

/// The blocks that are waiting now, each with what was known of it.
fn relisted(
    view: &View<'_>,
    mut before: BTreeMap<Height, Waiting>,
) -> Result<BTreeMap<Height, Waiting>, Error> {
    let mut waiting = BTreeMap::new();
    for height in undecided_heights(view)? {
        let hash = view.existing_block(height)?.hash;
        let known = before.remove(&height).filter(|block| block.hash == hash);
        let new = Waiting {
            hash,
            missing: Vec::new(),
            judged: None,
        };
        waiting.insert(height, known.unwrap_or(new));
    }
    Ok(waiting)
}

/// The next parents to ask for, and the fewest and the most tries that a missing one has had.
fn survey(context: &Context, waiting: &BTreeMap<Height, Waiting>) -> (Vec<LedgerHash>, u32, u32) {
    let (asked, now) = (lock(&context.asked_parents), Instant::now());
    let (mut due, mut least, mut most) = (Vec::new(), u32::MAX, 0);
    for txid in waiting.values().rev().flat_map(|block| &block.missing) {
        least = least.min(asked.tries(txid));
        most = most.max(asked.tries(txid));
        if due.len() < ASKED_TOGETHER && asked.is_due(txid, now) && !due.contains(txid) {
            due.push(*txid);
        }
    }
    (due, least, most)
}

/// Tells [`run`] of the parents in the inbox, whenever someone has put something there.
pub(crate) async fn watch_inbox(context: &Context) -> Result<Infallible, Error> {
    let mut last_notified = None;
    loop {
        let notified = context.inbox.last_notified();
        if notified != last_notified {
            last_notified = notified;
            let supplied = context
                .inbox
                .list()
                .filter_map(|name| multihash::txid_in(&name));
            lock(&context.asked_parents).arrived.extend(supplied);
        }
        sleep(CHECK_EVERY).await;
    }
}

/// Decides all that can be with no network. Returns the transactions that got a verdict.
pub fn decide_at_hand(index: &Index, inbox: &Inbox) -> Result<Vec<AnchorNumber>, Error> {
    let mut decided = Vec::new();
    for height in undecided_heights(&index.view())? {
        decided.extend(decide(index, inbox, height, None)?.changed);
    }
    Ok(decided)
}

/// The blocks that have undecided transactions, in order.
fn undecided_heights(view: &View<'_>) -> Result<Vec<Height>, Error> {
    let mut heights = Vec::new();
    for undecided in view.all_undecided(AnchorNumber::FIRST) {
        heights.push(undecided?.anchor.number().height());
    }
    heights.dedup();
    Ok(heights)
}

async fn judge_again(
    context: &Context,
    height: Height,
    hash: LedgerHash,
) -> Result<Outcome, Error> {
    let Context { index, ledger, .. } = context;
    let mut told = None;
    if ledger.knows_spent_outputs() {
        match ledger.summary(height, hash, &index.network().prefix).await {
            Ok(summary) => told = Some((hash, summary.marked)),
            Err(error) => tracing::debug!("block {height} cannot be read again: {error}"),
        }
    }
    let _judging = context.mender.judging.read().await;
    let (index, inbox) = (index.clone(), context.inbox.clone());
    let mut outcome = spawn_blocking(move || decide(&index, &inbox, height, told)).await?;
    context.wake(std::mem::take(&mut outcome.changed));
    Ok(outcome)
}

#[derive(Default)]
struct Outcome {
    changed: Vec<AnchorNumber>,
    /// Those of the transactions that lack fewest come first.
    missing: Vec<LedgerHash>,
    is_done: bool,
}

/// Judges a block's transactions again, with the parents at hand or with the spent outputs that a
/// source has `told` for the block of that hash.
fn decide(
    index: &Index,
    inbox: &Inbox,
    height: Height,
    told: Option<(LedgerHash, Vec<Evidence>)>,
) -> Result<Outcome, Error> {
    let view = index.view();
    let Some(block) = view.block(height)? else {
        return Ok(Outcome {
            is_done: true,
            ..Outcome::default()
        });
    };
    let stored = stored_evidence(&view, height)?;
    let mut marked = stored.clone();
    if let Some((_, told)) = told.filter(|(hash, _)| *hash == block.hash) {
        for evidence in marked
            .iter_mut()
            .filter(|evidence| evidence.spent.is_none())
        {
            let same = told
                .iter()
                .find(|other| other.inclusion == evidence.inclusion);
            evidence.spent = same.and_then(|same| same.spent.clone());
        }
    }
    let mut missing = Vec::new();
    for evidence in &mut marked {
        missing.push(fill_in_at_hand(index, inbox, &HashMap::new(), evidence)?);
    }
    let mut rows = judge(view.network(), height, &block, &marked)?;
    let mut is_news = marked != stored;
    let mut is_done = true;
    for (new, missing) in rows.iter_mut().zip(&missing) {
        if let Judgement::Undecided(undecided) = &mut new.row {
            let old = view.undecided(undecided.anchor.number())?;
            is_news |= old.is_none_or(|old| old.missing != *missing);
            is_done = false;
            undecided.missing.clone_from(missing);
        }
    }
    let mut changed = Vec::new();
    if is_news {
        restore_locks(&view, (height, &block), large_anchors(&mut rows))?;
        changed = index.committer()?.decide((height, block.hash), rows)?;
    }
    missing.sort_by_key(Vec::len);
    Ok(Outcome {
        changed,
        missing: missing.concat(),
        is_done,
    })
}

pub fn stored_evidence(view: &View<'_>, height: Height) -> Result<Vec<Evidence>, Error> {
    let mut marked = Vec::new();
    for row in view.evidence_from(AnchorNumber::new(height, 0)) {
        let (number, bytes) = row?;
        if number.height() != height {
            break;
        }
        let damaged = || {
            sidelight_index::Error::Damaged(format!(
                "the transaction of anchor {number} is unreadable"
            ))
        };
        marked.push(Evidence::from_bytes(&bytes).ok_or_else(damaged)?);
    }
    Ok(marked)
}

/// Each anchor gets the locks that the scan found for it, whose candidates may have expired since.
fn restore_locks(
    view: &View<'_>,
    block: (Height, &Block),
    anchors: Vec<&mut sidelight_index::Anchor>,
) -> Result<(), Error> {
    let mut others = Vec::new();
    for anchor in anchors {
        let old = view.undecided(anchor.number())?;
        match old.filter(|old| old.anchor.writer == anchor.writer) {
            Some(old) => anchor.locks = old.anchor.locks,
            None => others.push(anchor),
        }
    }
    if others.is_empty() {
        return Ok(());
    }
    find_locks(others, block, &[], view)
}
