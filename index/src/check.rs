//! Finds damage in the store, before something relies on all of it.

use crate::rows::{BatchKeys, decode};
use crate::table::Table;
use crate::{Error, Event, Result, View};

impl View<'_> {
    /// Fails if a row of any table is unreadable or missing.
    pub fn check(&self) -> Result<()> {
        self.read_every_row()?.map_or(Ok(()), |missing| Err(Error::Damaged(missing)))
    }

    /// Reads every row, which makes RocksDB check it against its checksum, and fails if one is unreadable. If the rows
    /// are not those that the totals and the other tables call for, it says how.
    pub fn read_every_row(&self) -> Result<Option<String>> {
        let (totals, mut rows) = (self.totals()?, [0u64; Table::ALL.len()]);
        let (mut events, mut transactions, mut operations, mut lost_blocks) = (0, 0, 0, 0);
        for table in Table::ALL {
            let mut count = |key: &[u8], row: &[u8]| {
                rows[table as usize] += 1;
                match table {
                    Table::Events => events += decode::<Vec<Event>>(row)?.len() as u64,
                    // Its longer keys are those of locks.
                    Table::Evidence => transactions += u64::from(key.len() == size_of::<u64>()),
                    Table::Batches => {
                        let BatchKeys { suffixes, multihashes } = decode(row)?;
                        operations += suffixes.len() as u64;
                        for multihash in multihashes {
                            lost_blocks += u64::from(!self.has_file_block(&multihash)?);
                        }
                    }
                    _ => {}
                }
                Ok(())
            };
            self.scan(table, &[], &[], &mut count).collect::<Result<()>>().map_err(|error| unreadable(table, error))?;
        }
        let genesis = self.network().genesis_height;
        let blocks = totals.tip.map_or(0, |tip| tip.height.plus(1).minus(genesis.0).0.into());
        let of = |table: Table| rows[table as usize];
        let counts = [
            (Table::Blocks, of(Table::Blocks), blocks),
            (Table::Anchors, of(Table::Anchors), totals.anchors),
            (Table::Evidence, transactions, totals.anchors + of(Table::Ignored)),
            (Table::Pending, of(Table::Pending), totals.pending),
            (Table::Operations, of(Table::Operations), operations),
            (Table::States, of(Table::States), totals.dids),
            (Table::Events, events, totals.events),
            (Table::Files, of(Table::Files), of(Table::Files) + lost_blocks),
        ];
        let wrong = counts.into_iter().find(|(_, found, expected)| found != expected);
        Ok(wrong.map(|(table, found, expected)| {
            format!("the table {} has {found} entries, and should have {expected}", table.name())
        }))
    }
}

fn unreadable(table: Table, error: Error) -> Error {
    match error {
        Error::Damaged(cause) | Error::Store(cause) => {
            Error::Damaged(format!("reading the table {} failed ({cause})", table.name()))
        }
        other => other,
    }
}
