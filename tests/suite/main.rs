//! Tests of the binary and the library as their users meet them, against the simulated network.

mod archives;
mod command_line;
mod config;
mod damage;
mod explanations;
mod faults;
mod feed;
mod fetching;
mod formats;
mod hostile;
mod http_limits;
mod ledger;
mod library;
mod listings;
mod mainnet;
mod nats;
mod openapi;
mod properties;
mod public;
mod recordings;
mod resolution;
mod soak;
mod sources;
mod staleness;
mod support;
mod writer;
