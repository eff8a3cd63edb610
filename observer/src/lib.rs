//! The pipeline: it scans the ledger, follows its forks, fetches batches and retries those that lack a file.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod assemble;
mod attempt;
mod complaints;
mod fetch;
mod follow;
mod fork;
mod inbox;
mod metrics;
mod monitor;
mod observer;
mod pin;
mod schedule;
mod shelf;
mod stored;

pub use assemble::Assembler;
pub use complaints::Complaints;
pub use inbox::Inbox;
pub use monitor::isolation_warnings;
pub use observer::{Error, Observer, Settings, check_chain};
pub use sidelight_index::now;
pub use stored::{read_batch, reader, stored_block};
