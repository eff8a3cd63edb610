//! Tells a fork from a source that is merely behind, and unwinds to where the chains part.

use sidelight_index::Tip;
use sidelight_ledger::{BestChain, Header};
use sidelight_protocol::{Height, LedgerHash};

use crate::context::Context;
use crate::error::Error;

/// Afterwards the index holds only blocks of the source's best chain.
pub(super) async fn unwind_stale_blocks(context: &Context, best: &BestChain) -> Result<(), Error> {
    let Some(tip) = context
        .index
        .totals()
        .tip
        .filter(|tip| tip.hash != best.hash)
    else {
        return Ok(());
    };
    let first_stale = match first_difference(context, tip.height.min(best.height)).await? {
        Some(height) => height,
        None if best.height >= tip.height => return Ok(()),
        None if is_invalidated(context, tip, best.height).await? => best.height.plus(1),
        None => {
            return Err(Error::NodeBehind {
                node: best.height,
                tip: tip.height,
            });
        }
    };
    // The source may have been replaced between two polls, and another network's chain is no fork.
    context
        .ledger
        .connect(context.index.network().preset)
        .await?;
    tracing::info!(
        "the chain forked: unwinding blocks {first_stale} to {}",
        tip.height
    );
    let _judging = context.mender.judging.read().await;
    loop {
        let is_done = context
            .commit(move |committer| committer.unwind(first_stale))
            .await?;
        context.mender.rewrites.send_replace(());
        if is_done {
            return Ok(());
        }
    }
}

/// The hash of our block at `height`, which is also known for the parent of the first.
fn our_hash(context: &Context, height: Height) -> Result<Option<LedgerHash>, Error> {
    let view = context.index.view();
    if let Some(block) = view.block(height)? {
        return Ok(Some(block.hash));
    }
    let child_header = view
        .block(height.plus(1))?
        .and_then(|child| child.header.try_into().ok());
    Ok(child_header.map(|header| Header(header).parent()))
}

async fn differs_at(context: &Context, height: Height) -> Result<bool, Error> {
    let Some(ours) = our_hash(context, height)? else {
        return Ok(false);
    };
    Ok(context.ledger.hash_at(height).await? != ours)
}

/// The lowest height up to `top` at which the source has another block.
async fn first_difference(context: &Context, top: Height) -> Result<Option<Height>, Error> {
    if !differs_at(context, top).await? {
        return Ok(None);
    }
    let mut low = context.index.network().genesis_height.min(top);
    let mut high = top;
    while low < high {
        let middle = low.plus((high.0 - low.0) / 2);
        if differs_at(context, middle).await? {
            high = middle;
        } else {
            low = middle.plus(1);
        }
    }
    Ok(Some(low))
}

/// Whether the source holds our blocks above its own `best_height` to be invalid, rather than not
/// having them yet.
async fn is_invalidated(context: &Context, tip: Tip, best_height: Height) -> Result<bool, Error> {
    for (height, hash) in context.ledger.invalid_branches(tip.height).await? {
        // A branch that merely leaves our chain says nothing against our blocks.
        if height > best_height && our_hash(context, height)? == Some(hash) {
            return Ok(true);
        }
    }
    Ok(false)
}
