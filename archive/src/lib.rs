//! What can be done with an index's evidence and no network: archives, rebuilding, verifying, and
//! proofs for one DID.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod error;
mod export;
mod file;
mod part;
mod proof;
mod rebuild;
mod record;
mod reindex;
mod replay;
mod restore;
mod unsettled;

pub use error::Error;
pub use export::Extent;
pub use file::{Created, create, may_begin_with};
pub use part::Part;
pub use proof::{Proof, Proven, ProvenAnchor};
pub use rebuild::verify;
pub use reindex::{Losses, Reindexed, reindex};
pub use replay::Summary;
pub use restore::{Restore, Restored};

/// Is told each height as it is done, and the last. Returning `false` stops the work.
pub type OnProgress<'a> =
    &'a mut dyn FnMut(sidelight_protocol::Height, sidelight_protocol::Height) -> bool;
