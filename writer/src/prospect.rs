//! Whether an operation needs an anchor, going by the index.

use sidelight_index::View;
use sidelight_protocol::{
    AnchorNumber, Anchored, Fate, Flaw, Hash, History, Kind, Operation, State, Story, Suffix,
};

use crate::Error;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Prospect {
    /// It would apply if it were anchored now.
    Due,
    /// Its DID has no commitment to its key. An operation that this node lacks may lead to one.
    Ahead,
    /// The index holds this very operation, from this anchor.
    Anchored(AnchorNumber),
    Dead(Obstacle),
}

/// Why an operation can never apply, unless a fork takes the anchor `at` away.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Obstacle {
    pub at: AnchorNumber,
    pub code: &'static str,
    pub reason: String,
}

pub(crate) const AHEAD_WARNING: &str = "the DID has no commitment to the key that this operation \
    reveals, so it applies only if an earlier operation that this node lacks leads to that key";

fn dead(at: AnchorNumber, fate: Fate) -> Prospect {
    Prospect::Dead(Obstacle {
        at,
        code: fate.code(),
        reason: fate.reason().unwrap_or_default(),
    })
}

/// A recover applies without its delta while that is late, and is then the same if all else is.
fn is_same(stored: &Operation, sent: &Operation) -> bool {
    let is_late = stored.kind() == Kind::Recover && stored.delta() == Some(Err(Flaw::FileMissing));
    stored == sent || (is_late && stored.next_commitment() == sent.next_commitment())
}

impl Prospect {
    pub fn of(view: &View<'_>, suffix: Suffix, operation: &Operation) -> Result<Prospect, Error> {
        let mut history = view.history(suffix);
        let Some((chain, commit)) = operation.filed_under() else {
            return Ok(match history.first_create()? {
                None => Prospect::Due,
                Some(first) if first.operation == *operation => {
                    Prospect::Anchored(first.stamp.number)
                }
                Some(Anchored { stamp, .. }) => {
                    dead(stamp.number, Fate::AlreadyCreated(stamp.number))
                }
            });
        };
        let mut from = AnchorNumber::FIRST;
        while let Some(stored) = history.first_under(chain, commit, from)? {
            let number = stored.stamp.number;
            if is_same(&stored.operation, operation) {
                if from == AnchorNumber::FIRST {
                    return Ok(Prospect::Anchored(number));
                }
                return Ok(match Story::of(&mut history)?.fate(&stored) {
                    Fate::Applied | Fate::NoSuchCommitment => Prospect::Anchored(number),
                    fate => dead(number, fate),
                });
            }
            from = number.next();
        }
        let Some(stored) = view.state(suffix)? else {
            return Ok(Prospect::Ahead);
        };
        // The usual case needs no walk: a commitment that was used has an operation under it.
        if stored.state.expects(chain) == Some(commit) {
            let rival = match operation.next_commitment().and_then(Hash::digest) {
                Some(next) => history.first_under(chain, next, AnchorNumber::FIRST)?,
                None => None,
            };
            if rival.is_none() {
                return Ok(Prospect::Due);
            }
        }
        let fate = Story::of(&mut history)?.fate_if_anchored(operation);
        Ok(Prospect::of_unanchored(fate, &stored.state))
    }

    fn of_unanchored(fate: Fate, state: &State) -> Prospect {
        let at = state.recovered.number;
        match fate {
            _ if state.is_deactivated() => Prospect::Dead(Obstacle {
                at,
                code: "did_deactivated",
                reason: format!("the DID was deactivated at anchor {at}"),
            }),
            Fate::Applied => Prospect::Due,
            Fate::NoSuchCommitment => Prospect::Ahead,
            // The recovery's delta may be late, and may commit to the same key again.
            Fate::Replaced(_) if state.update_commitment.is_none() => Prospect::Ahead,
            Fate::CommitmentUsed(at) | Fate::Replaced(at) => dead(at, fate),
            _ => dead(state.version(), fate),
        }
    }

    /// The anchor because of which it needs none of ours.
    pub fn settled_at(&self) -> Option<AnchorNumber> {
        match self {
            Prospect::Due | Prospect::Ahead => None,
            Prospect::Anchored(at) | Prospect::Dead(Obstacle { at, .. }) => Some(*at),
        }
    }

    /// What its sender should know.
    pub fn warning(&self) -> Option<String> {
        match self {
            Prospect::Due | Prospect::Anchored(_) => None,
            Prospect::Ahead => Some(AHEAD_WARNING.to_owned()),
            Prospect::Dead(Obstacle { reason, .. }) => {
                Some(format!("this operation does not apply, because {reason}"))
            }
        }
    }
}
