//! The batch writer: it queues operations, cuts them into batches, anchors those, and sees each one
//! through.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod accept;
mod cut;
mod error;
mod flight;
mod funds;
mod key_file;
mod locks;
mod queue;
mod report;
mod writer;

pub use accept::{Accepted, MAX_QUEUE};
pub use error::Error;
pub use funds::Fees;
pub use key_file::{generate_key, read_key};
pub use locks::{amount_for, lock, unlock};
pub use report::{OperationStatus, Report, WriterStatus, held_in};
pub use writer::{Parts, Settings, Writer};
