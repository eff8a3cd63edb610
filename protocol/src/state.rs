//! A DID's state.

use serde::{Deserialize, Serialize};

use crate::{AnchorNumber, Anchored, Chain, Document, Draft, Hash, Stamp};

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
        Draft::start(create).map(Draft::into_state)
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
}
