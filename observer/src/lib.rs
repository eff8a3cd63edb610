//! The node's two loops. They meet only in the index, so a missing file never holds up a block.
//!
//! - `scan/` follows a source of blocks through its forks, and commits each block with its anchors.
//! - `fetch/` gets the files of the anchors that are pending, and commits what they give.
//!
//! Beside them `pin.rs` pins what was read, and `monitor.rs` keeps the node's report on itself up
//! to date. [`Observer`] runs all four, and each works with the one `Context`.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod asked_parents;
mod context;
mod error;
mod fetch;
mod metrics;
mod monitor;
mod observer;
mod pin;
mod scan;

pub use context::Settings;
pub use error::Error;
pub use monitor::{isolated_daemons, isolated_ledger};
pub use observer::Observer;
pub use scan::decide::{decide_at_hand, stored_evidence};
pub use scan::mend::{Correction, Mended, Mender};
pub use scan::proof::{Unproved, prove_spent, proved_spent};
pub use scan::{Appender, LockProof, UnprovenLock};
