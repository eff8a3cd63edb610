//! Scans blocks that rest on someone's word from the operator's own source, and mends what differs.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use sidelight_archive::Part;
use sidelight_base::spawn_blocking;
use sidelight_ledger::{Block, BlockSource, Error as LedgerError};
use sidelight_observer::{Correction, UnprovenLock};
use sidelight_protocol::{Height, multihash};
use tokio::time::sleep;

use crate::error::Error;
use crate::follower::Follower;
use crate::scanned::{Scanned, faults};

/// The blocks of one step. The audit's place is saved after each.
const STEP: u32 = 200;
/// The audit asks for this share of the blocks that the source takes at once, so a new block finds
/// room.
const SHARE: usize = 4;
const IDLE: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(600);
const NO_PARENT: &str = "no source gives the parent transaction that proves an anchor's fee";
/// A block is asked for this often, so that one lost request does not undo a step.
const TRIES: u32 = 5;

/// How far a pass over the disputes and the trusted blocks has come. What it cannot prove is left
/// for the next.
#[derive(Default)]
struct Pass {
    disputes_from: Height,
    blocks_from: Height,
    fault: Option<String>,
}

impl Follower {
    /// Decides old disputes, and audits if that is asked for. It works only while the scan is at
    /// the tip.
    pub(crate) async fn audit(&self) -> Infallible {
        if self.own.is_none() {
            return std::future::pending().await;
        }
        let (mut pass, mut pause) = (Pass::default(), PAUSE_AFTER_FAULT);
        let mut has_begun = false;
        loop {
            let is_wanted = self.settings.audit
                && (self.index.view().trust()).is_ok_and(|trust| !trust.ranges.is_empty());
            self.index.report(|report| report.is_auditing = is_wanted);
            // A mend starts the fetch over, so the first files go before it.
            let status = self.index.status();
            has_begun |= status.synced;
            if !(has_begun && status.scanned) {
                sleep(IDLE).await;
                continue;
            }
            match self.audit_step(&mut pass).await {
                Ok(true) => self.report_audit_fault(pass.fault.clone()),
                Ok(false) => {
                    let fault = std::mem::take(&mut pass).fault;
                    let is_stuck = fault.is_some();
                    self.report_audit_fault(fault);
                    sleep(if is_stuck { pause } else { IDLE }).await;
                    pause = match is_stuck {
                        true => MAX_PAUSE.min(pause * 2),
                        false => PAUSE_AFTER_FAULT,
                    };
                }
                Err(error) => {
                    let fault = format!("the audit cannot go on: {}", explain(&error));
                    self.report_audit_fault(Some(fault));
                    sleep(PAUSE_AFTER_FAULT).await;
                }
            }
        }
    }

    fn report_audit_fault(&self, fault: Option<String>) {
        fault.iter().for_each(|fault| self.warn("audit", fault));
        *sidelight_base::lock(&self.audit_fault) = fault;
    }

    /// Returns false when the pass has nothing left.
    async fn audit_step(&self, pass: &mut Pass) -> Result<bool, Error> {
        let trust = self.index.view().trust()?;
        let disputed = trust.disputes.iter().map(|dispute| dispute.height);
        if let Some(height) = disputed.filter(|at| *at >= pass.disputes_from).min() {
            pass.disputes_from = height.plus(1);
            if let Some(cause) = self.decide(height).await? {
                let fault = format!("the dispute on block {height} cannot be decided: {cause}");
                pass.fault = Some(fault);
            }
            return Ok(true);
        }
        let next = trust.next_range(pass.blocks_from);
        let Some(range) = next.filter(|_| self.settings.audit) else {
            return Ok(false);
        };
        let last = range.to.min(range.from.plus(STEP - 1));
        let hash = self.our_hash(last)?;
        let heights: Vec<Height> = (range.from.0..=last.0).map(Height).collect();
        let unproven = self.scan_again(&heights, None).await?;
        if let Some(height) = unproven.first() {
            pass.fault = Some(format!("block {height} cannot be audited yet: {NO_PARENT}"));
        }
        pass.blocks_from = last.plus(1);
        let index = self.index.clone();
        self.change_trust(move |trust| {
            let block = index.view().block(last);
            if block.is_ok_and(|block| block.map(|block| block.hash) == hash) {
                trust.audited(range.from..=last, &unproven);
            }
            if trust.ranges.is_empty() {
                tracing::info!("the audit is done: no block rests on anyone's word");
            }
        })
        .await?;
        Ok(true)
    }

    /// Ends the disputes on a block, or says why the own source cannot.
    async fn decide(&self, height: Height) -> Result<Option<String>, Error> {
        match self.scan_again(&[height], None).await {
            Ok(unproven) if unproven.is_empty() => {}
            Ok(_) => return Ok(Some(NO_PARENT.to_owned())),
            Err(error @ Error::Ledger(_)) => return Ok(Some(explain(&error))),
            Err(other) => return Err(other),
        }
        // The list may have been cut short, so the nodes are compared again.
        self.change_trust(move |trust| {
            trust.disputes.retain(|dispute| dispute.height != height);
            trust.compare_again_from(height);
        })
        .await?;
        Ok(None)
    }

    /// Takes these blocks, in ascending order, as the own source has them, and names whoever had
    /// them otherwise. `other` is a node that has stated them too. Returns those that hold an
    /// anchor whose fee is still only stated.
    pub(crate) async fn scan_again(
        &self,
        heights: &[Height],
        other: Option<(&str, &Part)>,
    ) -> Result<Vec<Height>, Error> {
        let Some(own) = self.own.as_deref() else {
            return Ok(heights.to_vec());
        };
        let at_once = (own.blocks_at_once() / SHARE).max(1);
        let summaries = stream::iter(heights.to_vec()).map(|height| self.true_block(own, height));
        let truths: Vec<(Height, Block)> = summaries.buffered(at_once).try_collect().await?;

        let mut findings = Vec::new();
        if let Some((name, part)) = other {
            let view = self.index.view();
            findings.extend(
                faults(&view, part, &truths)?
                    .into_iter()
                    .map(|(height, fault)| (name.to_owned(), height, fault)),
            );
        }
        let index = self.index.clone();
        let Scanned {
            corrections,
            our_faults,
            unproven,
        } = spawn_blocking(move || Scanned::of(&index, truths)).await?;
        let trust = self.index.view().trust()?;
        let source = |height| {
            trust
                .next_range(height)
                .map_or("the index".to_owned(), |range| range.source)
        };
        findings.extend(
            our_faults
                .into_iter()
                .map(|(height, fault)| (source(height), height, fault)),
        );
        self.name(findings).await?;

        let mut proofs: BTreeMap<Height, Correction> = BTreeMap::new();
        let mended = self.mender.mend(corrections).await?;
        let gained = |(height, txid)| (source(height), height, format!("left out the lock {txid}"));
        self.name(
            mended
                .gained
                .into_iter()
                .filter(|(height, _)| heights.contains(height))
                .map(gained)
                .collect(),
        )
        .await?;
        for UnprovenLock {
            height,
            block_hash,
            txid,
        } in mended.unproven
        {
            let lock = match own.inclusion(height, block_hash, txid).await {
                Err(error) if error.is_block_gone() => None,
                answer => answer?,
            };
            let proof = proofs.entry(height).or_default();
            proof.hash = block_hash;
            proof.locks.extend(lock);
        }
        self.mender.mend(proofs).await?;
        Ok(unproven)
    }

    /// A block from the own source, with the parents that it takes to tell what its anchors spend.
    async fn true_block(
        &self,
        own: &dyn BlockSource,
        height: Height,
    ) -> Result<(Height, Block), Error> {
        let hash = self
            .our_hash(height)?
            .ok_or(LedgerError::ChainChanged(height))?;
        let mut tries = 1;
        let block = loop {
            match own
                .summary(height, hash, &self.index.network().prefix)
                .await
            {
                Err(error) if error.is_outage() && tries < TRIES => tries += 1,
                answer => break answer?,
            }
            sleep(IDLE).await;
        };
        let mut wanted = Vec::new();
        for txid in block
            .marked
            .iter()
            .flat_map(|evidence| evidence.needed_parents())
        {
            let view = self.index.view();
            let is_at_hand = view.has_file_block(&multihash::of_txid(txid))?
                || view.number_of(txid)?.is_some()
                || block.parents.iter().any(|parent| parent.txid == txid);
            if !is_at_hand && !wanted.contains(&txid) {
                wanted.push(txid);
            }
        }
        for txid in wanted {
            let mut found = Vec::new();
            own.transactions(&[txid], &mut found).await;
            for parent in found {
                self.index
                    .put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)?;
            }
        }
        Ok((height, block))
    }
}

/// The advice that comes with a pruned block is for a scan, and no archive can help an audit.
fn explain(error: &Error) -> String {
    match error {
        Error::Ledger(LedgerError::Pruned(height)) => format!(
            "Bitcoin Core has pruned block {height}; use one that has it, or set \
             bitcoin.source to peers"
        ),
        other => other.to_string(),
    }
}
