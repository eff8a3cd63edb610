//! A DID's state, and what one operation does to it.

use serde::{Deserialize, Serialize};

use crate::{AnchorNumber, Anchored, Chain, Delta, Document, Hash, Operation, Stamp};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    pub created: Stamp,
    /// The latest among the create and the recovery chain.
    pub recovered: Stamp,
    /// The latest among all operations that apply.
    pub updated: Stamp,
    /// An operation other than the create applies, even if it was anchored before it.
    pub amended: bool,
    pub did_type: Option<String>,
    /// Absent once the DID is deactivated.
    pub recovery_commitment: Option<Hash>,
    pub update_commitment: Option<Hash>,
    pub document: Document,
}

impl State {
    /// The state that a usable create starts.
    pub fn start(create: Anchored) -> Option<State> {
        let Anchored {
            stamp,
            operation:
                Operation::Create {
                    recovery_commitment,
                    did_type,
                    delta,
                },
        } = create
        else {
            return None;
        };
        let mut state = State {
            created: stamp,
            recovered: stamp,
            updated: stamp,
            amended: false,
            did_type,
            recovery_commitment: Some(recovery_commitment),
            update_commitment: None,
            document: Document::default(),
        };
        delta.into_iter().for_each(|delta| state.patch(delta));
        Some(state)
    }

    pub fn version(&self) -> AnchorNumber {
        self.updated.number
    }

    pub fn is_deactivated(&self) -> bool {
        self.recovery_commitment.is_none()
    }

    /// The commit value that the next operation of `chain` must be filed under.
    pub fn expects(&self, chain: Chain) -> Option<&[u8; 32]> {
        match chain {
            Chain::Recovery => self.recovery_commitment.as_ref()?.digest(),
            Chain::Update => self.update_commitment.as_ref()?.digest(),
        }
    }

    /// Applies a signed operation that the chain has accepted.
    pub(crate) fn apply(&mut self, Anchored { stamp, operation }: Anchored) {
        self.amended = true;
        match operation {
            Operation::Update { delta, .. } => {
                self.updated = self.updated.max(stamp);
                self.document.fill_nulls();
                self.patch(delta);
            }
            Operation::Recover {
                recovery_commitment,
                delta,
                ..
            } => {
                self.reset(stamp, Some(recovery_commitment));
                delta.into_iter().for_each(|delta| self.patch(delta));
            }
            Operation::Deactivate { .. } => self.reset(stamp, None),
            Operation::Create { .. } | Operation::Unusable { .. } => {}
        }
    }

    fn reset(&mut self, stamp: Stamp, recovery_commitment: Option<Hash>) {
        self.recovered = self.recovered.max(stamp);
        self.updated = self.recovered;
        self.recovery_commitment = recovery_commitment;
        self.update_commitment = None;
        self.document = Document::default();
    }

    fn patch(&mut self, delta: Delta) {
        self.document.apply(delta.patches);
        self.update_commitment = Some(delta.update_commitment);
    }
}
