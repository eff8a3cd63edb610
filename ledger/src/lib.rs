//! Bitcoin for sidelight: what Sidetree needs of each block, and the sources that it comes from.
//!
//! A [`BlockSource`] gives a best chain and a summary of each block, which is a [`Block`]. Each
//! source has a folder: `bitcoin_core/` and `peers/`. The files beside those folders do no I/O:
//! `block.rs` reduces a raw block to its summary, `evidence.rs` reads an anchor from a transaction,
//! `parents.rs` works out what that spends, `header_checks.rs` checks headers, and `key.rs` and
//! `movement.rs` sign for the writer and find its coins.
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
mod movement;
mod parents;
mod peers;
mod script;
mod source;

pub use bitcoin_core::{
    Auth, BitcoinCore, ChainInfo, CoreSettings, FeeRates, Route, SCAN_METHODS, Unspent,
    WRITER_METHODS,
};
pub use block::Block;
pub use error::{Error, WITHOUT_CORE};
pub use evidence::{AnchorTransaction, Evidence, Inclusion, NoAnchor, ScriptOutput, Spent, Stored};
pub use header::{Header, genesis_hash};
pub use header_checks::HeaderChain;
pub use key::{Coin, Key, KeyError, Purpose, SignedTransaction, payee_script};
pub use movement::{COINBASE_MATURITY, Movement, OwnOutput, Watched};
pub use parents::Parent;
pub use peers::{
    ElectrumServer, HostPort, Peers, PeersSettings, Resolver, Seeds, default_electrum_servers,
    default_port,
};
pub use script::script_hash;
pub use source::{BestChain, BlockSource, Connections, History, PeerInfo};
