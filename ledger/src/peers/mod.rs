//! Bitcoin's peer-to-peer network as a source of blocks. No peer is trusted for anything but the
//! best chain, and for that it is enough that one of them is honest.
//!
//! - The wire: `dial.rs` opens a socket, `wire.rs` frames messages, and `connection.rs` talks to
//!   one peer. `addresses.rs` knows whom to dial.
//! - The chain, with no I/O but its file: `chain.rs` holds the headers that we follow, `branch.rs`
//!   a peer's rival ones, and `rules.rs` checks each.
//! - `state.rs` joins the two: what each peer has, and which chain is best. `best_chain.rs` tells
//!   the scan. `headers.rs` and `downloads.rs` are its two conversations with a peer.
//! - `pool.rs` keeps peers connected, and `source.rs` offers it all as a [`crate::BlockSource`].
//!   Peers cannot tell what a transaction spends, so `electrum.rs` fetches parent transactions.

mod addresses;
mod best_chain;
mod branch;
mod chain;
mod connection;
mod dial;
mod downloads;
mod electrum;
mod electrum_session;
mod headers;
mod params;
mod peer;
mod pool;
mod rules;
mod source;
mod state;
pub(crate) mod wire;

pub use addresses::{Resolver, Seeds};
pub use dial::HostPort;
pub use electrum_session::ElectrumServer;
pub use params::{default_electrum_servers, default_port};
pub use pool::PeersSettings;
pub use source::Peers;
