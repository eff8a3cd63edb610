//! The HTTP routes and the explorer page. `openapi.json` and `docs/http.md` describe them.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod answer_cache;
mod archive;
mod backlog;
mod bulk;
mod context;
mod events;
mod explorer;
mod freshness;
mod gateway;
mod guard;
mod health;
mod identifiers;
pub mod limits;
mod listings;
mod metrics;
mod operations;
mod params;
mod reply;
mod routes;
mod server;
mod service;
mod slashes;
mod states;
mod stats;

pub use context::{FleetApi, NodeApi};
pub use guard::Guard;
pub use health::node_status;
pub use server::serve;
pub use service::Service;
