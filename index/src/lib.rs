//! The RocksDB store: its schema, commits, unwinding and queries. `docs/architecture.md` lists the
//! tables.
//!
//! - A [`Folder`] is the locked data folder, and an [`Index`] is the open store in it. One process
//!   writes, and others read with [`Index::open_beside`].
//! - Reads go through a [`View`], a consistent snapshot. `queries`, `history`, `event`, `tally`,
//!   `undecided`, `trust`, `check` and `compare` each add their methods to it.
//! - Changes go through a [`Committer`]. It collects them in a view of its own, so that it reads
//!   what it has written, and stores them in one atomic batch.
//! - `table` has the column families and their keys, and `rows` their values.
//! - The node keeps a [`Report`] on Bitcoin Core, its file sources and its disk. That and the
//!   [`Totals`] give the [`Status`], which says whether answers are current.
//! - [`Rescue`] reads what is left of a damaged store.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

mod access;
mod arrival;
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
mod trust;
mod undecided;
mod view;

pub use arrival::Arrival;
pub use check::Soundness;
pub use commit::{Committer, Judgement, NewAnchor, NewBlock, Revision, Settlement};
pub use compare::Difference;
pub use error::{Error, Result};
pub use event::{Change, Cursor, Event};
pub use folder::{FORMAT, Folder};
pub use freshness::{Freshness, Stale, StaleReason};
pub use history::{DidHistory, Version};
pub use index::{Index, Progress, StatesVersion, Unread};
pub use queries::{AnchorFilter, FailingTries};
pub use report::{
    FollowedReport, LedgerTip, MAX_LAG, MAX_SILENCE, PeerReport, PeersReport, Report, Status,
};
pub use rescue::{LastBlock, PrefixedTransactions, Rescue};
pub use rows::{Anchor, Block, Ignored, LockCandidate, Pending, StoredState, Tip, Totals};
pub use tally::{Ranking, Score, Tally};
pub use trust::{Dispute, Finding, Trust, TrustedRange};
pub use undecided::{ANY_DID, Undecided};
pub use view::{Order, View};
