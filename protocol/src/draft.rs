//! What one operation does to a DID's state.

use crate::{Anchored, Delta, Document, Hash, Operation, Patch, Stamp, State};

/// Patches wait until they are this many more than the document's entries. Applying them then costs
/// a constant for each, and they take about as much memory as the document.
const SPARE_PATCHES: usize = 64;

/// A state while operations are applied to it. Its commitments and times follow at once. Its
/// patches are put by, since applying even one costs a pass over the document.
#[derive(Clone, Debug)]
pub struct Draft {
    state: State,
    /// The patches are for a document that the caller holds, and not for the one in `state`.
    is_resumed: bool,
    patches: Vec<Patch>,
    /// How many of them came before the last update, if there was one.
    before_last_update: Option<usize>,
    has_walked: bool,
}

impl Draft {
    /// The state that a usable create starts.
    pub fn start(Anchored { stamp, operation }: Anchored) -> Option<Draft> {
        let Operation::Create {
            recovery_commitment,
            did_type,
            delta,
        } = operation
        else {
            return None;
        };
        let mut draft = Draft::from(State {
            created: stamp,
            recovered: stamp,
            updated: stamp,
            amended: false,
            did_type,
            recovery_commitment: Some(recovery_commitment),
            update_commitment: None,
            document: Document::default(),
        });
        if let Ok(delta) = delta {
            draft.patch(delta);
        }
        Some(draft)
    }

    /// Goes on from a state whose document has not been read. [`Draft::finish`] asks for that.
    pub fn resume(head: State) -> Draft {
        Draft {
            is_resumed: true,
            ..Draft::from(head)
        }
    }

    /// The state in all but its document.
    pub fn head(&self) -> &State {
        &self.state
    }

    /// `resumed_document` is called only if the draft was resumed, and still builds on that.
    pub fn finish<E>(
        mut self,
        resumed_document: impl FnOnce() -> Result<Document, E>,
    ) -> Result<State, E> {
        if self.is_resumed {
            self.state.document = resumed_document()?;
        }
        Ok(self.into_state())
    }

    pub(crate) fn into_state(mut self) -> State {
        self.apply_patches();
        self.state
    }

    /// Whether it has used the one walk along a chain that [`crate::advance`] allows.
    pub fn has_walked(&self) -> bool {
        self.has_walked
    }

    /// True only the first time.
    pub(crate) fn allow_walk(&mut self) -> bool {
        !std::mem::replace(&mut self.has_walked, true)
    }

    /// Whether it holds more patches than is wise, and cannot apply them.
    pub(crate) fn is_overfull(&self) -> bool {
        self.is_resumed && self.patches.len() > 100 * SPARE_PATCHES
    }

    /// Applies a signed operation that the chain has accepted.
    pub(crate) fn apply(&mut self, Anchored { stamp, operation }: Anchored) {
        self.state.amended = true;
        match operation {
            Operation::Update { delta, .. } => {
                self.state.updated = self.state.updated.max(stamp);
                self.before_last_update = Some(self.patches.len());
                self.patch(delta);
            }
            Operation::Recover {
                recovery_commitment,
                delta,
                ..
            } => {
                self.reset(stamp, Some(recovery_commitment));
                if let Ok(delta) = delta {
                    self.patch(delta);
                }
            }
            Operation::Deactivate { .. } => self.reset(stamp, None),
            Operation::Create { .. } | Operation::Unusable { .. } => {}
        }
    }

    fn reset(&mut self, stamp: Stamp, recovery_commitment: Option<Hash>) {
        let state = &mut self.state;
        state.recovered = state.recovered.max(stamp);
        state.updated = state.recovered;
        state.recovery_commitment = recovery_commitment;
        state.update_commitment = None;
        state.document = Document::default();
        self.is_resumed = false;
        self.patches.clear();
        self.before_last_update = None;
    }

    fn patch(&mut self, delta: Delta) {
        self.state.update_commitment = Some(delta.update_commitment);
        if self.patches.is_empty() {
            self.patches = delta.patches;
        } else {
            self.patches.extend(delta.patches);
        }
        if !self.is_resumed && self.patches.len() > self.state.document.size() + SPARE_PATCHES {
            self.apply_patches();
        }
    }

    /// Each update fills the nulls of all that came before it, so only the last has to.
    fn apply_patches(&mut self) {
        let (document, mut patches) = (&mut self.state.document, std::mem::take(&mut self.patches));
        if let Some(count) = self.before_last_update.take() {
            document.apply(patches.drain(..count).collect());
            document.fill_nulls();
        }
        document.apply(patches);
    }
}

impl From<State> for Draft {
    fn from(state: State) -> Draft {
        Draft {
            state,
            is_resumed: false,
            patches: Vec::new(),
            before_last_update: None,
            has_walked: false,
        }
    }
}
