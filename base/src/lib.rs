//! What every part of sidelight needs: the clock, thread pools, locks, throttled warnings, and
//! which addresses are private.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod clock;
mod log;
mod net;
mod threads;

pub use clock::now;
pub use log::ThrottledLog;
pub use net::is_private;
pub use threads::{OwnThreads, lock, spawn_blocking, spawn_cpu, task_output};
