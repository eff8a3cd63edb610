//! Other sidelight nodes as a source of blocks. They prove each anchor, and are trusted for leaving
//! none out and for the fee totals, until another node or an audit shows otherwise.
//!
//! - `node.rs` talks to one followed node, and `follower.rs` holds the list of them.
//! - `source.rs` offers them as a [`sidelight_ledger::BlockSource`], beside the operator's own
//!   source or alone. Alone, `choose.rs` finds the chain of most work among them.
//! - `watch.rs` keeps up with each node: its status, its late files, and `compare.rs`, which holds
//!   its word against the index.
//! - `audit.rs` scans the trusted blocks from the operator's own source.
//! - `differences.rs` is the rules for both: what two accounts of one block come to.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod audit;
mod choose;
mod compare;
mod differences;
mod error;
mod follower;
mod node;
mod source;
mod watch;

pub use follower::{Follower, Settings};
pub use node::{Node, NodeStatus};
