//! A DID's life in the order of the ledger: which operations took effect, in which version, and
//! what ended them.
//!
//! A version is the fold of the operations up to some anchor. A later operation can only extend a
//! chain or start a new one, so a single walk meets every version.

use std::collections::HashMap;

use crate::chain::ChainWalk;
use crate::{AnchorNumber, Anchored, Chain, Fate, Flaw, History, Kind, Stamp, Story, Until};

/// A recover can return to an old update chain, which then applies again. A thousand of each would
/// make a million steps, so a timeline has room for this many repeats, and two for each operation.
const SPARE_REPEATS: usize = 1000;

/// What a timeline meets.
#[derive(Clone, Debug)]
pub enum Step {
    /// An operation takes effect.
    Applied(Anchored),
    /// The versions from here on are left out, up to the last recover or deactivate.
    Gap,
}

/// Whether an operation counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Applied,
    /// It applied, until a recover or a deactivate ended its chain.
    Superseded,
    /// A file has not come: of its own batch, or of one that may hold the operation before it.
    Waiting,
    /// It is in no version.
    Failed,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Status::Applied => "applied",
            Status::Superseded => "superseded",
            Status::Waiting => "waiting",
            Status::Failed => "failed",
        }
    }
}

/// Why an operation is no part of the current state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// By the recover at this anchor.
    Recovered(AnchorNumber),
    /// By the deactivate at this anchor.
    Deactivated(AnchorNumber),
    Other(Fate),
}

impl Cause {
    /// A stable name for programs.
    pub fn code(self) -> &'static str {
        match self {
            Cause::Recovered(_) => "recovered",
            Cause::Deactivated(_) => "deactivated",
            Cause::Other(fate) => fate.code(),
        }
    }

    /// The anchor of the operation that stands in its way.
    pub fn anchor(self) -> Option<AnchorNumber> {
        match self {
            Cause::Recovered(by)
            | Cause::Deactivated(by)
            | Cause::Other(Fate::AlreadyCreated(by) | Fate::CommitmentUsed(by)) => Some(by),
            Cause::Other(_) => None,
        }
    }
}

/// What became of an operation, over the DID's whole life.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    /// What the fold of the current state makes of it.
    pub fate: Fate,
    pub status: Status,
    pub cause: Option<Cause>,
    /// The first version that it is part of.
    pub version: Option<AnchorNumber>,
}

impl Standing {
    /// The cause, for a person.
    pub fn reason(self) -> Option<String> {
        let (event, by) = match self.cause? {
            Cause::Recovered(by) => ("recovered", by),
            Cause::Deactivated(by) => ("deactivated", by),
            Cause::Other(Fate::NoSuchCommitment) if self.status == Status::Waiting => {
                return Some("the DID has no commitment to its key yet, and another of its operations lacks a file".into());
            }
            Cause::Other(fate) => return fate.reason(),
        };
        Some(match self.status {
            Status::Superseded => format!("it applied until the DID was {event} at anchor {by}"),
            _ => format!("the DID was {event} at anchor {by}, before it could apply"),
        })
    }
}

/// An operation that has been part of some version.
#[derive(Clone, Copy, Debug)]
struct Tenure {
    first_version: AnchorNumber,
    /// How many recovers came before the last update chain that it was in.
    recovers_before: usize,
}

#[derive(Debug)]
pub struct Timeline {
    story: Story,
    tenures: HashMap<AnchorNumber, Tenure>,
    /// For each update commitment, the first operation that took effect under it.
    used_by: HashMap<[u8; 32], AnchorNumber>,
    /// The anchors of the recovery chain's operations, in its order.
    recoveries: Vec<AnchorNumber>,
    is_deactivated: bool,
    repeats: usize,
    is_abridged: bool,
    lacks_a_file: bool,
}

impl Timeline {
    /// `on_step` is given each operation as it takes effect, with the version that this makes. That
    /// is a later anchor than its own if it had to wait for the operation before it. An update
    /// comes again if a recover returns to its chain.
    pub fn of<H: History, E: From<H::Error>>(
        history: &mut H,
        mut on_step: impl FnMut(Step, Stamp) -> Result<(), E>,
    ) -> Result<Timeline, E> {
        let mut timeline = Timeline {
            story: Story::of(history)?,
            tenures: HashMap::new(),
            used_by: HashMap::new(),
            recoveries: Vec::new(),
            is_deactivated: false,
            repeats: 0,
            is_abridged: false,
            lacks_a_file: false,
        };
        let mut next_start = history.first_create()?;
        let create = next_start.as_ref().map(|create| &create.operation);
        let first = create.and_then(|create| create.starts(Chain::Recovery));
        let mut recoveries = ChainWalk::new(Chain::Recovery, first);
        let mut since = Stamp::default();
        while let Some(start) = next_start {
            next_start = recoveries.next(history)?;
            since = since.max(start.stamp);
            let mut updates = ChainWalk::new(Chain::Update, start.operation.starts(Chain::Update));
            timeline.note(&start, since);
            let is_last = next_start.is_none();
            if !(timeline.is_abridged || is_last)
                && timeline.repeats > SPARE_REPEATS + 2 * timeline.tenures.len()
            {
                timeline.is_abridged = true;
                on_step(Step::Gap, since)?;
            }
            let is_told = is_last || !timeline.is_abridged;
            if is_told {
                on_step(Step::Applied(start), since)?;
            }

            let end = next_start.as_ref().map(|next| next.stamp.number);
            if end.is_some_and(|end| end <= since.number) {
                continue;
            }
            let last = AnchorNumber(end.map_or(u64::MAX, |end| end.0 - 1));
            let (mut history, mut version) = (Until { history, last }, since);
            while let Some(update) = updates.next(&mut history)? {
                version = version.max(update.stamp);
                let is_repeat = timeline.tenures.contains_key(&update.stamp.number);
                if is_repeat && !is_told {
                    break;
                }
                timeline.repeats += usize::from(is_repeat);
                timeline.note(&update, version);
                if is_told {
                    on_step(Step::Applied(update), version)?;
                }
            }
        }
        Ok(timeline)
    }

    /// Whether it has a [`Step::Gap`]. An update that applied only within that may be said to have
    /// failed.
    pub fn is_abridged(&self) -> bool {
        self.is_abridged
    }

    /// Says that one of the DID's operations waits for a file. That may hold the commitment which
    /// others answer, so they wait too.
    pub fn note_missing_file(&mut self) {
        self.lacks_a_file = true;
    }

    fn note(&mut self, Anchored { stamp, operation }: &Anchored, version: Stamp) {
        match operation.filed_under() {
            Some((Chain::Recovery, _)) => self.recoveries.push(stamp.number),
            Some((Chain::Update, commit)) => {
                _ = self.used_by.entry(*commit).or_insert(stamp.number)
            }
            None => {}
        }
        self.is_deactivated = operation.kind() == Kind::Deactivate;
        let tenure = self.tenures.entry(stamp.number).or_insert(Tenure {
            first_version: version.number,
            recovers_before: 0,
        });
        tenure.recovers_before = self.recoveries.len();
    }

    pub fn standing(&self, anchored: &Anchored) -> Standing {
        let fate = self.story.fate(anchored);
        let tenure = self.tenures.get(&anchored.stamp.number);
        let ended_by = tenure.and_then(|tenure| self.recoveries.get(tenure.recovers_before));
        let (status, cause) = match (fate, ended_by) {
            (Fate::Applied, _) => (Status::Applied, None),
            (Fate::Flawed(Flaw::FileMissing), _) => (Status::Waiting, Some(Cause::Other(fate))),
            (_, Some(by)) => (Status::Superseded, Some(self.ending(*by))),
            (Fate::NoSuchCommitment, _) if self.lacks_a_file && !self.is_deactivated => {
                (Status::Waiting, Some(Cause::Other(fate)))
            }
            (_, None) => (Status::Failed, Some(self.cause_of_failure(anchored, fate))),
        };
        Standing {
            fate,
            status,
            cause,
            version: tenure.map(|tenure| tenure.first_version),
        }
    }

    fn is_deactivation(&self, number: AnchorNumber) -> bool {
        self.is_deactivated && self.recoveries.last() == Some(&number)
    }

    fn ending(&self, by: AnchorNumber) -> Cause {
        match self.is_deactivation(by) {
            true => Cause::Deactivated(by),
            false => Cause::Recovered(by),
        }
    }

    fn cause_of_failure(&self, anchored: &Anchored, fate: Fate) -> Cause {
        let (number, operation) = (anchored.stamp.number, &anchored.operation);
        match (fate, operation.filed_under()) {
            (Fate::CommitmentUsed(by), _) if self.is_deactivation(by) => Cause::Deactivated(by),
            // It may have failed on its chain, before that was ended.
            (Fate::Replaced(by), Some((_, commit))) => match self.used_by.get(commit) {
                Some(&winner) if winner < number => Cause::Other(Fate::CommitmentUsed(winner)),
                Some(_) => Cause::Other(Fate::CommitmentReused),
                None if operation.next_commit().is_some_and(|next| {
                    next == commit || (number < by && self.used_by.contains_key(next))
                }) =>
                {
                    Cause::Other(Fate::CommitmentReused)
                }
                None => self.ending(by),
            },
            _ => Cause::Other(fate),
        }
    }
}
