//! What became of operations and transactions, for the API, the command line and exports alike.

mod entries;
mod operations;
mod transactions;
mod writers;

pub use entries::{EffectReport, EntryReport, KeyReport};
pub use operations::{OperationReport, operations};
pub use transactions::{AnchorReport, IgnoredReport, TransactionReport, find_transaction};
pub use writers::{all_locks, locks_of, parse_writer, writer_address};
