//! The ledger's half of the pipeline. It never waits for a file.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures::{Stream, StreamExt, stream};
use sidelight_index::{LedgerTip, NewBlock, StaleReason, Status};
use sidelight_ledger::{Block, ChainInfo, Stored, script_hash};
use sidelight_protocol::{Height, LedgerHash};
use tokio_util::task::AbortOnDropHandle;

use crate::assemble::lock_candidates;
use crate::observer::joined;
use crate::{Assembler, Complaints, Error, Observer, check_chain};

/// The node's best chain is asked for again after this many blocks.
const ROUND: u32 = 500;
/// Blocks being fetched or summarized at once.
const IN_FLIGHT: usize = 16;
const MAX_PAUSE: Duration = Duration::from_secs(2);

impl Observer {
    pub(crate) async fn follow(&self) -> Result<Infallible, Error> {
        let (mut complaints, mut greeted) = (Complaints::default(), false);
        let (mut pause, mut logged) = (self.settings.poll_interval, Instant::now());
        loop {
            match self.round(&mut greeted).await {
                Ok(moved) => {
                    pause = self.settings.poll_interval;
                    let Status { totals, node_height, .. } = self.index.status();
                    if let (true, Some(tip), Some(height)) = (moved, totals.tip, node_height) {
                        if tip.height == height || logged.elapsed() > Duration::from_secs(10) {
                            tracing::info!("scanned block {} of {height}", tip.height);
                            logged = Instant::now();
                        }
                        continue;
                    }
                }
                Err(error @ (Error::WrongChain { .. } | Error::Index(_))) => return Err(error),
                Err(error) => {
                    complaints.warn_of(&error);
                    self.index.report(|report| report.scan_fault = Some((error.stale_reason(), error.to_string())));
                    greeted = false;
                    pause = (pause * 2).min(MAX_PAUSE).max(self.settings.poll_interval);
                }
            }
            tokio::time::sleep(pause).await;
        }
    }

    /// Takes the index some way towards the node's tip. Returns whether it added blocks.
    async fn round(&self, greeted: &mut bool) -> Result<bool, Error> {
        let info = self.ledger.info().await?;
        if !*greeted {
            check_chain(&self.ledger, self.index.network().preset).await?;
            self.ledger.probe_rest().await?;
            *greeted = true;
        }
        self.index.report(|report| {
            // A fault of the scan stays on show until the step that it stopped has been taken.
            let same_tip = report.ledger.is_some_and(|ledger| ledger.hash == info.hash);
            report.scan_fault.take_if(|(reason, _)| match reason {
                StaleReason::ScanFailed | StaleReason::LedgerBehind => !same_tip && !info.syncing,
                _ => !info.syncing,
            });
            let tip = LedgerTip { height: info.height, hash: info.hash, headers: info.headers };
            report.saw(tip, self.settings.poll_interval);
        });
        if info.syncing {
            return Err(Error::NodeSyncing { height: info.height, headers: info.headers });
        }
        self.leave_stale_blocks(&info).await?;
        let moved = self.scan(&info).await?;
        self.index.report(|report| report.scan_fault = None);
        Ok(moved)
    }

    async fn scan(&self, info: &ChainInfo) -> Result<bool, Error> {
        let first = self.index.totals().tip.map_or(self.index.network().genesis_height, |tip| tip.height.plus(1));
        if first > info.height {
            return Ok(false);
        }
        self.complete_locks(first).await?;
        let mut assembler = Assembler::new(&self.index.view())?;
        let hashes = self.ledger.hashes(first, info.height.min(first.plus(ROUND - 1))).await?;
        let mut groups = self.blocks(first, hashes).ready_chunks(IN_FLIGHT);
        while let Some(group) = groups.next().await {
            let mut ready = Vec::new();
            let assembled = self.assemble(group, &mut assembler, &mut ready).await;
            self.append(&mut ready).await?;
            assembled?;
        }
        Ok(true)
    }

    /// Summaries in order, made in parallel.
    fn blocks(
        &self,
        first: Height,
        hashes: Vec<LedgerHash>,
    ) -> impl Stream<Item = Result<Block, sidelight_ledger::Error>> + Unpin {
        let tasks = (first.0..).map(Height).zip(hashes).map(|(height, hash)| {
            let (ledger, prefix, timer) =
                (self.ledger.clone(), self.index.network().prefix.clone(), self.stages.scan.start_timer());
            AbortOnDropHandle::new(tokio::spawn(async move {
                let _timer = timer;
                ledger.scan(height, hash, &prefix).await
            }))
        });
        stream::iter(tasks).buffered(IN_FLIGHT).map(joined)
    }

    async fn assemble(
        &self,
        group: Vec<Result<Block, sidelight_ledger::Error>>,
        assembler: &mut Assembler,
        ready: &mut Vec<NewBlock>,
    ) -> Result<(), Error> {
        for block in group {
            let block = block?;
            if !assembler.follows(&block) {
                return Err(Error::BadBlock(assembler.next_height(), "the chain forked during the scan"));
            }
            let mut new = assembler.assemble(block)?;
            if Assembler::needs_locks(&new) {
                self.append(ready).await?;
                Assembler::find_locks(&mut new, &self.index.view())?;
                self.prove_locks(&mut new).await?;
            }
            ready.push(new);
        }
        Ok(())
    }

    async fn append(&self, ready: &mut Vec<NewBlock>) -> Result<(), Error> {
        match std::mem::take(ready) {
            blocks if blocks.is_empty() => Ok(()),
            blocks => self.commit(|committer| committer.append(blocks)).await,
        }
    }

    /// Keeps the transaction of each lock in use, for archives. A candidate that came from an archive is checked here.
    async fn prove_locks(&self, new: &mut NewBlock) -> Result<(), Error> {
        for anchor in new.anchors.iter_mut().filter_map(|anchor| anchor.row.as_mut().ok()) {
            let mut forged = BTreeSet::new();
            for lock in &anchor.locks {
                let (height, txid) = (lock.height, lock.id.txid);
                if self.index.view().lock_evidence(height, txid)?.is_some() {
                    continue;
                }
                let hash =
                    if height == new.height { new.block.hash } else { self.index.view().existing_block(height)?.hash };
                let inclusion = match self.ledger.inclusion(height, hash, txid).await {
                    Err(sidelight_ledger::Error::Pruned(_)) => continue,
                    found => found?,
                };
                let paid = (script_hash(&lock.id.script), lock.amount);
                match inclusion.filter(|found| {
                    found.script_output().is_some_and(|output| (output.script_hash, output.amount) == paid)
                }) {
                    Some(inclusion) => new.lock_evidence.push((height, txid, inclusion.to_bytes())),
                    None => _ = forged.insert((height, txid)),
                }
            }
            anchor.locks.retain(|lock| !forged.contains(&(lock.height, lock.id.txid)));
        }
        Ok(())
    }

    /// After a very deep fork, the blocks whose locks are in force again have lost their candidates.
    async fn complete_locks(&self, next: Height) -> Result<(), Error> {
        let network = self.index.network();
        let needed = next.plus(1).minus(network.lock_duration).max(network.genesis_height);
        while let Some(end) = Some(self.index.totals().locks_from).filter(|have| *have > needed) {
            let first = end.minus(ROUND).max(needed);
            let rows: Vec<_> = (first.0..end.0)
                .map(|height| self.index.view().existing_block(Height(height)))
                .collect::<Result<_, _>>()?;
            let mut blocks = self.blocks(first, rows.iter().map(|row| row.hash).collect());
            let mut found = Vec::new();
            for (height, row) in (first.0..).map(Height).zip(&rows) {
                let outputs = blocks.next().await.transpose()?.map(|block| block.script_outputs).unwrap_or_default();
                found.push((height, lock_candidates(&outputs, row)));
            }
            self.commit(move |committer| committer.complete_locks(first, &found)).await?;
        }
        Ok(())
    }
}
