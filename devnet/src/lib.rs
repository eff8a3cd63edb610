//! A simulated Bitcoin node, Bitcoin peers, Electrum and IPFS, which speak the real wire protocols
//! on loopback, for the demo, tests and benchmarks. It checks no scripts and no consensus rules.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod block_files;
mod chain;
mod controller;
mod devnet;
mod electrum;
mod ipfs;
mod journal;
mod link;
mod mempool;
mod mining;
mod node;
mod peer;
mod recording;
mod served;
mod state;

pub use chain::Chain;
pub use controller::{Controller, add_service, public_key, to_json};
pub use devnet::{Anchoring, Batch, Devnet};
pub use electrum::{Electrum, ElectrumFault, ElectrumState};
pub use ipfs::{Fault, Source};
pub use link::{Conditions, Link, Traffic};
pub use peer::{Peer, PeerFault, PeerState};
pub use recording::{Answer, Recording, Step};
pub use served::FixedChain;
pub use state::Core;
