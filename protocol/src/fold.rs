//! Folds a DID's operations into its state: from scratch, or one operation at a time.

use crate::chain::ChainWalk;
use crate::{AnchorNumber, Anchored, Chain, History, Operation, State};

/// The state that `history` gives, or none without a usable create.
pub fn fold<H: History>(history: &mut H) -> Result<Option<State>, H::Error> {
    let Some(mut state) = history.first_create()?.and_then(State::start) else {
        return Ok(None);
    };
    walk(&mut state, Chain::Recovery, history)?;
    walk(&mut state, Chain::Update, history)?;
    Ok(Some(state))
}

/// Applies one chain, from the commitment that `state` has to its end.
fn walk<H: History>(state: &mut State, chain: Chain, history: &mut H) -> Result<(), H::Error> {
    let mut walk = ChainWalk::new(chain, state.expects(chain));
    while let Some(operation) = walk.next(history)? {
        state.apply(operation);
    }
    Ok(())
}

/// Brings `state`, the fold of `history` without `added`, up to date with it. `history` already
/// holds `added`. Returns whether the state may have changed.
///
/// An operation that extends a chain, or that has no bearing on it, costs a look-up or two however
/// long the chain is. Only one that may rewrite the past folds from scratch.
pub fn advance<H: History>(
    state: &mut Option<State>,
    added: Anchored,
    history: &mut H,
) -> Result<bool, H::Error> {
    let number = added.stamp.number;
    let rewrites = match (state.as_mut(), added.operation.filed_under()) {
        (current, None) => {
            let earliest = current.is_none_or(|current| number < current.created.number);
            earliest && matches!(added.operation, Operation::Create { .. })
        }
        (None, Some(_)) => false,
        (Some(current), Some((chain, commit))) if current.expects(chain) == Some(commit) => {
            match extend(current, chain, added, history)? {
                Extension::Skipped => false,
                Extension::Done => return Ok(true),
                Extension::Unsure => true,
            }
        }
        // Elsewhere it can only displace an operation that was anchored later under the same commit
        // value.
        (Some(current), Some((chain, commit))) => {
            number < current.version()
                && history.first_under(chain, commit, number.next())?.is_some()
        }
    };
    if rewrites {
        *state = fold(history)?;
    }
    Ok(rewrites)
}

enum Extension {
    Skipped,
    Done,
    /// Only the whole chain can tell whether a commitment has been used.
    Unsure,
}

/// Adds an operation to the end of its chain, and then those that were waiting for it.
fn extend<H: History>(
    state: &mut State,
    chain: Chain,
    added: Anchored,
    history: &mut H,
) -> Result<Extension, H::Error> {
    if added.operation.next_commit() == state.expects(chain) {
        return Ok(Extension::Skipped);
    }
    let mut next = Some(added);
    while let Some(operation) = next.take() {
        if let Some(commit) = operation.operation.next_commit() {
            if Some(commit) == state.expects(chain) {
                return Ok(Extension::Unsure);
            }
            // A used commitment has an applied operation under it, and none of those is later than
            // the version.
            next = history.first_under(chain, commit, AnchorNumber::FIRST)?;
            if next
                .as_ref()
                .is_some_and(|waiting| waiting.stamp.number <= state.version())
            {
                return Ok(Extension::Unsure);
            }
        }
        state.apply(operation);
    }
    if chain == Chain::Recovery {
        walk(state, Chain::Update, history)?;
    }
    Ok(Extension::Done)
}

#[cfg(test)]
mod tests;
