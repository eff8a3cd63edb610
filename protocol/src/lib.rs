//! Sidetree 1.0 as ION enforces it, in pure functions: no I/O, clock or storage.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod anchor;
mod by_id;
mod chain;
mod delta;
mod did;
mod document;
mod draft;
mod effect;
pub mod encoding;
mod endpoint;
mod explain;
pub mod fee;
pub mod files;
mod fold;
mod hash;
mod history;
pub mod json;
mod lock;
pub mod multihash;
mod network;
mod operation;
mod position;
mod request;
mod selection;
mod signed;
mod state;
mod submission;
#[cfg(test)]
mod testing;
mod thumbprint;
mod timeline;
pub mod typed;
mod verdict;
mod violation;

pub use anchor::{AnchorString, MAX_BATCH_OPERATIONS, Writer};
pub use delta::{Delta, MAX_DELTA_BYTES, ReadDelta};
pub use did::{Did, DidError, SuffixData, is_did_type};
pub use document::{Document, Key, Patch, Purpose, Service};
pub use draft::Draft;
pub use effect::{Effect, Entries, Entry, EntryId, Target};
pub use explain::{Fate, Story};
pub use fold::{Advance, advance, fold, version_after};
pub use hash::{Hash, Suffix, sha256};
pub use history::{History, InMemory, Until};
pub use lock::{
    FREE_OPERATIONS, Lock, LockFault, LockId, lock_script, lock_script_spellings, operations_bought,
};
pub use network::{Network, Preset, is_method};
pub use operation::{Anchored, Chain, Counts, Flaw, Kind, Operation};
pub use position::{AnchorNumber, Height, LedgerHash, Stamp};
pub use request::Request;
pub use selection::{Candidate, Possible, Selection, select, select_certain};
pub use signed::{Claim, SignedData};
pub use state::State;
pub use submission::{Refusal, Submission};
pub use timeline::{Cause, Standing, Status, Step, Timeline};
pub use verdict::{Outcome, Reason, Verdict};
pub use violation::{Rule, Violation};
