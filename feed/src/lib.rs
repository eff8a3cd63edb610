//! The index for other systems: events as JSON, exported tables, and NATS JetStream.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod current;
mod event;
pub mod export;
pub mod nats;
mod start;

pub use event::{Filter, Line, Page, page};
pub use start::{Lost, Start};
