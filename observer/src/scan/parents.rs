//! Finds the parent transactions that tell what an anchor spends, for a source that cannot.
//!
//! They are looked for in the block itself, in the index, in the inbox and at the source, in that
//! order. All but the index's own anchors are then stored, beside the IPFS blocks.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use sidelight_base::spawn_blocking;
use sidelight_cas::Inbox;
use sidelight_index::Index;
use sidelight_ledger::{Block, Evidence, Stored};
use sidelight_protocol::{LedgerHash, multihash};
use tokio::time::{Instant, timeout};

use super::judge::MAX_LISTED_PARENTS;
use crate::context::Context;
use crate::error::Error;

/// The scan waits this long for a few parents, and this long in all for those of the blocks that it
/// commits together. Then it goes on without them.
const SCAN_WAITS: Duration = Duration::from_secs(5);
const SCAN_WAITS_IN_ALL: Duration = Duration::from_secs(60);
/// So many parents are in memory at once.
const ASKED_TOGETHER: usize = 8;

/// Fills in the spent outputs of these blocks' transactions, as far as their parents can be had
/// soon.
pub(super) async fn fill_in(
    context: &Context,
    mut blocks: Vec<Block>,
) -> Result<Vec<Block>, Error> {
    if context.ledger.knows_spent_outputs() || blocks.iter().all(|block| block.marked.is_empty()) {
        return Ok(blocks);
    }
    let deadline = Instant::now() + SCAN_WAITS_IN_ALL;
    let mut asked = HashSet::new();
    loop {
        let (index, inbox) = (context.index.clone(), context.inbox.clone());
        let missing;
        (missing, blocks) =
            spawn_blocking(move || (fill_in_blocks(&index, &inbox, &mut blocks), blocks)).await;
        let mut wanted = missing?;
        wanted.retain(|txid| asked.insert(*txid));
        let mut stored = 0;
        for some in wanted.chunks(ASKED_TOGETHER) {
            match timeout(SCAN_WAITS, fetch(context, some)).await {
                Ok(count) if Instant::now() < deadline => stored += count?,
                _ => break,
            }
        }
        if stored == 0 {
            return Ok(blocks);
        }
    }
}

/// Returns the parents that are missing.
fn fill_in_blocks(
    index: &Index,
    inbox: &Inbox,
    blocks: &mut [Block],
) -> Result<Vec<LedgerHash>, Error> {
    // Most parents are the writer's last anchor, which may not be committed yet.
    let mut uncommitted = HashMap::new();
    let mut missing = Vec::new();
    for block in blocks {
        for parent in std::mem::take(&mut block.parents) {
            index.put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)?;
        }
        for evidence in &mut block.marked {
            missing.extend(fill_in_at_hand(index, inbox, &uncommitted, evidence)?);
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
        if let Some(number) = view.number_of(txid)? {
            let stored = Evidence::from_bytes(&view.evidence(number)?);
            return Ok(stored.map(|stored| stored.inclusion.transaction));
        }
        let key = multihash::of_txid(txid);
        if let Some(bytes) = view.file_block(&key)? {
            return Ok(Some(bytes));
        }
        let supplied = inbox.get(&key);
        if let Some(bytes) = &supplied {
            index.put_file_block(&key, bytes)?;
        }
        Ok(supplied)
    })?;
    missing.truncate(MAX_LISTED_PARENTS);
    Ok(missing)
}

/// Asks the source for parents, and stores those that come. Returns how many did.
pub(super) async fn fetch(context: &Context, txids: &[LedgerHash]) -> Result<usize, Error> {
    let mut stored = 0;
    for some in txids.chunks(ASKED_TOGETHER) {
        let (index, parents) = (
            context.index.clone(),
            context.ledger.transactions(some).await,
        );
        stored += parents.len();
        spawn_blocking(move || {
            parents.iter().try_for_each(|parent| {
                index.put_file_block(&multihash::of_txid(parent.txid), &parent.bytes)
            })
        })
        .await?;
    }
    Ok(stored)
}
