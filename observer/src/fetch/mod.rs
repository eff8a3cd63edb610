//! The files' loop. A try is one attempt to get all of one anchor's files.
//!
//! `queue.rs` says which pending anchor is tried next. `fetcher.rs` starts those tries, and commits
//! what they give. An anchor that still lacks a file waits as long as `backoff.rs` says, unless
//! `inbox.rs` finds that someone has supplied it.
//!
//! A try (`attempt.rs`) alternates between two steps that meet only in the store. `download.rs`
//! gets one file's blocks. `read.rs` puts the stored files through the rules, within the memory
//! that `budget.rs` allows, and either gives the batch or names the next files.

mod attempt;
mod backoff;
mod budget;
mod download;
mod fetcher;
mod inbox;
mod queue;
mod read;

pub(crate) use backoff::due_time;
pub(crate) use fetcher::run;
