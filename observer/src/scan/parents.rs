//! Finds the parent transactions that tell what an anchor spends, for a source that cannot.
//!
//! They are looked for in the block itself, in the index, in the inbox and at the source, in that
//! order. All but the index's own anchors are then stored, beside the IPFS blocks.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use sidelight_base::{lock, spawn_blocking};
use sidelight_cas::Inbox;
use sidelight_index::Index;
use sidelight_ledger::{Block, Evidence};
use sidelight_protocol::{LedgerHash, multihash};
use tokio::time::{Instant, sleep_until};

use super::judge::MAX_LISTED_PARENTS;
use super::proof::stored_transaction;
use crate::context::Context;
use crate::error::Error;

/// The scan waits this long for the parents of the blocks that it commits together, and then goes
/// on without them. If that was not enough, it waits for none for a while.
const SCAN_WAITS: Duration = Duration::from_secs(4);
const SCAN_SKIPS: Duration = Duration::from_secs(30);
/// So many parents are in memory at once. The scan waits for no transaction that lacks more.
pub(super) const ASKED_TOGETHER: usize = 8;

/// Fills in the spent outputs of these blocks' transactions, as far as their parents can be had
/// soon.
pub(super) async fn fill_in(context: &Context, blocks: Vec<Block>) -> Result<Vec<Block>, Error> {
    if context.ledger.knows_spent_outputs() || blocks.iter().all(|block| block.marked.is_empty()) {
        return Ok(blocks);
    }
    let from_store = |mut blocks: Vec<Block>| {
        let (index, inbox) = (context.index.clone(), context.inbox.clone());
        spawn_blocking(move || {
            fill_in_blocks(&index, &inbox, &mut blocks).map(|missing| (blocks, missing))
        })
    };
    let (blocks, mut missing) = from_store(blocks).await?;
    missing.retain(|own| own.len() <= ASKED_TOGETHER);
    missing.sort_by_key(Vec::len);
    let (mut wanted, mut seen, now) = (missing.concat(), HashSet::new(), Instant::now());
    {
        let asked = lock(&context.asked_parents);
        let skips = asked.scan_skips_until.is_some_and(|until| now < until);
        // A server that has the new block has its parents too, whatever it answered before.
        wanted.retain(|txid| !skips && seen.insert(*txid));
    }
    if wanted.is_empty() {
        return Ok(blocks);
    }
    for some in wanted.chunks(ASKED_TOGETHER) {
        if !fetch(context, some, sleep_until(now + SCAN_WAITS)).await? {
            lock(&context.asked_parents).scan_skips_until = Some(Instant::now() + SCAN_SKIPS);
            break;
        }
    }
    Ok(from_store(blocks).await?.0)
}

/// Returns the missing parents of each transaction.
fn fill_in_blocks(
    index: &Index,
    inbox: &Inbox,
    blocks: &mut [Block],
) -> Result<Vec<Vec<LedgerHash>>, Error> {
    // Most parents are the writer's last anchor, which may not be committed yet.
    let mut uncommitted = HashMap::new();
    let mut missing = Vec::new();
    for block in blocks {
        for parent in std::mem::take(&mut block.parents) {
            index.put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)?;
        }
        for evidence in &mut block.marked {
            missing.push(fill_in_at_hand(index, inbox, &uncommitted, evidence)?);
            let inclusion = &evidence.inclusion;
            uncommitted.insert(inclusion.txid(), inclusion.transaction.clone());
        }
    }
    Ok(missing)
}

/// Fills in one transaction's spent outputs with no network. Returns the first of the parents that
/// are missing.
pub(super) fn fill_in_at_hand(
    index: &Index,
    inbox: &Inbox,
    uncommitted: &HashMap<LedgerHash, Vec<u8>>,
    evidence: &mut Evidence,
) -> Result<Vec<LedgerHash>, Error> {
    let view = index.view();
    let mut missing = evidence.fill_in(|txid| {
        if let Some(bytes) = uncommitted.get(&txid) {
            return Ok::<_, Error>(Some(bytes.clone()));
        }
        if let Some(bytes) = stored_transaction(&view, txid)? {
            return Ok(Some(bytes));
        }
        let key = multihash::of_txid(txid);
        let supplied = inbox.get(&key);
        if let Some(bytes) = &supplied {
            index.put_file_block(&key, bytes)?;
        }
        Ok(supplied)
    })?;
    missing.truncate(MAX_LISTED_PARENTS);
    Ok(missing)
}

/// Asks the source for a few parents, and stores those that come. Returns whether it had answered
/// before `give_up` ended.
pub(super) async fn fetch(
    context: &Context,
    txids: &[LedgerHash],
    give_up: impl Future<Output = ()>,
) -> Result<bool, Error> {
    let mut parents = Vec::new();
    let has_answered = tokio::select! {
        biased;
        () = context.ledger.transactions(txids, &mut parents) => true,
        () = give_up => false,
    };
    let came: Vec<LedgerHash> = parents.iter().map(|parent| parent.txid).collect();
    let index = context.index.clone();
    let store = move || {
        parents.iter().try_for_each(|parent| {
            index.put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)
        })
    };
    spawn_blocking(store).await?;
    let mut asked = lock(&context.asked_parents);
    for &txid in txids {
        if came.contains(&txid) {
            asked.came(txid);
        } else if has_answered {
            asked.did_not_come(txid, context.settings.max_retry_after);
        }
    }
    Ok(has_answered)
}
