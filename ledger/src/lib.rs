//! Bitcoin for sidelight: block summaries, anchoring transactions and their spent outputs, from a node's RPC, its REST
//! interface or its block files.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod block;
mod block_files;
mod checkpoints;
mod error;
mod evidence;
pub mod fuzzing;
mod header;
mod key;
mod merkle;
mod node;
mod rpc;
mod script;
mod spending;
mod spent;
mod undo;

pub use block::{Block, ScriptOutput};
pub use error::Error;
pub use evidence::{AnchorTransaction, Evidence, Inclusion, NoAnchor, Spent, Stored};
pub use header::{Header, HeaderChain, genesis_hash};
pub use key::{Coin, Key, KeyError, Purpose, Signed};
pub use node::{ChainInfo, Ledger, Settings, on_a_core};
pub use rpc::Auth;
pub use script::script_hash;
pub use spending::Unspent;
pub use spent::Route;
