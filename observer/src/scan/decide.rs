//! Gives a verdict to the transactions that the scan left undecided, once their parents have come.

use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::spawn_blocking;
use sidelight_cas::Inbox;
use sidelight_index::{Block, Index, Judgement, View};
use sidelight_ledger::{Evidence, Stored};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash};
use tokio::time::{Instant, sleep};

use super::judge::{find_locks, judge, large_anchors};
use super::parents::{fetch, fill_in_at_hand};
use crate::context::Context;
use crate::error::Error;

const CHECK_EVERY: Duration = Duration::from_millis(200);
/// The wait after a block's first try, which is short because a server learns of a new block at
/// about the time that we do. It doubles up to the longest.
const FIRST_WAIT: Duration = Duration::from_millis(500);
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// When a block's parents are asked for next.
struct Schedule {
    wait: Duration,
    due: Instant,
}

/// Tries each block that has undecided transactions, at growing pauses.
pub(crate) async fn run(context: &Context) -> Result<Infallible, Error> {
    let mut schedules: BTreeMap<Height, Schedule> = BTreeMap::new();
    let mut listed_at = None;
    loop {
        let tip = context.index.totals().tip;
        if listed_at != Some(tip) {
            listed_at = Some(tip);
            let heights = undecided_heights(&context.index.view())?;
            schedules.retain(|height, _| heights.binary_search(height).is_ok());
            for height in heights {
                let first = Schedule {
                    wait: FIRST_WAIT,
                    due: Instant::now(),
                };
                schedules.entry(height).or_insert(first);
            }
        }
        // Those that have waited least go first, so that old ones cannot hold a new block up.
        let due = schedules
            .iter_mut()
            .filter(|(_, schedule)| schedule.due <= Instant::now());
        let Some((&height, schedule)) = due.min_by_key(|(_, schedule)| schedule.wait) else {
            sleep(CHECK_EVERY).await;
            continue;
        };
        if try_block(context, height).await? {
            schedules.remove(&height);
            continue;
        }
        schedule.due = Instant::now() + schedule.wait.min(context.settings.max_retry_after);
        schedule.wait = (schedule.wait * 2).min(LONGEST_WAIT);
    }
}

/// Decides what a parent in the inbox allows, whenever someone has put something there.
pub(crate) async fn watch_inbox(context: &Context) -> Result<Infallible, Error> {
    let mut last_notified = None;
    loop {
        let notified = context.inbox.last_notified();
        if notified != last_notified {
            last_notified = notified;
            let (index, inbox) = (context.index.clone(), context.inbox.clone());
            context.wake(spawn_blocking(move || decide_at_hand(&index, &inbox)).await?);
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
pub(crate) fn undecided_heights(view: &View<'_>) -> Result<Vec<Height>, Error> {
    let mut heights = Vec::new();
    for undecided in view.all_undecided(AnchorNumber::FIRST) {
        heights.push(undecided?.anchor.number().height());
    }
    heights.dedup();
    Ok(heights)
}

/// Asks the source for what one block lacks. Returns whether the block is now decided.
pub(crate) async fn try_block(context: &Context, height: Height) -> Result<bool, Error> {
    let Context { index, ledger, .. } = context;
    let Some(hash) = index.view().block(height)?.map(|block| block.hash) else {
        return Ok(true);
    };
    let mut told = None;
    if ledger.knows_spent_outputs() {
        match ledger.summary(height, hash, &index.network().prefix).await {
            Ok(summary) => told = Some((hash, summary.marked)),
            Err(error) => tracing::debug!("block {height} cannot be read again: {error}"),
        }
    }
    loop {
        let (index, inbox, told) = (index.clone(), context.inbox.clone(), told.take());
        let outcome = spawn_blocking(move || decide(&index, &inbox, height, told)).await?;
        context.wake(outcome.changed);
        if outcome.is_done || fetch(context, &outcome.missing).await? == 0 {
            return Ok(outcome.is_done);
        }
    }
}

#[derive(Default)]
struct Outcome {
    changed: Vec<AnchorNumber>,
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
    Ok(Outcome {
        changed,
        missing: missing.concat(),
        is_done,
    })
}

fn stored_evidence(view: &View<'_>, height: Height) -> Result<Vec<Evidence>, Error> {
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
