//! Bitcoin for sidelight: what Sidetree needs of each block, and the sources that it comes from.
//!
//! A [`BlockSource`] gives a best chain and a summary of each block, which is a [`Block`]. Each
//! source has a folder, and today that is `bitcoin_core/`. The files beside those folders do no
//! I/O: `block.rs` reduces a raw block to its summary, `evidence.rs` reads an anchor from a
//! transaction, `header_checks.rs` checks headers, and `key.rs` signs for the writer.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod bitcoin_core;
mod block;
mod checkpoints;
mod error;
mod evidence;
pub mod fuzzing;
mod header;
mod header_checks;
mod key;
mod merkle;
mod script;
mod source;

pub use bitcoin_core::{Auth, BitcoinCore, ChainInfo, CoreSettings, FeeRates, Route, Unspent};
pub use block::Block;
pub use error::Error;
pub use evidence::{AnchorTransaction, Evidence, Inclusion, NoAnchor, ScriptOutput, Spent, Stored};
pub use header::{Header, genesis_hash};
pub use header_checks::HeaderChain;
pub use key::{Coin, Key, KeyError, Purpose, SignedTransaction};
pub use script::script_hash;
pub use source::{BestChain, BlockSource};
