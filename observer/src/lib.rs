//! The pipeline: it scans the ledger, follows its forks, fetches batches and retries those that lack a file.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod assemble;
mod attempt;
mod clock;
mod complaints;
mod fetch;
mod follow;
mod fork;
mod inbox;
mod metrics;
mod observer;
mod pin;
mod schedule;
mod shelf;
mod stored;

pub use assemble::Assembler;
pub use clock::now;
pub use complaints::Complaints;
pub use inbox::Inbox;
pub use observer::{Error, Observer, Settings, check_chain};
pub use stored::{read_batch, reader, stored_block};
