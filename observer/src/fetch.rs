//! The files' half of the pipeline: it tries pending anchors in parallel, and commits what they give in groups.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, OptionFuture};
use sidelight_index::{Pending, Settlement};
use sidelight_protocol::AnchorNumber;
use tokio::task::{AbortHandle, Id, JoinError, JoinSet};

use crate::attempt::Attempt;
use crate::observer::joined;
use crate::schedule::Schedule;
use crate::{Error, Observer, now};

/// No more tries start while this many wait to be committed.
const BACKLOG: usize = 256;
/// A commit takes no further batch once it has this many operations.
const COMMIT_OPERATIONS: usize = 10_000;

type Finished = (Settlement, Attempt);

struct Fetcher<'a> {
    observer: &'a Arc<Observer>,
    schedule: Schedule,
    /// Pending anchors below this one are in the schedule or under way.
    unseen: AnchorNumber,
    tries: JoinSet<Result<Finished, Error>>,
    /// The tries that have not been called off.
    wanted: HashMap<AnchorNumber, AbortHandle>,
    finished: BTreeMap<AnchorNumber, Finished>,
    /// The anchors whose only tries went to sources that serve nothing.
    missed: HashSet<AnchorNumber>,
}

impl Observer {
    pub(crate) async fn fetch(self: &Arc<Self>) -> Result<Infallible, Error> {
        let mut forks = self.forks.subscribe();
        loop {
            let (schedule, unseen, tries, wanted, finished, missed) = Default::default();
            tokio::select! {
                stopped = Fetcher { observer: self, schedule, unseen, tries, wanted, finished, missed }.run() => return stopped,
                // A commit that is cut loose here still ends, and voids its own stale tries.
                _ = forks.changed() => {}
            }
        }
    }
}

impl Fetcher<'_> {
    async fn run(mut self) -> Result<Infallible, Error> {
        let mut progress = self.observer.index.watch();
        let mut committing: Option<BoxFuture<'static, Result<Vec<AnchorNumber>, Error>>> = None;
        let (mut bell, mut listened) = (None, 0);
        self.observer.inbox.sweep(&self.observer.index)?;
        self.take_in_new_anchors()?;
        if progress.borrow().report.missed_files {
            for row in self.observer.index.view().all_pending(AnchorNumber::FIRST) {
                let (number, pending) = row?;
                self.missed.extend((pending.attempts == 1).then_some(number));
            }
            self.reschedule(Vec::new())?;
        }
        loop {
            if now().abs_diff(listened) >= 500 {
                listened = now();
                if std::mem::replace(&mut bell, self.observer.inbox.rung_at()) != bell {
                    self.schedule.hurry();
                }
            }
            while self.finished.len() < BACKLOG
                && let Some(number) = self.next_to_start()
            {
                self.start(number)?;
            }
            if committing.is_none() {
                committing = self.commit_next();
            }
            tokio::select! {
                Some(ended) = self.tries.join_next_with_id() => self.take_result(ended)?,
                Some(committed) = OptionFuture::from(committing.as_mut()) => {
                    committing = None;
                    self.reschedule(committed?)?;
                }
                _ = progress.changed() => self.take_in_new_anchors()?,
                () = tokio::time::sleep(Duration::from_millis(self.schedule.patience(now()))) => {}
            }
        }
    }

    fn take_in_new_anchors(&mut self) -> Result<(), Error> {
        let Some(tip) = self.observer.index.totals().tip.filter(|tip| tip.height >= self.unseen.height()) else {
            return Ok(());
        };
        let end = AnchorNumber::new(tip.height.plus(1), 0);
        // The wait may have been set under a greater limit, or before the clock was put back.
        let latest = now().saturating_add(self.observer.settings.max_retry_after.as_millis() as u64);
        for row in self.observer.index.view().all_pending(self.unseen) {
            let (number, pending) = row?;
            if number >= end {
                break;
            }
            self.schedule.add(number, Pending { next_try: pending.next_try.min(latest), ..pending });
        }
        self.unseen = end;
        Ok(())
    }

    fn start(&mut self, number: AnchorNumber) -> Result<(), Error> {
        let view = self.observer.index.view();
        let (Some(anchor), Some(pending)) = (view.anchor(number)?, view.pending(number)?) else {
            self.schedule.ended(number, true, now());
            return Ok(());
        };
        let mut attempt = Attempt::new(self.observer.clone(), number);
        let task = async move { Ok((Settlement { read: attempt.run(&anchor).await?, anchor, pending }, attempt)) };
        self.wanted.insert(number, self.tries.spawn(task));
        Ok(())
    }

    fn next_to_start(&mut self) -> Option<AnchorNumber> {
        if let Some(task) = self.schedule.call_off(now()).and_then(|number| self.wanted.remove(&number)) {
            task.abort();
        }
        self.schedule.start_next(now())
    }

    fn take_result(&mut self, ended: Result<(Id, Result<Finished, Error>), JoinError>) -> Result<(), Error> {
        if ended.as_ref().is_err_and(JoinError::is_cancelled) {
            return Ok(());
        }
        let (id, finished) = joined(ended);
        let finished = finished?;
        let number = finished.0.anchor.number();
        if self.wanted.get(&number).is_some_and(|task| task.id() == id) {
            self.wanted.remove(&number);
            self.finish(finished);
        }
        Ok(())
    }

    fn finish(&mut self, (mut settlement, attempt): Finished) {
        let (number, settings) = (settlement.anchor.number(), &self.observer.settings);
        self.schedule.ended(number, attempt.answered, now());
        if !attempt.answered {
            self.observer.unanswered.notify_one();
            if attempt.reached && settlement.pending.attempts == 0 {
                self.missed.insert(number);
                self.observer.index.report(|report| report.missed_files = true);
            }
        }
        let Pending { attempts, .. } = settlement.pending;
        let wait = settings.retry_after.saturating_mul(2u32.saturating_pow(attempts)).min(settings.max_retry_after);
        // A try that no source answered earns no back-off.
        let wait = if attempt.answered { wait } else { wait.min(Duration::from_secs(1)) };
        settlement.pending = Pending {
            attempts: attempts.saturating_add(attempt.answered.into()).max(attempt.reached.into()),
            next_try: now().saturating_add(wait.as_millis() as u64),
        };
        if attempt.reached || settlement.read.is_some() {
            self.finished.insert(number, (settlement, attempt));
        } else {
            self.schedule.add(number, settlement.pending);
        }
    }

    fn commit_next(&mut self) -> Option<BoxFuture<'static, Result<Vec<AnchorNumber>, Error>>> {
        let barrier = self.schedule.holding_order(now());
        let (mut numbers, mut group, mut operations) = (Vec::new(), Vec::new(), 0);
        while operations < COMMIT_OPERATIONS
            && let Some(next) =
                self.finished.first_entry().filter(|next| barrier.is_none_or(|barrier| *next.key() < barrier))
        {
            operations += next.get().0.read.as_ref().map_or(0, |(batch, _)| batch.operations.len());
            numbers.push(*next.key());
            group.push(next.remove());
        }
        let (settlements, attempts): (Vec<Settlement>, Vec<Attempt>) = group.into_iter().unzip();
        (!numbers.is_empty()).then(|| {
            let commit = self.observer.commit(move |committer| {
                let _memory = attempts;
                committer.settle(settlements).map(|()| numbers)
            });
            commit.boxed()
        })
    }

    fn reschedule(&mut self, numbers: Vec<AnchorNumber>) -> Result<(), Error> {
        let view = self.observer.index.view();
        for number in numbers {
            let pending = view.pending(number)?;
            if pending.is_none_or(|pending| pending.attempts > 1) {
                self.missed.remove(&number);
            }
            if let Some(pending) = pending {
                self.schedule.add(number, pending);
            }
        }
        self.observer.index.report(|report| report.missed_files = !self.missed.is_empty());
        Ok(())
    }
}
