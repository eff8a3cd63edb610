//! The batch writer: it queues operations, cuts them into batches, anchors those, and follows each
//! anchor until it is six blocks deep.
//!
//! `accept.rs` checks a request and adds it to the queue (`queue.rs`), which holds all that must
//! survive a crash. The loop in `writer.rs` does the rest. Each step first checks on the batches in
//! flight (`in_flight.rs`), which is where an anchor is sent, sent again or given a higher fee.
//! Once all are indexed, `cut.rs` makes the next batch, as large as the writer's lock allows
//! (`locks.rs`). `fees.rs` prices a transaction, and `funds.rs` finds the coins for it within the
//! daily budget. `report.rs` tells users where things stand.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod accept;
mod cut;
mod error;
mod fees;
mod funds;
mod in_flight;
mod key_file;
mod locks;
mod queue;
mod report;
mod writer;

pub use accept::{Accepted, MAX_QUEUE};
pub use error::Error;
pub use fees::Fees;
pub use key_file::{generate_key, read_key};
pub use locks::{lock, lock_amount_for, unlock};
pub use report::{DidReport, OperationStatus, WriterStatus, count_queued};
pub use writer::{Dependencies, Settings, Writer};
