//! Folds a DID's operations into its state: from scratch, or one operation at a time.

use std::collections::HashSet;

use crate::{AnchorNumber, Anchored, Chain, Hash, History, Operation, State};

/// The state that `history` gives, or none without a usable create.
pub fn fold<H: History>(history: &mut H) -> Result<Option<State>, H::Error> {
    let Some(mut state) = history.first_create()?.and_then(State::start) else {
        return Ok(None);
    };
    walk(&mut state, Chain::Recovery, history, |_, _| {})?;
    walk(&mut state, Chain::Update, history, |_, _| {})?;
    Ok(Some(state))
}

/// Follows one chain from its first commitment to its end. `witness` sees each operation, and the
/// state before it.
pub(crate) fn walk<H: History>(
    state: &mut State,
    chain: Chain,
    history: &mut H,
    mut witness: impl FnMut(&State, &Anchored),
) -> Result<(), H::Error> {
    let mut used = HashSet::new();
    while let Some(&commit) = state.expects(chain) {
        used.insert(commit);
        let mut from = AnchorNumber::FIRST;
        loop {
            let Some(candidate) = history.first_under(chain, &commit, from)? else {
                return Ok(());
            };
            if next_commit(&candidate).is_none_or(|next| !used.contains(next)) {
                witness(state, &candidate);
                state.apply(candidate);
                break;
            }
            from = candidate.stamp.number.next();
        }
    }
    Ok(())
}

fn next_commit(anchored: &Anchored) -> Option<&[u8; 32]> {
    anchored.operation.next_commitment().and_then(Hash::digest)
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
    if next_commit(&added) == state.expects(chain) {
        return Ok(Extension::Skipped);
    }
    let mut next = Some(added);
    while let Some(operation) = next.take() {
        if let Some(commit) = next_commit(&operation) {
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
        walk(state, Chain::Update, history, |_, _| {})?;
    }
    Ok(Extension::Done)
}

#[cfg(test)]
mod tests;
