//! One file for each subcommand.

pub mod archive;
pub mod compare;
pub mod config;
pub mod consortium;
pub mod demo;
pub mod did;
pub mod doctor;
pub mod explain;
pub mod export;
pub mod files;
pub mod manual;
pub mod nats;
pub mod proof;
pub mod rebuild;
pub mod resolve;
pub mod run;
pub mod serve;
pub mod status;
pub mod tail;
pub mod writer;
