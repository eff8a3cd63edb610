//! Collects the parents of anchors whose spent outputs a source has only told, so that an archive
//! can prove them, and mends what they disprove.

use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::spawn_blocking;
use sidelight_index::{Index, Tip};
use sidelight_ledger::{Evidence, Inclusion, Stored};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, multihash};
use tokio::time::sleep;

use super::decide::stored_evidence;
use super::mend::Correction;
use super::parents::ASKED_TOGETHER;
use super::proof::{proved_spent, stored_transaction};
use crate::context::Context;
use crate::error::Error;

const BOOKMARK: &str = "parents";
/// The transactions that are looked at in one step. A step ends with a whole block.
const STEP: usize = 500;
const PAUSE_AFTER_OUTAGE: Duration = Duration::from_secs(2);

/// A transaction, and those of its parents that the index lacks.
struct Lacking {
    block: (Height, LedgerHash),
    spender: Inclusion,
    txids: Vec<LedgerHash>,
}

/// Goes through the anchors once, and then follows the scan. A parent that the source does not have
/// is not asked for again.
pub(crate) async fn run(context: &Context) -> Result<Infallible, Error> {
    let index = &context.index;
    let mut progress = index.watch();
    let mut done: Option<BlockId> = index.bookmark(BOOKMARK)?;
    let mut mends = index.view().trust()?.mends;
    loop {
        let tip = progress.borrow_and_update().totals.tip;
        // A mend may have added an anchor to a block that has been passed.
        let mends_now = index.view().trust()?.mends;
        if mends_now != mends {
            (mends, done) = (mends_now, None);
        }
        if done == tip.map(|tip| (tip.height, tip.hash)) || tip.is_none() {
            context.parents_collected_at.send_replace(tip);
            _ = progress.changed().await;
            continue;
        }
        let own = index.clone();
        let (lacking, reached) = spawn_blocking(move || next_step(&own, done)).await?;
        match collect(context, &lacking).await {
            Ok(()) => done = reached,
            Err(Error::Ledger(error)) => {
                tracing::debug!("parent transactions cannot be collected: {error}");
                context.parents_collected_at.send_replace(tip);
                sleep(PAUSE_AFTER_OUTAGE).await;
            }
            Err(other) => return Err(other),
        }
        if let Some(done) = done.filter(|_| !lacking.is_empty()) {
            index.set_bookmark(BOOKMARK, &done)?;
        }
    }
}

type BlockId = (Height, LedgerHash);

/// What the blocks after `done` lack, and the last of them that was looked at.
fn next_step(
    index: &Index,
    done: Option<BlockId>,
) -> Result<(Vec<Lacking>, Option<BlockId>), Error> {
    /// After a fork, so many blocks are looked at again.
    const AFTER_FORK: u32 = 1000;
    let view = index.view();
    let from = match done {
        Some((height, hash)) if view.block(height)?.is_some_and(|block| block.hash == hash) => {
            height.plus(1)
        }
        Some((height, _)) => height.minus(AFTER_FORK),
        None => Height(0),
    };
    let mut reached = view
        .totals()?
        .tip
        .map(|Tip { height, hash, .. }| (height, hash));
    let mut lacking = Vec::new();
    let mut last = None;
    for (count, row) in view.evidence_from(AnchorNumber::new(from, 0)).enumerate() {
        let (number, bytes) = row?;
        let block = (number.height(), view.existing_block(number.height())?.hash);
        if count >= STEP && last != Some(block) {
            reached = last;
            break;
        }
        last = Some(block);
        let Some(evidence) = Evidence::from_bytes(&bytes) else {
            continue;
        };
        let mut txids = Vec::new();
        for txid in evidence.proving_parents() {
            if stored_transaction(&view, txid)?.is_none() {
                txids.push(txid);
            }
        }
        if !txids.is_empty() {
            lacking.push(Lacking {
                block,
                spender: evidence.inclusion,
                txids,
            });
        }
    }
    Ok((lacking, reached))
}

async fn collect(context: &Context, lacking: &[Lacking]) -> Result<(), Error> {
    for Lacking {
        block,
        spender,
        txids,
    } in lacking
    {
        for some in txids.chunks(ASKED_TOGETHER) {
            let mut found = Vec::new();
            context
                .ledger
                .parents(*block, spender, some, &mut found)
                .await?;
            let (index, is_whole) = (context.index.clone(), found.len() == some.len());
            let store = move || {
                found.iter().try_for_each(|parent| {
                    index.put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)
                })
            };
            spawn_blocking(store).await?;
            if !is_whole {
                break;
            }
        }
        mend_misstated(context, *block).await?;
    }
    Ok(())
}

/// Goes by the parents where a trusted block's source has said something else, and names it.
async fn mend_misstated(context: &Context, (height, hash): BlockId) -> Result<(), Error> {
    let index = context.index.clone();
    let check = move || {
        let view = index.view();
        let trusted = view.trust()?.next_range(height);
        let Some(range) = trusted.filter(|range| range.from == height) else {
            return Ok(None);
        };
        let (mut marked, mut misstated) = (stored_evidence(&view, height)?, None);
        for evidence in marked.iter_mut().filter(|one| one.spent.is_some()) {
            let proved = proved_spent(&view, evidence)?;
            if proved.is_some() && proved != evidence.clone().normalized().spent {
                evidence.spent = proved;
                misstated = Some(evidence.inclusion.txid());
            }
        }
        let Some(txid) = misstated else {
            return Ok(None);
        };
        let fault = format!("misstated what transaction {txid} spends");
        index.committer()?.change_trust(|trust| {
            if let Some(first) = trust.add_finding(&range.source, height, &fault) {
                tracing::warn!("{first}");
            }
        })?;
        Ok::<_, Error>(Some(marked))
    };
    if let marked @ Some(_) = spawn_blocking(check).await? {
        let correction = Correction {
            hash,
            marked,
            ..Correction::default()
        };
        context.mender.mend([(height, correction)].into()).await?;
    }
    Ok(())
}
