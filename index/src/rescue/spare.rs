//! Answers look-ups that a damaged table file blocks, although their rows cannot be in it.

use std::collections::HashSet;
use std::sync::Arc;

use rocksdb::LiveFile;

use crate::Result;
use crate::index::store::Store;
use crate::table::Table;

/// A repaired copy of a store, which lacks the damaged files.
pub(crate) struct Spare {
    repaired: Arc<Store>,
    dropped: Vec<LiveFile>,
}

impl Spare {
    pub fn new(damaged: &Store, repaired: Arc<Store>) -> Result<Spare> {
        let kept: HashSet<String> = repaired.db.live_files()?.into_iter().map(|file| file.name).collect();
        let dropped = damaged.db.live_files()?.into_iter().filter(|file| !kept.contains(&file.name)).collect();
        Ok(Spare { repaired, dropped })
    }

    /// The copy, unless a dropped file may have replaced or deleted this row. Evidence is checked against its block,
    /// so an outdated row of it does no harm.
    pub fn store_for(&self, table: Table, key: &[u8]) -> Option<&Store> {
        let may_hold = |file: &LiveFile| {
            file.column_family_name == table.name()
                && file.start_key.as_deref().is_none_or(|start| start <= key)
                && file.end_key.as_deref().is_none_or(|end| key <= end)
        };
        (table == Table::Evidence || !self.dropped.iter().any(may_hold)).then_some(&self.repaired)
    }
}
