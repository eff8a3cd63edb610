//! An operation after its checks: all that folding needs, and nothing that needs checking again.

use serde::{Deserialize, Serialize};

use crate::{Delta, Hash, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Create,
    Update,
    Recover,
    Deactivate,
}

impl Kind {
    pub const ALL: [Kind; 4] = [Kind::Create, Kind::Update, Kind::Recover, Kind::Deactivate];

    pub fn name(self) -> &'static str {
        match self {
            Kind::Create => "create",
            Kind::Update => "update",
            Kind::Recover => "recover",
            Kind::Deactivate => "deactivate",
        }
    }
}

/// Operations by kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counts {
    pub create: u32,
    pub update: u32,
    pub recover: u32,
    pub deactivate: u32,
}

impl Counts {
    pub fn of(self, kind: Kind) -> u32 {
        match kind {
            Kind::Create => self.create,
            Kind::Update => self.update,
            Kind::Recover => self.recover,
            Kind::Deactivate => self.deactivate,
        }
    }

    pub fn total(self) -> u64 {
        Kind::ALL
            .into_iter()
            .map(|kind| u64::from(self.of(kind)))
            .sum()
    }
}

/// A DID has two chains of commitments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Chain {
    /// Recovers and deactivates.
    Recovery,
    Update,
}

/// What is wrong with an operation or its delta, whatever else is anchored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flaw {
    BadSignature,
    WrongRevealValue,
    NoProof,
    WrongDelta,
    ExtremeNumber,
    FileMissing,
    FileInvalid,
}

/// `under` is the commit value of the key that signed the operation. A create or recover whose
/// delta has a flaw still applies, and leaves an empty document.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Create {
        recovery_commitment: Hash,
        did_type: Option<String>,
        delta: Result<Delta, Flaw>,
    },
    Update {
        under: [u8; 32],
        delta: Delta,
    },
    Recover {
        under: [u8; 32],
        recovery_commitment: Hash,
        delta: Result<Delta, Flaw>,
    },
    Deactivate {
        under: [u8; 32],
    },
    /// It can never apply, and is kept to say why.
    Unusable {
        kind: Kind,
        flaw: Flaw,
    },
}

impl Operation {
    pub fn kind(&self) -> Kind {
        match self {
            Operation::Create { .. } => Kind::Create,
            Operation::Update { .. } => Kind::Update,
            Operation::Recover { .. } => Kind::Recover,
            Operation::Deactivate { .. } => Kind::Deactivate,
            Operation::Unusable { kind, .. } => *kind,
        }
    }

    /// The chain and commit value under which a usable signed operation is filed.
    pub fn filed_under(&self) -> Option<(Chain, &[u8; 32])> {
        match self {
            Operation::Update { under, .. } => Some((Chain::Update, under)),
            Operation::Recover { under, .. } | Operation::Deactivate { under } => {
                Some((Chain::Recovery, under))
            }
            Operation::Create { .. } | Operation::Unusable { .. } => None,
        }
    }

    /// The commitment that a signed operation leaves in its own chain.
    pub fn next_commitment(&self) -> Option<&Hash> {
        match self {
            Operation::Update { delta, .. } => Some(&delta.update_commitment),
            Operation::Recover {
                recovery_commitment,
                ..
            } => Some(recovery_commitment),
            _ => None,
        }
    }

    /// The commit value in [`Operation::next_commitment`].
    pub fn next_commit(&self) -> Option<&[u8; 32]> {
        self.next_commitment()?.digest()
    }

    /// The commit value that a create or a recover gives a chain to go on from.
    pub(crate) fn starts(&self, chain: Chain) -> Option<&[u8; 32]> {
        let (Operation::Create {
            recovery_commitment,
            delta,
            ..
        }
        | Operation::Recover {
            recovery_commitment,
            delta,
            ..
        }) = self
        else {
            return None;
        };
        match chain {
            Chain::Recovery => recovery_commitment.digest(),
            Chain::Update => delta.as_ref().ok()?.update_commitment.digest(),
        }
    }

    /// Whether it, or its delta, waits for a file.
    pub fn lacks_a_file(&self) -> bool {
        matches!(
            self,
            Operation::Unusable {
                flaw: Flaw::FileMissing,
                ..
            }
        ) || self.delta() == Some(Err(Flaw::FileMissing))
    }

    /// The delta, or the flaw that took its place.
    pub fn delta(&self) -> Option<Result<&Delta, Flaw>> {
        match self {
            Operation::Update { delta, .. } => Some(Ok(delta)),
            Operation::Create { delta, .. } | Operation::Recover { delta, .. } => {
                Some(delta.as_ref().map_err(|flaw| *flaw))
            }
            Operation::Deactivate { .. } | Operation::Unusable { .. } => None,
        }
    }
}

/// An operation at its anchor's position.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Anchored {
    pub stamp: Stamp,
    pub operation: Operation,
}
