//! Folds a DID's operations into its state: from scratch, or one operation at a time.

use crate::chain::ChainWalk;
use crate::{AnchorNumber, Anchored, Chain, Draft, History, Operation, Stamp, State, Until};

/// The state that `history` gives, or none without a usable create.
pub fn fold<H: History>(history: &mut H) -> Result<Option<State>, H::Error> {
    let Some(mut draft) = history.first_create()?.and_then(Draft::start) else {
        return Ok(None);
    };
    for chain in [Chain::Recovery, Chain::Update] {
        walk(&mut draft, chain, history)?;
    }
    Ok(Some(draft.into_state()))
}

/// Applies one chain, from its first commitment, which `draft` has, to its end.
fn walk<H: History>(draft: &mut Draft, chain: Chain, history: &mut H) -> Result<(), H::Error> {
    let mut walk = ChainWalk::new(chain, draft.head().expects(chain));
    while let Some(operation) = walk.next(history)? {
        draft.apply(operation);
    }
    Ok(())
}

/// The version that follows the one at `last`: the first later operation that extends a chain.
pub fn version_after<H: History>(
    history: &mut H,
    last: AnchorNumber,
) -> Result<Option<Stamp>, H::Error> {
    let mut next = Vec::new();
    for chain in [Chain::Recovery, Chain::Update] {
        if let Some(mut walk) = walk_to_end(chain, &mut Until { history, last })? {
            next.extend(walk.next(history)?.map(|operation| operation.stamp));
        }
    }
    Ok(next.into_iter().min())
}

/// What [`advance`] has done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Advance {
    Unchanged,
    Changed,
    /// The draft is of no more use, and only [`fold`] can tell the state. That can wait until all
    /// operations at hand are stored.
    NeedsFold,
}

/// Brings `draft`, the fold of `history` without `added`, up to date with it. `history` already
/// holds `added`.
///
/// An operation that extends a chain, that has no bearing on it, or that was anchored before, costs
/// a look-up or two however long the chain is. That covers all that a stranger can anchor. The
/// DID's owner can make one that needs a walk along a chain, and a draft allows one such walk.
pub fn advance<H: History>(
    draft: &mut Option<Draft>,
    added: Anchored,
    history: &mut H,
) -> Result<Advance, H::Error> {
    let number = added.stamp.number;
    let rewrites = match (draft.as_mut(), added.operation.filed_under()) {
        (current, None) => {
            let earliest = current.is_none_or(|current| number < current.head().created.number);
            earliest && matches!(added.operation, Operation::Create { .. })
        }
        (None, Some(_)) => false,
        (Some(current), Some((chain, commit))) if current.head().expects(chain) == Some(commit) => {
            return extend(current, chain, added, history);
        }
        // Elsewhere it can only displace an operation that was anchored later under the same commit
        // value.
        (Some(current), Some((chain, commit))) => {
            number < current.head().version()
                && history.first_under(chain, commit, number.next())?.is_some()
                && !has_earlier_twin(&added, history)?
        }
    };
    Ok(if rewrites {
        Advance::NeedsFold
    } else {
        Advance::Unchanged
    })
}

/// Whether an earlier operation leads from the same commitment to the same one. Any walk meets that
/// first, and takes it or passes over both.
fn has_earlier_twin<H: History>(added: &Anchored, history: &mut H) -> Result<bool, H::Error> {
    let Some((chain, commit)) = added.operation.filed_under() else {
        return Ok(false);
    };
    let mut from = AnchorNumber::FIRST;
    while let Some(other) = history.first_under(chain, commit, from)?
        && other.stamp.number < added.stamp.number
    {
        if other.operation.next_commit() == added.operation.next_commit() {
            return Ok(true);
        }
        from = other.stamp.number.next();
    }
    Ok(false)
}

/// A walk that has reached the end of a chain, unless there is no create. It applies no patch.
fn walk_to_end<H: History>(chain: Chain, history: &mut H) -> Result<Option<ChainWalk>, H::Error> {
    let Some(create) = history.first_create()? else {
        return Ok(None);
    };
    let mut walk = ChainWalk::new(Chain::Recovery, create.operation.starts(Chain::Recovery));
    let last = walk.finish(history)?.unwrap_or(create);
    if chain == Chain::Update {
        walk = ChainWalk::new(chain, last.operation.starts(chain));
        walk.finish(history)?;
    }
    Ok(Some(walk))
}

/// Whether the chain still ends where `draft` has it, for an operation that may commit to a used
/// key. It is false too if finding out is not worth it.
fn is_passed_over<H: History>(
    draft: &mut Draft,
    chain: Chain,
    added: &Anchored,
    history: &mut H,
) -> Result<bool, H::Error> {
    if has_earlier_twin(added, history)? {
        return Ok(true);
    }
    if !draft.allow_walk() {
        return Ok(false);
    }
    let end = walk_to_end(chain, history)?.and_then(|walk| walk.expected());
    Ok(end.as_ref() == draft.head().expects(chain))
}

/// Adds an operation to the end of its chain, and then those that were waiting for it.
fn extend<H: History>(
    draft: &mut Draft,
    chain: Chain,
    added: Anchored,
    history: &mut H,
) -> Result<Advance, H::Error> {
    if added.operation.next_commit() == draft.head().expects(chain) {
        return Ok(Advance::Unchanged);
    }
    let mut next = Some(added);
    let mut is_first = true;
    while let Some(operation) = next.take() {
        if let Some(commit) = operation.operation.next_commit() {
            // A used commitment has an applied operation under it, and none of those is later than
            // the version. Only the whole chain can tell whether such a one has been used.
            next = history.first_under(chain, commit, AnchorNumber::FIRST)?;
            let version = draft.head().version();
            if draft.head().expects(chain) == Some(commit)
                || next
                    .as_ref()
                    .is_some_and(|waiting| waiting.stamp.number <= version)
            {
                let is_skipped = is_first && is_passed_over(draft, chain, &operation, history)?;
                return Ok(if is_skipped {
                    Advance::Unchanged
                } else {
                    Advance::NeedsFold
                });
            }
        }
        if draft.is_overfull() {
            return Ok(Advance::NeedsFold);
        }
        draft.apply(operation);
        is_first = false;
    }
    // A recover may lead to updates that are stored already.
    if chain == Chain::Recovery
        && let Some(commit) = draft.head().expects(Chain::Update)
        && history
            .first_under(Chain::Update, commit, AnchorNumber::FIRST)?
            .is_some()
    {
        return Ok(Advance::NeedsFold);
    }
    Ok(Advance::Changed)
}

#[cfg(test)]
mod tests;
