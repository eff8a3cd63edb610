//! The ledger's loop. It never waits for a file.
//!
//! `scanner.rs` polls a source of blocks, has `fork.rs` take the index off any branch that the
//! source has left, and fetches the summaries of the blocks that the index lacks. `append.rs` turns
//! summaries into commits, by the rules in `assemble.rs` and `judge.rs`. Restoring and reindexing
//! hand it their summaries too.
//!
//! Peers cannot tell what a transaction spends, so `parents.rs` works that out. The scan goes on
//! without a parent that does not come, and `decide.rs` judges its block again when it does.
//!
//! `collect.rs` gets the parents that a source did not need, for archives, and `proof.rs` checks an
//! archive's word against them. `mend.rs` puts right what an archive or another node misstated.

mod append;
mod assemble;
pub(crate) mod collect;
pub(crate) mod decide;
mod fork;
mod judge;
pub(crate) mod mend;
mod parents;
pub(crate) mod proof;
mod scanner;

pub use append::{Appender, LockProof, UnprovenLock};
pub(crate) use scanner::run;
