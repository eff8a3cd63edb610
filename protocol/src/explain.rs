//! Why each of a DID's operations applies or does not.

use std::collections::HashMap;

use crate::chain::ChainWalk;
use crate::{AnchorNumber, Anchored, Chain, Flaw, History, Operation};

/// What became of an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Applied,
    Flawed(Flaw),
    /// The create at this anchor came first.
    AlreadyCreated(AnchorNumber),
    /// The operation at this anchor used the same commitment first.
    CommitmentUsed(AnchorNumber),
    NoSuchCommitment,
    CommitmentReused,
    /// It belongs to an update chain that the recover or deactivate at this anchor ended.
    Replaced(AnchorNumber),
}

impl Fate {
    /// A stable name for programs.
    pub fn code(self) -> &'static str {
        match self {
            Fate::Applied => "applied",
            Fate::Flawed(Flaw::BadSignature) => "bad_signature",
            Fate::Flawed(Flaw::WrongRevealValue) => "wrong_reveal_value",
            Fate::Flawed(Flaw::NoProof) => "no_proof",
            Fate::Flawed(Flaw::WrongDelta) => "wrong_delta",
            Fate::Flawed(Flaw::ExtremeNumber) => "extreme_number",
            Fate::Flawed(Flaw::FileMissing) => "file_missing",
            Fate::Flawed(Flaw::FileInvalid) => "file_invalid",
            Fate::AlreadyCreated(_) => "already_created",
            Fate::CommitmentUsed(_) => "commitment_used",
            Fate::NoSuchCommitment => "no_such_commitment",
            Fate::CommitmentReused => "commitment_reused",
            Fate::Replaced(_) => "replaced_by_recovery",
        }
    }

    /// The same for a person, where there is something to say.
    pub fn reason(self) -> Option<String> {
        Some(match self {
            Fate::Applied => return None,
            Fate::Flawed(Flaw::BadSignature) => {
                "its signature does not verify under the key that it reveals".into()
            }
            Fate::Flawed(Flaw::WrongRevealValue) => {
                "its revealValue is not the hash of the signed key".into()
            }
            Fate::Flawed(Flaw::NoProof) => "the proof file has no signed data for it".into(),
            Fate::Flawed(Flaw::WrongDelta) => "its delta does not hash to its deltaHash".into(),
            Fate::Flawed(Flaw::ExtremeNumber) => {
                "its delta holds a number below 1e-6 or from 1e21 up, which ION cannot store".into()
            }
            Fate::Flawed(Flaw::FileMissing) => "a file of its batch is missing".into(),
            Fate::Flawed(Flaw::FileInvalid) => "a file of its batch is invalid".into(),
            Fate::AlreadyCreated(by) => {
                format!("the earlier create at anchor {by} started this DID")
            }
            Fate::CommitmentUsed(by) => {
                format!("the earlier operation at anchor {by} used the same commitment")
            }
            Fate::NoSuchCommitment => "the DID has no commitment to the key that it reveals".into(),
            Fate::CommitmentReused => "it commits to a key that its chain has already used".into(),
            Fate::Replaced(by) => {
                format!("the recover or deactivate at anchor {by} replaced its update chain")
            }
        })
    }
}

/// The path that folding takes through a DID's operations.
#[derive(Debug, Default)]
pub struct Story {
    created: Option<AnchorNumber>,
    /// For each commitment on the path, the operation that applies under it. The last of a chain
    /// has none.
    path: HashMap<(Chain, [u8; 32]), Option<AnchorNumber>>,
    /// The commitments of update chains that a recovery ended, with that recovery.
    replaced: HashMap<[u8; 32], AnchorNumber>,
}

impl Story {
    pub fn of<H: History>(history: &mut H) -> Result<Story, H::Error> {
        let mut story = Story::default();
        let Some(create) = history.first_create()? else {
            return Ok(story);
        };
        story.created = Some(create.stamp.number);
        let mut ended = Vec::new();
        let mut first_update = create.operation.starts(Chain::Update).copied();
        let first_recovery = create.operation.starts(Chain::Recovery);
        story.follow(Chain::Recovery, first_recovery, history, |recovery| {
            ended.push((first_update, recovery.stamp.number));
            first_update = recovery.operation.starts(Chain::Update).copied();
        })?;
        story.follow(Chain::Update, first_update.as_ref(), history, |_| {})?;
        for (mut commit, recovery) in ended {
            // Stopping at a known commitment ends a loop, and keeps recoveries onto one old chain
            // from repeating it.
            while let Some(current) = commit.filter(|current| !story.replaced.contains_key(current))
            {
                story.replaced.insert(current, recovery);
                commit = story.successor(current, history)?;
            }
        }
        Ok(story)
    }

    /// Adds one chain to the path. `witness` sees each operation on it.
    fn follow<H: History>(
        &mut self,
        chain: Chain,
        first: Option<&[u8; 32]>,
        history: &mut H,
        mut witness: impl FnMut(&Anchored),
    ) -> Result<(), H::Error> {
        let mut walk = ChainWalk::new(chain, first);
        while let Some(commit) = walk.expected() {
            let applied = walk.next(history)?;
            let number = applied.as_ref().map(|applied| applied.stamp.number);
            self.path.insert((chain, commit), number);
            match applied {
                Some(applied) => witness(&applied),
                None => break,
            }
        }
        Ok(())
    }

    /// The commitment that follows `commit` in a replaced update chain.
    fn successor<H: History>(
        &self,
        commit: [u8; 32],
        history: &mut H,
    ) -> Result<Option<[u8; 32]>, H::Error> {
        let mut from = AnchorNumber::FIRST;
        while let Some(update) = history.first_under(Chain::Update, &commit, from)? {
            let next = update.operation.next_commit().copied();
            if next.is_none_or(|next| !self.replaced.contains_key(&next)) {
                return Ok(next);
            }
            from = update.stamp.number.next();
        }
        Ok(None)
    }

    /// The anchors of the operations that apply, in order.
    pub fn applied(&self) -> Vec<AnchorNumber> {
        let mut numbers: Vec<_> = self
            .path
            .values()
            .chain([&self.created])
            .flatten()
            .copied()
            .collect();
        numbers.sort_unstable();
        numbers
    }

    /// What would become of a usable operation if it were anchored now, after all the others.
    pub fn fate_if_anchored(&self, operation: &Operation) -> Fate {
        let Some((chain, commit)) = operation.filed_under() else {
            return self.created.map_or(Fate::Applied, Fate::AlreadyCreated);
        };
        let next = operation.next_commit();
        let reuses = next.is_some_and(|next| self.path.contains_key(&(chain, *next)));
        match (self.path.get(&(chain, *commit)), self.replaced.get(commit)) {
            (Some(&Some(applied)), _) => Fate::CommitmentUsed(applied),
            (Some(None), _) if reuses => Fate::CommitmentReused,
            (Some(None), _) => Fate::Applied,
            (None, Some(&recovery)) if chain == Chain::Update => Fate::Replaced(recovery),
            (None, _) => Fate::NoSuchCommitment,
        }
    }

    pub fn fate(&self, anchored: &Anchored) -> Fate {
        let number = anchored.stamp.number;
        if let Operation::Unusable { flaw, .. } = anchored.operation {
            return Fate::Flawed(flaw);
        }
        let Some((chain, commit)) = anchored.operation.filed_under() else {
            return self
                .created
                .filter(|&first| first != number)
                .map_or(Fate::Applied, Fate::AlreadyCreated);
        };
        match (self.path.get(&(chain, *commit)), self.replaced.get(commit)) {
            (Some(&Some(applied)), _) if applied == number => Fate::Applied,
            (Some(&Some(applied)), _) if applied < number => Fate::CommitmentUsed(applied),
            (Some(_), _) => Fate::CommitmentReused,
            (None, Some(&recovery)) if chain == Chain::Update => Fate::Replaced(recovery),
            (None, _) => Fate::NoSuchCommitment,
        }
    }
}
