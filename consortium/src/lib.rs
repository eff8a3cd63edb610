//! The discovery of did:trustbloc 0.1: independent members sign a shared list, and a client
//! believes N of them.
//!
//! [`discover`] gets the list (`trust.rs`), follows its history from the list that was trusted
//! before (`history.rs`), and checks each member (`endorsement.rs`). [`resolve`] then asks those
//! members for a DID. [`Identity`] and [`Site`] make the files that all this reads.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod agreement;
mod answer;
mod cache;
mod discovery;
mod disk;
mod domain;
mod endorsement;
mod error;
mod history;
mod identity;
mod json;
mod jws;
mod linkage;
mod list;
mod member;
mod parameters;
mod policy;
mod site;
mod trust;
mod web;

pub use agreement::{Agreed, TrustblocDid, resolve};
pub use discovery::{Endorsed, Report, Settings, Verdict, discover, survey};
pub use domain::Domain;
pub use endorsement::Endorsement;
pub use error::{Error, Fault, Shortfall};
pub use identity::Identity;
pub use jws::Jws;
pub use list::{Draft, Entry, List};
pub use sidelight_jwk::{Algorithm, PublicKey, SecretKey};
pub use site::Site;
pub use trust::Basis;
