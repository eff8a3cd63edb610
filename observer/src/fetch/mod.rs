//! The files' loop. A try is one attempt to get all of one anchor's files.
//!
//! `queue.rs` says which pending anchor is tried next. `fetcher.rs` starts those tries, and commits
//! what they give. A try (`attempt.rs`) alternates between two steps that meet only in the store:
//! `download.rs` gets one file's blocks, and `read.rs` puts the stored files through the rules,
//! which either gives the batch or names the next files. `budget.rs` bounds the memory of that.

mod attempt;
mod budget;
mod download;
mod fetcher;
mod queue;
mod read;

pub(crate) use fetcher::{due_time, run};
