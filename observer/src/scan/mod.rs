//! The ledger's loop. It never waits for a file.
//!
//! `scanner.rs` polls a source of blocks, has `fork.rs` take the index off any branch that the
//! source has left, and fetches the summaries of the blocks that the index lacks. `append.rs` turns
//! summaries into commits, by the rules in `assemble.rs`. Restoring and reindexing hand it their
//! summaries too.

mod append;
mod assemble;
mod fork;
mod scanner;

pub use append::{Appender, LockProof, UnprovenLock};
pub(crate) use scanner::run;
