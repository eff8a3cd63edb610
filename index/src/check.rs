//! Finds damage in the store, before something relies on all of it.

use crate::rows::{BatchKeys, decode};
use crate::table::{Table, is_number_key};
use crate::{Error, Event, Result, View};

/// The result of reading the whole store.
#[derive(Debug)]
pub enum Soundness {
    Sound,
    /// Every row is readable, but they are not those that the totals and the other tables call for.
    Miscounted(Error),
    /// A row fails its checksum, or cannot be read or decoded.
    Unreadable(Error),
}

/// What a scan of every table found.
#[derive(Default)]
struct Counts {
    rows: [u64; Table::ALL.len()],
    events: u64,
    /// Transactions with the prefix that have evidence.
    transactions: u64,
    /// Operations that the batches list.
    operations: u64,
    /// IPFS blocks that the batches list, once for each batch.
    file_block_uses: u64,
    /// How many of those uses are of a block that is not stored.
    missing_file_blocks: u64,
}

impl View<'_> {
    /// Fails if a row of any table is unreadable, or if rows are missing.
    pub fn check(&self) -> Result<()> {
        match self.soundness() {
            Soundness::Sound => Ok(()),
            Soundness::Miscounted(error) | Soundness::Unreadable(error) => Err(error),
        }
    }

    /// Reads every row, which makes RocksDB check it against its checksum.
    pub fn soundness(&self) -> Soundness {
        self.check_counts().unwrap_or_else(Soundness::Unreadable)
    }

    fn check_counts(&self) -> Result<Soundness> {
        let totals = self.totals()?;
        let counts = self.count_rows()?;
        let rows = |table: Table| counts.rows[table as usize];
        let genesis = self.network().genesis_height;
        let blocks = totals
            .tip
            .map_or(0, |tip| tip.height.plus(1).minus(genesis.0).0.into());
        let transactions = totals.anchors + rows(Table::Ignored);
        // A transaction is found by its id, and an anchor also by its writer, its outcome, and
        // both.
        let lookups = counts.transactions + 3 * totals.anchors + counts.file_block_uses;
        let tallied_anchors = self.tally()?.get("anchors") as u64;
        let files = rows(Table::Files) + counts.missing_file_blocks;
        for (table, found, expected) in [
            (Table::Blocks, rows(Table::Blocks), blocks),
            (Table::Anchors, rows(Table::Anchors), totals.anchors),
            (Table::Evidence, counts.transactions, transactions),
            (Table::Lookups, rows(Table::Lookups), lookups),
            (Table::Counters, tallied_anchors, totals.anchors),
            (Table::Pending, rows(Table::Pending), totals.pending),
            (
                Table::Operations,
                rows(Table::Operations),
                counts.operations,
            ),
            (Table::States, rows(Table::States), totals.dids),
            (Table::Events, counts.events, totals.events),
            (Table::Files, rows(Table::Files), files),
        ] {
            if found != expected {
                let fault = format!(
                    "the table {} has {found} entries, and should have {expected}",
                    table.name()
                );
                return Ok(Soundness::Miscounted(Error::Damaged(fault)));
            }
        }
        Ok(Soundness::Sound)
    }

    fn count_rows(&self) -> Result<Counts> {
        let mut counts = Counts::default();
        for table in Table::ALL {
            let count = |key: &[u8], row: &[u8]| self.count_row(&mut counts, table, key, row);
            for result in self.scan(table, &[], &[], count) {
                result.map_err(|error| unreadable(table, error))?;
            }
        }
        Ok(counts)
    }

    fn count_row(&self, counts: &mut Counts, table: Table, key: &[u8], row: &[u8]) -> Result<()> {
        counts.rows[table as usize] += 1;
        match table {
            Table::Events => counts.events += decode::<Vec<Event>>(row)?.len() as u64,
            Table::Evidence if is_number_key(key) => counts.transactions += 1,
            Table::Batches => {
                let keys: BatchKeys = decode(row)?;
                counts.operations += keys.suffixes.len() as u64;
                counts.file_block_uses += keys.multihashes.len() as u64;
                for multihash in &keys.multihashes {
                    if !self.has_file_block(multihash)? {
                        counts.missing_file_blocks += 1;
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }
}

fn unreadable(table: Table, error: Error) -> Error {
    match error {
        Error::Damaged(cause) | Error::Store(cause) => Error::Damaged(format!(
            "reading the table {} failed ({cause})",
            table.name()
        )),
        other => other,
    }
}
