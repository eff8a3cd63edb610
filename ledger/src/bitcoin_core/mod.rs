//! The operator's own Bitcoin Core, as a source of blocks and as the writer's way to the network.
//!
//! `client.rs` gets each block by the fastest way that the node offers: its files
//! (`block_files.rs`), or REST or RPC (`rpc.rs`, over `transport.rs`). `spent.rs` then finds the
//! outputs that the block's anchors spend, and `source.rs` offers all that as a
//! [`crate::BlockSource`]. `parents.rs` gets the transactions that prove them. `coins.rs` and
//! `spending.rs` are for the writer alone.

mod auth;
pub(crate) mod block_files;
mod client;
mod coins;
mod data_file;
mod parents;
mod response;
mod rpc;
mod source;
mod spending;
mod spent;
mod transport;
pub(crate) mod undo;
mod verbose;

pub use auth::Auth;
pub use client::{BitcoinCore, ChainInfo, CoreSettings};
pub use coins::Unspent;
pub use rpc::{SCAN_METHODS, WRITER_METHODS};
pub use spending::FeeRates;
pub use spent::Route;
pub(crate) use transport::TIP_METHOD;
