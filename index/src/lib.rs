//! The RocksDB store: its schema, commits, unwinding and queries. `docs/architecture.md` lists the
//! tables.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod check;
mod commit;
mod compare;
mod error;
mod event;
mod folder;
mod freshness;
mod history;
mod index;
mod queries;
mod report;
mod rescue;
mod rows;
mod table;
mod tally;
mod view;

pub use check::Soundness;
pub use commit::{Committer, NewAnchor, NewBlock, Settlement};
pub use compare::Difference;
pub use error::{Error, Result};
pub use event::{Change, Event};
pub use folder::{FORMAT, Folder};
pub use freshness::{Freshness, Stale, StaleReason};
pub use history::{DidHistory, Version};
pub use index::{Index, Progress};
pub use queries::{AnchorFilter, FailingTries};
pub use report::{LedgerTip, MAX_LAG, MAX_SILENCE, Report, Status};
pub use rescue::Rescue;
pub use rows::{Anchor, Block, Ignored, LockCandidate, Pending, StoredState, Tip, Totals};
pub use tally::{Ranking, Score, Tally};
pub use view::View;
