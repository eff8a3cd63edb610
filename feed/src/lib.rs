//! The index for other systems: events as JSON, exported tables, and NATS JetStream.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod current;
mod event;
pub mod export;
mod filter;
pub mod nats;
mod page;
mod start;

pub use current::Documents;
pub use event::Line;
pub use filter::Filter;
pub use page::{Page, page, survey};
pub use start::{Lost, Start};
