//! The operator's own Bitcoin Core, as a source of blocks and as the writer's way to the network.
//!
//! `client.rs` gets each block by the fastest way that the node offers: its files
//! (`block_files.rs`), or REST or RPC (`rpc.rs`). `spent.rs` then finds the outputs that the
//! block's anchors spend, and `source.rs` offers all that as a [`crate::BlockSource`]. `parents.rs`
//! gets the transactions that prove them. `coins.rs` and `spending.rs` are for the writer alone.

pub(crate) mod block_files;
mod client;
mod coins;
mod data_file;
mod parents;
mod rpc;
mod source;
mod spending;
mod spent;
pub(crate) mod undo;
mod verbose;

pub use client::{BitcoinCore, ChainInfo, CoreSettings};
pub use coins::Unspent;
pub use rpc::Auth;
pub use spending::FeeRates;
pub use spent::Route;
