//! Verified bytes for a CID, from Kubo's RPC or trustless gateways; and adding files.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod address;
mod allowance;
mod car;
mod import;
mod kubo;
mod places;
mod source;
mod sources;
mod unixfs;
mod walk;

pub use address::{Block, Cid, hashes_to, parse_cid};
pub use allowance::Allowance;
pub use car::CarReader;
pub use import::import;
pub use kubo::{Kubo, KuboError};
pub use source::{Endpoint, Failure, Source};
pub use sources::{Session, Sources, Unavailable};
pub use walk::{MAX_GRAPH_BLOCKS, Progress, Walk};
