//! The batch writer: it queues operations, cuts them into batches, anchors those, and follows each
//! anchor until it is six blocks deep.
//!
//! `accept.rs` checks a request and adds it to the queue (`queue.rs`, `rows.rs`), which holds all
//! that must survive a crash. The loop in `writer.rs` does the rest. Each of its steps:
//!
//! 1. checks on the batches in flight (`in_flight.rs`), and sends or raises an anchor that waits
//!    (`unconfirmed.rs`);
//! 2. works out which waiting operations still need an anchor (`review.rs`, `prospect.rs`);
//! 3. follows the key's coins (`wallet.rs`);
//! 4. cuts the next batch (`cut.rs`), as large as the lock allows (`locks.rs`), at the going price
//!    (`fees.rs`) and within the daily budget (`funds.rs`).
//!
//! `report.rs` and `tracking.rs` tell users where things stand. `account.rs` is for the command
//! line.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod accept;
mod account;
mod cut;
mod error;
mod fees;
mod funds;
mod id;
mod in_flight;
mod key_file;
mod locks;
mod prospect;
mod queue;
mod report;
mod review;
mod rows;
mod tracking;
mod unconfirmed;
mod wallet;
mod writer;

pub use accept::{Accepted, MAX_QUEUE};
pub use account::{Account, HeldLock, Holdings, Transfer};
pub use error::Error;
pub use fees::Fees;
pub use id::OperationId;
pub use key_file::{generate_key, guard_key, key_exposure, read_key};
pub use locks::lock_amount_for;
pub use report::{WriterStatus, count_queued};
pub use tracking::{DidReport, OperationStatus};
pub use writer::{Dependencies, NO_PEERS, Settings, Writer};
