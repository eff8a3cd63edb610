//! Starts the tries that the queue names, and commits what they give in groups.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use sidelight_base::{now, spawn_blocking, task_output};
use sidelight_cas::Priority;
use sidelight_index::{Anchor, Pending, Settlement};
use sidelight_protocol::AnchorNumber;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use super::attempt::{Ending, attempt};
use super::backoff::{due_time, next_schedule};
use super::budget::{Budget, Claim};
use super::download::{Downloader, Downloads};
use super::inbox::anchors_waiting_for;
use super::queue::{Queue, timeout_factor};
use super::read::ReadBatch;
use crate::context::Context;
use crate::error::Error;

/// No more tries start while this many wait to be committed.
const MAX_UNCOMMITTED: usize = 256;
/// A commit takes no further batch once it has this many operations.
const COMMIT_OPERATIONS: usize = 10_000;
/// A commit costs the size of the states that it touches, however few operations it has. So while
/// more tries are ending, a small one waits this many times as long as the last took.
const GATHER_FACTOR: u32 = 8;
const GATHERED_BYTES: usize = 2 << 20;
const MAX_GATHER: Duration = Duration::from_millis(500);
const CHECK_INBOX_EVERY: Duration = Duration::from_millis(500);
/// How often the queue's commit barrier is looked at while it holds something back.
const CHECK_BARRIER_EVERY: Duration = Duration::from_millis(25);

/// Fetches until the index fails. After a fork or a mending it starts over, since anchor numbers
/// then mean something else.
pub(crate) async fn run(context: &Arc<Context>) -> Result<Infallible, Error> {
    let mut forks = context.mender.rewrites.subscribe();
    let mut woken = HashMap::new();
    loop {
        tokio::select! {
            stopped = Fetcher::new(context, &mut woken).run() => return stopped,
            // A commit that is under way still ends, and drops the tries whose anchors have gone.
            _ = forks.changed() => {}
        }
    }
}

/// A try that has ended.
struct Tried {
    anchor: Anchor,
    /// The schedule that it had before.
    pending: Pending,
    ending: Ending,
    read: Option<ReadBatch>,
}

/// A commit under way. It gives the anchors that it settled, and the time that it took.
type Commit = BoxFuture<'static, Result<(Vec<AnchorNumber>, Duration), Error>>;

struct Fetcher<'a> {
    context: &'a Arc<Context>,
    queue: Queue,
    downloads: Arc<Downloads>,
    budget: Arc<Budget>,
    /// Pending anchors below this one are in the queue, under way or being committed.
    first_unseen: AnchorNumber,
    tries: JoinSet<Result<Tried, Error>>,
    uncommitted: BTreeMap<AnchorNumber, (Settlement, Option<Claim>)>,
    /// The anchors whose only tries went to sources that serve nothing. The node is not current
    /// while there are any.
    missed: HashSet<AnchorNumber>,
    /// The anchors that were woken, and whether a try has started since. One stays until that try
    /// is committed, so a fork does not lose the news of a late file.
    woken: &'a mut HashMap<AnchorNumber, bool>,
    gather_until: Instant,
    inbox_notified: Option<SystemTime>,
    /// Looks for the anchors that want the inbox's blocks.
    inbox_search: JoinSet<Result<Vec<AnchorNumber>, Error>>,
}

impl<'a> Fetcher<'a> {
    fn new(context: &'a Arc<Context>, woken: &'a mut HashMap<AnchorNumber, bool>) -> Fetcher<'a> {
        Fetcher {
            context,
            queue: Queue::default(),
            downloads: Downloads::new(),
            budget: Budget::new(),
            first_unseen: AnchorNumber::FIRST,
            tries: JoinSet::new(),
            uncommitted: BTreeMap::new(),
            missed: HashSet::new(),
            woken,
            gather_until: Instant::now(),
            inbox_notified: None,
            inbox_search: JoinSet::new(),
        }
    }

    async fn run(mut self) -> Result<Infallible, Error> {
        let Context { index, inbox, .. } = &**self.context;
        let mut progress = index.watch();
        let mut woken = self.context.woken.subscribe();
        let mut inbox_timer = tokio::time::interval(CHECK_INBOX_EVERY);
        inbox_timer.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut commit: Option<Commit> = None;
        inbox.remove_used(
            |multihash| index.view().is_file_block_used(multihash),
            || index.sync(),
        )?;
        self.queue_new_anchors()?;
        self.recall_missed()?;
        let mut unfinished = self.context.take_woken();
        for number in std::mem::take(self.woken).into_keys() {
            unfinished.extend(index.view().pending(number)?.map(|_| number));
        }
        self.wake(&unfinished);
        loop {
            while self.uncommitted.len() < MAX_UNCOMMITTED
                && let Some((number, priority)) = self.queue.start_next(now())
            {
                self.start(number, priority)?;
            }
            if commit.is_none() {
                commit = self.commit_next();
            }
            tokio::select! {
                Some(tried) = self.tries.join_next() => self.finish(task_output(tried)?),
                Some(settled) = OptionFuture::from(commit.as_mut()) => {
                    commit = None;
                    let (numbers, took) = settled?;
                    self.gather_until = Instant::now() + (took * GATHER_FACTOR).min(MAX_GATHER);
                    self.requeue(numbers)?;
                }
                _ = progress.changed() => self.queue_new_anchors()?,
                _ = woken.changed() => self.wake(&self.context.take_woken()),
                _ = inbox_timer.tick() => self.check_inbox(),
                Some(numbers) = self.inbox_search.join_next() => self.wake(&task_output(numbers)?),
                () = tokio::time::sleep(idle_time(&self.queue, !self.uncommitted.is_empty())) => {}
            }
        }
    }

    fn queue_new_anchors(&mut self) -> Result<(), Error> {
        let status = self.context.index.status();
        let Some(tip) = status.totals.tip else {
            return Ok(());
        };
        if status.scanned {
            self.queue.scan_caught_up(tip.height);
        }
        if tip.height < self.first_unseen.height() {
            return Ok(());
        }
        let end = AnchorNumber::new(tip.height.plus(1), 0);
        for row in self.context.index.view().all_pending(self.first_unseen) {
            let (number, pending) = row?;
            if number >= end {
                break;
            }
            let next_try = due_time(pending, &self.context.settings, now());
            self.queue.add(
                number,
                Pending {
                    next_try,
                    ..pending
                },
            );
        }
        self.first_unseen = end;
        Ok(())
    }

    /// The report says only that some anchors were missed, so each that has had one try is taken
    /// for one of them.
    fn recall_missed(&mut self) -> Result<(), Error> {
        let index = &self.context.index;
        if index.watch().borrow().report.missed_files {
            for row in index.view().all_pending(AnchorNumber::FIRST) {
                let (number, pending) = row?;
                if pending.attempts == 1 {
                    self.missed.insert(number);
                }
            }
            index.report(|report| report.missed_files = !self.missed.is_empty());
        }
        Ok(())
    }

    fn check_inbox(&mut self) {
        let notified = self.context.inbox.last_notified();
        if notified == self.inbox_notified || !self.inbox_search.is_empty() {
            return;
        }
        self.inbox_notified = notified;
        self.downloads.inbox_news.send_replace(());
        let (index, inbox) = (self.context.index.clone(), self.context.inbox.clone());
        let end = self.first_unseen;
        self.inbox_search.spawn(spawn_blocking(move || {
            anchors_waiting_for(&inbox, &index, end)
        }));
    }

    fn wake(&mut self, numbers: &[AnchorNumber]) {
        for number in numbers {
            self.woken.insert(*number, false);
            self.queue.wake(*number);
        }
    }

    fn start(&mut self, number: AnchorNumber, priority: Priority) -> Result<(), Error> {
        let view = self.context.index.view();
        let Some(pending) = view.pending(number)? else {
            self.queue.ended(number, false, now());
            return Ok(());
        };
        let anchor = view.pending_anchor(number)?;
        self.woken
            .entry(number)
            .and_modify(|started| *started = true);
        let (context, budget) = (self.context.clone(), self.budget.clone());
        let timeout = context.settings.ipfs_timeout * timeout_factor(pending.attempts);
        let downloader =
            Downloader::new(context.clone(), self.downloads.clone(), priority, timeout);
        self.tries.spawn(async move {
            let (ending, read) = attempt(&context, &budget, downloader, priority, &anchor).await?;
            Ok(Tried {
                anchor,
                pending,
                ending,
                read,
            })
        });
        Ok(())
    }

    fn finish(
        &mut self,
        Tried {
            anchor,
            pending,
            ending,
            read,
        }: Tried,
    ) {
        let number = anchor.number();
        match &read {
            Some(read) => match &read.batch.verdict.reason {
                Some(reason) => tracing::debug!("anchor {number}: {:?}", reason.to_string()),
                None => tracing::debug!(
                    "anchor {number}: read {} operations",
                    read.batch.operations.len()
                ),
            },
            None => tracing::debug!("anchor {number}: the try brought nothing ({ending:?})"),
        }
        let is_outage = matches!(ending, Ending::Unanswered | Ending::Unreached);
        self.queue.ended(number, is_outage, now());
        if is_outage {
            self.context.unanswered.notify_one();
        }
        if ending == Ending::Unanswered && pending.attempts == 0 {
            self.missed.insert(number);
            self.context
                .index
                .report(|report| report.missed_files = true);
        }
        let pending = next_schedule(pending, ending, &self.context.settings, now());
        if ending == Ending::Unreached && read.is_none() {
            self.queue.add(number, pending);
            return;
        }
        let (read, claim) = read
            .map(|read| ((read.batch, read.blocks), read.claim))
            .unzip();
        self.uncommitted.insert(
            number,
            (
                Settlement {
                    anchor,
                    read,
                    pending,
                },
                claim,
            ),
        );
    }

    fn is_gathering(&self) -> bool {
        let batches = self
            .uncommitted
            .values()
            .filter_map(|(settlement, _)| settlement.read.as_ref());
        let has_room = self.uncommitted.len() < MAX_UNCOMMITTED
            && batches.map(|(batch, _)| batch.weight).sum::<usize>() < GATHERED_BYTES;
        has_room && !self.tries.is_empty() && Instant::now() < self.gather_until
    }

    fn commit_next(&mut self) -> Option<Commit> {
        self.uncommitted.first_key_value()?;
        if self.is_gathering() {
            return None;
        }
        let barrier = self.queue.commit_barrier(now());
        let (mut numbers, mut settlements, mut claims) = (Vec::new(), Vec::new(), Vec::new());
        let mut operations = 0;
        while operations < COMMIT_OPERATIONS
            && let Some(next) = self.uncommitted.first_entry()
            && barrier.is_none_or(|barrier| *next.key() < barrier)
        {
            let (number, (settlement, claim)) = next.remove_entry();
            operations += settlement
                .read
                .as_ref()
                .map_or(0, |(batch, _)| batch.operations.len());
            numbers.push(number);
            settlements.push(settlement);
            claims.push(claim);
        }
        numbers.first()?;
        let index = self.context.index.clone();
        let commit = self.context.commit(move |committer| {
            let started = Instant::now();
            index.settle(committer.settle(settlements)?)?;
            drop(claims);
            Ok((numbers, started.elapsed()))
        });
        Some(commit.boxed())
    }

    /// Queues those of the committed anchors that still lack a file.
    fn requeue(&mut self, numbers: Vec<AnchorNumber>) -> Result<(), Error> {
        let view = self.context.index.view();
        for number in numbers {
            let pending = view.pending(number)?;
            if pending.is_none() || self.woken.get(&number) == Some(&true) {
                self.woken.remove(&number);
            }
            if pending.is_none_or(|pending| pending.attempts > 1) {
                self.missed.remove(&number);
            }
            if let Some(pending) = pending {
                self.queue.add(number, pending);
            }
        }
        self.context
            .index
            .report(|report| report.missed_files = !self.missed.is_empty());
        Ok(())
    }
}

/// How long it may be until time alone changes what to do.
fn idle_time(queue: &Queue, has_uncommitted: bool) -> Duration {
    let until_due = queue.next_due().map_or(Duration::MAX, |due| {
        Duration::from_millis(due.saturating_sub(now()))
    });
    if has_uncommitted {
        CHECK_BARRIER_EVERY
    } else {
        until_due.min(CHECK_INBOX_EVERY)
    }
}
