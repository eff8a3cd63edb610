//! A light, fast node for [ION](https://identity.foundation/ion/) (`did:ion`) and other Sidetree
//! networks on Bitcoin.
//!
//! Run a [`Node`] inside your own Tokio runtime, or open the data folder of a running one with
//! [`Resolver::open`]. An [`Owner`] creates and changes DIDs of your own, through any ION node.
//!
//! ```no_run
//! use sidelight::{Config, Node, Options};
//!
//! # async fn example() -> Result<(), sidelight::Error> {
//! let node = Node::start(Config::load("sidelight.toml")?).await?;
//! node.synced().await?;
//! let resolution = node.resolver().resolve("did:ion:EiClkZMDxPKqC9c-umQfTkR8vvZ9JPhl_xLDI9Nfk38w5w", &Options::new())?;
//! if let Some(stale) = &resolution.metadata.stale {
//!     eprintln!("this may be out of date: {stale}");
//! }
//! for key in resolution.document.iter().flat_map(|document| &document.verification_methods) {
//!     println!("{} {}", key.id, key.public_key_jwk);
//! }
//! node.stop().await
//! # }
//! ```
//!
//! What is documented here keeps working in later releases.
#![warn(missing_docs)]

#[allow(missing_docs, reason = "only `Config` is public API")]
mod config;
mod error;
mod following;
mod node;
mod owner;
mod resolution;
mod resolver;
mod stale;
#[allow(missing_docs, reason = "it is not public API")]
mod wiring;

pub use config::Config;
pub use error::{Error, ErrorKind};
pub use node::{Node, Status};
pub use owner::{Changes, Curve, Operation, Owner};
pub use resolution::{
    Content, Dereferenced, Document, Metadata, Options, Relationship, Representation, Resolution,
    Service, VerificationMethod,
};
pub use resolver::Resolver;
pub use stale::Stale;

/// For the command line only. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::config::{
        Found, KEYS, LogFormat, SYSTEM_CONFIG, Settings, Shown, Sources, WriterSettings,
        default_keys_dir, find_config, shown_settings,
    };
    pub use crate::following::{consortium, endorsed_nodes, named_nodes};
    pub use crate::node::{index_of, make_due_retries};
    pub use crate::wiring::{
        bind, bind_metrics, check_network, download_client, http_client, ledger, open_beside,
        open_checked, owners_node, read_token, sources, token,
    };
}
