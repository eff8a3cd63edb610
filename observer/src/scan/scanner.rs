//! Polls a source of blocks, and takes the index to its tip.

use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, stream};
use sidelight_base::{ThrottledLog, task_output};
use sidelight_index::{LedgerTip, StaleReason, Status};
use sidelight_ledger::{BestChain, Block, Error as LedgerError, History, WITHOUT_CORE};
use sidelight_protocol::{Height, LedgerHash};
use tokio_util::task::AbortOnDropHandle;

use super::append::{Appender, LockProof};
use super::assemble::lock_candidates;
use super::fork::unwind_stale_blocks;
use super::parents;
use crate::context::Context;
use crate::error::Error;

/// The source's best chain is asked for again after this many blocks.
const BLOCKS_PER_ROUND: u32 = 500;
/// The most blocks in one commit.
const BLOCKS_PER_COMMIT: usize = 32;
const HISTORY_PER_COMMIT: usize = 1000;
const MAX_PAUSE: Duration = Duration::from_secs(2);
const LOG_PROGRESS_EVERY: Duration = Duration::from_secs(10);

/// Scans until it meets an error that waiting cannot cure.
pub(crate) async fn run(context: &Context) -> Result<Infallible, Error> {
    let poll_interval = context.settings.poll_interval;
    let mut scanner = Scanner {
        context,
        has_answered: false,
        is_connected: false,
        progress_logged: Instant::now(),
        doubts: ThrottledLog::default(),
    };
    let mut log = ThrottledLog::default();
    let mut pause = poll_interval;
    loop {
        match scanner.round().await {
            Ok(true) => {
                pause = poll_interval;
                scanner.log_progress();
                continue;
            }
            Ok(false) => pause = poll_interval,
            Err(error) if error.can_pass() => {
                let message = scanner.explain(&error);
                if error.is_ordinary() {
                    tracing::debug!("{message}");
                } else {
                    log.warn(&message);
                }
                context.index.report(|report| {
                    let reason = error.stale_reason().unwrap_or(report.behind_reason());
                    report.scan_fault = Some((reason, message))
                });
                scanner.is_connected = false;
                pause = (pause * 2).min(MAX_PAUSE).max(poll_interval);
            }
            Err(error) => return Err(error),
        }
        _ = tokio::time::timeout(pause, context.ledger.changed()).await;
    }
}

struct Scanner<'a> {
    context: &'a Context,
    has_answered: bool,
    is_connected: bool,
    progress_logged: Instant,
    doubts: ThrottledLog,
}

impl Scanner<'_> {
    /// Takes the index some way towards the source's tip. Returns whether it added blocks.
    async fn round(&mut self) -> Result<bool, Error> {
        let Context { index, ledger, .. } = self.context;
        let best = ledger.best_chain().await?;
        self.has_answered = true;
        if !self.is_connected {
            ledger.connect(index.network().preset).await?;
            self.is_connected = true;
        }
        self.report_tip(&best);
        best.require_synced(index.totals().tip.map(|tip| tip.height))?;
        unwind_stale_blocks(self.context, &best).await?;
        let first = index
            .totals()
            .tip
            .map_or(index.network().genesis_height, |tip| tip.height.plus(1));
        let has_new_blocks = first <= best.height;
        if has_new_blocks {
            let history = ledger.history(first, &best).await?;
            let _judging = self.context.mender.judging.read().await;
            match history {
                Some(history) => self.append_history(first, history).await?,
                None => {
                    self.complete_locks(first).await?;
                    self.scan(first, best.height.min(first.plus(BLOCKS_PER_ROUND - 1)))
                        .await?;
                }
            }
        }
        index.report(|report| report.scan_fault = None);
        Ok(has_new_blocks)
    }

    /// Someone whose Bitcoin Core has never answered may have none.
    fn explain(&self, error: &Error) -> String {
        match error {
            Error::Ledger(error) if error.means_no_core() && !self.has_answered => {
                format!("{error}; or, {WITHOUT_CORE}")
            }
            _ => error.to_string(),
        }
    }

    fn report_tip(&mut self, best: &BestChain) {
        if let Some(doubt) = &best.doubt {
            self.doubts.warn(doubt);
        }
        self.context.index.report(|report| {
            // A fault of the scan stays on show until the step that it stopped has been taken.
            let is_same_tip = report.ledger.is_some_and(|ledger| ledger.hash == best.hash);
            let is_stuck = matches!(
                report.scan_fault,
                Some((StaleReason::ScanFailed | StaleReason::LedgerBehind, _))
            );
            if !(best.is_syncing || (is_stuck && is_same_tip)) {
                report.scan_fault = None;
            }
            let tip = LedgerTip {
                height: best.height,
                hash: best.hash,
                headers: best.headers,
            };
            report.is_tip_provisional = best.is_provisional;
            report.ledger_doubt.clone_from(&best.doubt);
            report.record_ledger_tip(tip, self.context.settings.poll_interval);
        });
    }

    fn log_progress(&mut self) {
        let Status {
            totals,
            node_height,
            ..
        } = self.context.index.status();
        if let (Some(tip), Some(height)) = (totals.tip, node_height)
            && (tip.height == height || self.progress_logged.elapsed() > LOG_PROGRESS_EVERY)
        {
            let received = match self.context.ledger.connections() {
                Some(peers) if peers.bytes_received >= 1_000_000 => {
                    format!(", with {} MB received", peers.bytes_received / 1_000_000)
                }
                _ => String::new(),
            };
            tracing::info!("scanned block {} of {height}{received}", tip.height);
            self.progress_logged = Instant::now();
        }
    }

    async fn append_history(&self, first: Height, history: History) -> Result<(), Error> {
        let index = &self.context.index;
        let locks_from = history
            .locks_from
            .min(first.plus(history.blocks.len() as u32));
        if locks_from > first.max(index.totals().locks_from) {
            self.context
                .commit(move |committer| committer.complete_locks(locks_from, &[]))
                .await?;
        }
        let mut appender = Appender::new(index)?;
        let mut blocks = history.blocks.into_iter().peekable();
        while blocks.peek().is_some() {
            for block in blocks.by_ref().take(HISTORY_PER_COMMIT) {
                appender.push(block);
            }
            appender = self.commit(appender).await?;
        }
        Ok(())
    }

    async fn scan(&self, first: Height, last: Height) -> Result<(), Error> {
        let mut appender = Appender::new(&self.context.index)?;
        let hashes = self.context.ledger.hashes(first, last).await?;
        let mut groups = self
            .summaries(first, hashes)
            .ready_chunks(BLOCKS_PER_COMMIT);
        while let Some(group) = groups.next().await {
            // The blocks before one that failed are still worth committing.
            let mut blocks = Vec::new();
            let fetched = group
                .into_iter()
                .try_for_each(|summary| summary.map(|block| blocks.push(block)));
            for block in parents::fill_in(self.context, blocks).await? {
                appender.push(block);
            }
            appender = self.commit(appender).await?;
            fetched?;
        }
        Ok(())
    }

    /// Commits all that the appender holds, and gets the proofs that it asks for.
    async fn commit(&self, mut appender: Appender) -> Result<Appender, Error> {
        loop {
            let timer = self.context.stages.commit.start_timer();
            let unproven;
            let commit = move || (appender.commit(), appender);
            (unproven, appender) = self.context.commit_thread.spawn(commit).await;
            drop(timer);
            let unproven = unproven?;
            if unproven.is_empty() {
                tracing::debug!("committed the blocks below {}", appender.next_height());
                return Ok(appender);
            }
            for lock in unproven {
                let proof = match self
                    .context
                    .ledger
                    .inclusion(lock.height, lock.block_hash, lock.txid)
                    .await
                {
                    Ok(Some(inclusion)) => LockProof::Found(inclusion),
                    Ok(None) => LockProof::NotInBlock,
                    Err(error) if error.is_block_gone() => LockProof::Unavailable,
                    Err(error) => return Err(error.into()),
                };
                appender.prove(lock, proof);
            }
        }
    }

    /// Summaries in order, made in parallel.
    fn summaries(
        &self,
        first: Height,
        hashes: Vec<LedgerHash>,
    ) -> impl Stream<Item = Result<Block, LedgerError>> + Unpin {
        let tasks = (first.0..).map(Height).zip(hashes).map(|(height, hash)| {
            let ledger = self.context.ledger.clone();
            let prefix = self.context.index.network().prefix.clone();
            let timer = self.context.stages.scan.start_timer();
            AbortOnDropHandle::new(tokio::spawn(async move {
                let _timer = timer;
                ledger.summary(height, hash, &prefix).await
            }))
        });
        stream::iter(tasks)
            .buffered(self.context.ledger.blocks_at_once())
            .map(task_output)
    }

    /// After a very deep fork, the blocks whose locks are in force again have lost their
    /// candidates. This reads them again, from the newest back.
    async fn complete_locks(&self, next: Height) -> Result<(), Error> {
        let index = &self.context.index;
        let needed_from = next
            .plus(1)
            .minus(index.network().lock_duration)
            .max(index.network().genesis_height);
        while index.totals().locks_from > needed_from {
            let end = index.totals().locks_from.min(next);
            let first = end.minus(BLOCKS_PER_ROUND).max(needed_from);
            let mut blocks = Vec::new();
            for height in (first.0..end.0).map(Height) {
                blocks.push((height, index.view().existing_block(height)?));
            }
            let mut summaries =
                self.summaries(first, blocks.iter().map(|(_, block)| block.hash).collect());
            let mut candidates = Vec::new();
            for (height, block) in &blocks {
                if let Some(summary) = summaries.next().await {
                    candidates.push((*height, lock_candidates(&summary?.script_outputs, block)));
                }
            }
            self.context
                .commit(move |committer| committer.complete_locks(first, &candidates))
                .await?;
        }
        Ok(())
    }
}
