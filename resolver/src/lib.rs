//! DID resolution and DID URL dereferencing over stored states, by W3C DID Resolution and in ION's
//! own shape.
//!
//! A [`Query`] is parsed, its state is looked up wherever states are kept, and the query then makes
//! the answer.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod dereference;
mod document;
mod error;
mod explain;
mod lookup;
mod media;
mod options;
mod query;
mod relative;
mod resolved;
mod result;
mod stale;
mod syntax;
pub mod time;

pub use dereference::Content;
pub use document::Style;
pub use error::{Error, ErrorKind};
pub use explain::{
    AnchorReport, EffectReport, EntryReport, IgnoredReport, KeyReport, OperationReport,
    TransactionReport, all_locks, find_transaction, locks_of, operations, parse_writer,
    writer_address,
};
pub use lookup::{Absence, Found, Lookup, look_up, look_up_in};
pub use media::Media;
pub use options::{Options, When};
pub use query::Query;
pub use resolved::Resolved;
pub use result::{Answer, ion_error, ion_result, w3c_error};
pub use stale::{check_staleness, describe_stale};
pub use syntax::{decode, parameters};
