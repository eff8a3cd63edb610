//! IPFS for sidelight: verified blocks from Kubo's RPC or trustless gateways, and the files that
//! they make up.
//!
//! [`Sources`] asks each [`Source`] in turn for one block. A source speaks through `http.rs`, at
//! the pace that `window.rs` has found it to bear and in the order that `pace.rs` keeps, and checks
//! the bytes against their CID. A [`Walk`] puts a file together from blocks that are at hand, and
//! names those that are not. Nothing here decides which file is fetched first, or stores a block.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod address;
mod batch;
mod body;
mod car;
mod failure;
mod hang;
mod http;
mod import;
mod inbox;
mod kubo;
mod pace;
mod private;
mod source;
mod sources;
mod unixfs;
mod walk;
mod window;

pub use address::{Block, Cid, parse_cid};
pub use batch::{Multihashes, read_batch, read_file};
pub use body::Download;
pub use car::CarReader;
pub use failure::Failure;
pub use http::{Endpoint, HttpSettings, Protocol, cause, client_builder};
pub use import::import;
pub use inbox::Inbox;
pub use kubo::{Kubo, KuboError};
pub use pace::Priority;
pub use private::{PRIVATE_REDIRECT, PublicOnly, has_private_host};
pub use source::{Source, Want};
pub use sources::{Session, Sources, Unavailable};
pub use walk::{MAX_GRAPH_BLOCKS, Progress, Visited, Walk};
pub use window::Urgency;
