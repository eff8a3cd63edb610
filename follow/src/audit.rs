//! Scans blocks that rest on someone's word from the operator's own source, and mends what differs.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use sidelight_archive::Part;
use sidelight_base::spawn_blocking;
use sidelight_index::{Index, View};
use sidelight_ledger::{Block, BlockSource, Error as LedgerError, ScriptOutput};
use sidelight_observer::{Correction, UnprovenLock, prove_spent};
use sidelight_protocol::{FREE_OPERATIONS, Height, multihash, operations_bought};
use tokio::time::sleep;

use crate::compare::accounts;
use crate::differences::Differences;
use crate::error::Error;
use crate::follower::Follower;

/// The blocks of one step. The audit's place is saved after each.
const STEP: u32 = 200;
/// The audit asks for this share of the blocks that the source takes at once, so a new block finds
/// room.
const SHARE: usize = 4;
const IDLE: Duration = Duration::from_millis(100);
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(2);

impl Follower {
    /// Decides old disputes, and audits if that is asked for. It works only while the scan is at
    /// the tip.
    pub(crate) async fn audit(&self) -> Infallible {
        if self.own.is_none() {
            return std::future::pending().await;
        }
        loop {
            let pause = match self.audit_step().await {
                Ok(true) => continue,
                Ok(false) => IDLE,
                Err(error) => {
                    self.warn("audit", format_args!("the audit cannot go on: {error}"));
                    *sidelight_base::lock(&self.audit_fault) =
                        Some(format!("the audit cannot go on: {error}"));
                    PAUSE_AFTER_FAULT
                }
            };
            sleep(pause).await;
        }
    }

    /// Returns whether it did anything.
    async fn audit_step(&self) -> Result<bool, Error> {
        let trust = self.index.view().trust()?;
        let next = trust.ranges.first().filter(|_| self.settings.audit);
        self.index
            .report(|report| report.is_auditing = next.is_some());
        if !self.index.status().scanned {
            return Ok(false);
        }
        if let Some(dispute) = trust.disputes.first().cloned() {
            self.scan_again(&[dispute.height], None).await?;
            // The list may have been cut short, so that node is compared again.
            self.change_trust(move |trust| {
                trust
                    .disputes
                    .retain(|other| other.height != dispute.height || other.other != dispute.other);
                if let Some(compared) = trust.compared.get_mut(&dispute.other) {
                    *compared = dispute.height.minus(1).min(*compared);
                }
            })
            .await?;
        } else if let Some(range) = next {
            let last = range.to.min(range.from.plus(STEP - 1));
            let hash = self.our_hash(last)?;
            let heights: Vec<Height> = (range.from.0..=last.0).map(Height).collect();
            self.scan_again(&heights, None).await?;
            let index = self.index.clone();
            self.change_trust(move |trust| {
                if index
                    .view()
                    .block(last)
                    .is_ok_and(|block| block.map(|block| block.hash) == hash)
                {
                    trust.audited_to(last);
                }
                if trust.ranges.is_empty() {
                    tracing::info!("the audit is done: no block rests on anyone's word");
                }
            })
            .await?;
        } else {
            return Ok(false);
        }
        *sidelight_base::lock(&self.audit_fault) = None;
        Ok(true)
    }

    /// Takes these blocks, in ascending order, as the own source has them, and names whoever had
    /// them otherwise. `other` is a node that has stated them too.
    pub(crate) async fn scan_again(
        &self,
        heights: &[Height],
        other: Option<(&str, &Part)>,
    ) -> Result<(), Error> {
        let Some(own) = self.own.as_deref() else {
            return Ok(());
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
        let (corrections, our_faults) = spawn_blocking(move || corrections(&index, truths)).await?;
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
                Err(LedgerError::Pruned(_)) => None,
                answer => answer?,
            };
            let proof = proofs.entry(height).or_default();
            proof.hash = block_hash;
            proof.locks.extend(lock);
        }
        self.mender.mend(proofs).await?;
        Ok(())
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
        let block = own
            .summary(height, hash, &self.index.network().prefix)
            .await?;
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

/// The blocks in which a part departs from the truth, and how.
fn faults(
    view: &View<'_>,
    part: &Part,
    truths: &[(Height, Block)],
) -> Result<Vec<(Height, String)>, Error> {
    let mut faults = Vec::new();
    for (height, account) in accounts(part) {
        let Ok(place) = truths.binary_search_by_key(&height, |(height, _)| *height) else {
            continue;
        };
        let fee = view
            .block(height)?
            .map_or(0.0, |block| block.normalized_fee);
        // The margin leaves out an output that another normalized fee would have made too small to
        // list.
        let could_be_lock = |output: &ScriptOutput| {
            operations_bought(output.amount, fee as u64) > 2 * u64::from(FREE_OPERATIONS)
        };
        let truth = &truths[place].1;
        if account.block.header == truth.header {
            faults.extend(
                Differences::fault_of(account, truth, could_be_lock).map(|fault| (height, fault)),
            );
        }
    }
    Ok(faults)
}

type Faults = Vec<(Height, String)>;

/// What makes the index's blocks the true ones, and where they were not.
fn corrections(
    index: &Index,
    mut truths: Vec<(Height, Block)>,
) -> Result<(BTreeMap<Height, Correction>, Faults), Error> {
    let (Some((first, _)), Some((last, _))) = (truths.first(), truths.last()) else {
        return Ok(Default::default());
    };
    let ours = Part::of(&index.view(), *first..=*last)?;
    for (_, truth) in &mut truths {
        prove_spent(index, std::slice::from_mut(truth))?;
    }
    let our_faults = faults(&index.view(), &ours, &truths)?;
    let mut corrections = BTreeMap::new();
    for (height, mut truth) in truths {
        let stated = ours
            .blocks
            .get((height.0 - ours.first.0) as usize)
            .map(|block| &block.marked[..])
            .unwrap_or_default();
        // Peers do not tell what is spent, so without its parents an anchor stays as it was stated.
        for evidence in truth
            .marked
            .iter_mut()
            .filter(|evidence| evidence.spent.is_none())
        {
            let same = stated
                .iter()
                .find(|own| own.inclusion == evidence.inclusion);
            evidence.spent = same.and_then(|own| own.spent.clone());
        }
        let correction = Correction {
            hash: truth.header.hash(),
            totals: Some((truth.coinbase_value, truth.transactions)),
            marked: Some(truth.marked),
            script_outputs: Some(truth.script_outputs),
            locks: Vec::new(),
        };
        corrections.insert(height, correction);
    }
    Ok((corrections, our_faults))
}
