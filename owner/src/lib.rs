//! A DID's owner: keys on disk, signed requests, and the node that they are sent to.
//!
//! An [`Owner`] asks the node for a DID's commitments (`node.rs`), finds the key that matches
//! (`folder.rs`), signs (`draft.rs`), and stores the next keys. Only then does it hand out an
//! [`Operation`], which can be sent and waited for (`wait.rs`).
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod changes;
mod compare;
mod disk;
mod draft;
mod error;
mod folder;
mod key;
mod name;
mod node;
mod operation;
mod owner;
mod record;
mod standing;
mod state;
mod wait;

pub use changes::{Changes, KeySource, NewKey, NewService};
pub use error::Error;
pub use key::read_jwk;
pub use node::Node;
pub use operation::{Operation, Stage};
pub use owner::Owner;
pub use standing::Standing;
pub use state::{Document, Part};
