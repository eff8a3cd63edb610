//! Other sidelight nodes as a source of blocks. They prove each anchor, and are trusted for leaving
//! none out and for the fee totals, until another node or an audit shows otherwise.
//!
//! - `node.rs` talks to one followed node, `record.rs` is what is known of it, and `follower.rs`
//!   holds the list of them.
//! - `source.rs` offers them as a [`sidelight_ledger::BlockSource`], beside the operator's own
//!   source or alone. Alone, `choose.rs` finds the chain of most work among what each shows in
//!   `weigh.rs`.
//! - `watch.rs` keeps up with each node: its status, its files (`files.rs`), and `compare.rs`,
//!   which holds its word against the index.
//! - `audit.rs` scans the trusted blocks from the operator's own source, for `scanned.rs` to judge.
//! - `differences.rs` is the rules for both: what two accounts of one block come to.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod audit;
mod choose;
mod compare;
mod differences;
mod error;
mod files;
mod follower;
mod node;
mod record;
mod scanned;
mod source;
mod watch;
mod weigh;

pub use follower::{Follower, Settings};
pub use node::Node;
pub use record::NodeStatus;
