//! Folds a DID's operations into its state: from scratch, or one operation at a time.

use crate::chain::ChainWalk;
use crate::{AnchorNumber, Anchored, Chain, Draft, History, Operation, State};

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

/// Brings `draft`, the fold of `history` without `added`, up to date with it. `history` already
/// holds `added`. Returns whether the state may have changed.
///
/// An operation that extends a chain, that has no bearing on it, or that was anchored before, costs
/// a look-up or two however long the chain is. That covers all that a stranger can anchor. Only one
/// that may rewrite the past folds from scratch.
pub fn advance<H: History>(
    draft: &mut Option<Draft>,
    added: Anchored,
    history: &mut H,
) -> Result<bool, H::Error> {
    let number = added.stamp.number;
    let rewrites = match (draft.as_mut(), added.operation.filed_under()) {
        (current, None) => {
            let earliest = current.is_none_or(|current| number < current.head().created.number);
            earliest && matches!(added.operation, Operation::Create { .. })
        }
        (None, Some(_)) => false,
        (Some(current), Some((chain, commit))) if current.head().expects(chain) == Some(commit) => {
            match extend(current, chain, added, history)? {
                Extension::Skipped => false,
                Extension::Done => return Ok(true),
                Extension::NeedsFold => true,
            }
        }
        // Elsewhere it can only displace an operation that was anchored later under the same commit
        // value.
        (Some(current), Some((chain, commit))) => {
            number < current.head().version()
                && history.first_under(chain, commit, number.next())?.is_some()
                && !has_earlier_twin(&added, history)?
        }
    };
    if rewrites {
        *draft = fold(history)?.map(Draft::from);
    }
    Ok(rewrites)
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

/// The commit value that a chain ends with. It applies no patch.
fn end_of<H: History>(chain: Chain, history: &mut H) -> Result<Option<[u8; 32]>, H::Error> {
    let Some(create) = history.first_create()? else {
        return Ok(None);
    };
    let mut walk = ChainWalk::new(Chain::Recovery, create.operation.starts(Chain::Recovery));
    let last = walk.finish(history)?.unwrap_or(create);
    if chain == Chain::Update {
        walk = ChainWalk::new(chain, last.operation.starts(chain));
        walk.finish(history)?;
    }
    Ok(walk.expected())
}

enum Extension {
    Skipped,
    Done,
    NeedsFold,
}

/// Adds an operation to the end of its chain, and then those that were waiting for it.
fn extend<H: History>(
    draft: &mut Draft,
    chain: Chain,
    added: Anchored,
    history: &mut H,
) -> Result<Extension, H::Error> {
    let mut next = Some(added);
    let mut is_first = true;
    while let Some(operation) = next.take() {
        let current = draft.head().expects(chain).copied();
        if let Some(commit) = operation.operation.next_commit() {
            if Some(*commit) == current {
                return Ok(if is_first {
                    Extension::Skipped
                } else {
                    Extension::NeedsFold
                });
            }
            // A used commitment has an applied operation under it, and none of those is later than
            // the version. Only the whole chain can tell whether such a one has been used.
            next = history.first_under(chain, commit, AnchorNumber::FIRST)?;
            let version = draft.head().version();
            if next
                .as_ref()
                .is_some_and(|waiting| waiting.stamp.number <= version)
            {
                let is_skipped = is_first
                    && (has_earlier_twin(&operation, history)?
                        || end_of(chain, history)? == current);
                return Ok(if is_skipped {
                    Extension::Skipped
                } else {
                    Extension::NeedsFold
                });
            }
        }
        if draft.is_overfull() {
            return Ok(Extension::NeedsFold);
        }
        draft.apply(operation);
        is_first = false;
    }
    if chain == Chain::Recovery {
        walk(draft, Chain::Update, history)?;
    }
    Ok(Extension::Done)
}

#[cfg(test)]
mod tests;
