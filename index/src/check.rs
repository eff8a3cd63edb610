//! Finds damage in the store, before something relies on all of it.

use crate::rows::{BatchKeys, decode};
use crate::table::Table;
use crate::{Error, Event, Result, View};

#[derive(Debug)]
pub enum Soundness {
    Sound,
    /// Every row is readable, but they are not those that the totals and the other tables call for.
    Miscounted(Error),
    Unreadable(Error),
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
        self.count_rows().unwrap_or_else(Soundness::Unreadable)
    }

    fn count_rows(&self) -> Result<Soundness> {
        let (totals, mut rows) = (self.totals()?, [0u64; Table::ALL.len()]);
        let (mut events, mut transactions, mut operations, mut lost_blocks) = (0, 0, 0, 0);
        let mut uses_of_blocks = 0;
        for table in Table::ALL {
            let mut count = |key: &[u8], row: &[u8]| {
                rows[table as usize] += 1;
                match table {
                    Table::Events => events += decode::<Vec<Event>>(row)?.len() as u64,
                    // Its longer keys are those of locks.
                    Table::Evidence => transactions += u64::from(key.len() == size_of::<u64>()),
                    Table::Batches => {
                        let BatchKeys {
                            suffixes,
                            multihashes,
                        } = decode(row)?;
                        operations += suffixes.len() as u64;
                        uses_of_blocks += multihashes.len() as u64;
                        for multihash in multihashes {
                            lost_blocks += u64::from(!self.has_file_block(&multihash)?);
                        }
                    }
                    _ => {}
                }
                Ok(())
            };
            self.scan(table, &[], &[], &mut count)
                .collect::<Result<()>>()
                .map_err(|error| unreadable(table, error))?;
        }
        let genesis = self.network().genesis_height;
        let blocks = totals
            .tip
            .map_or(0, |tip| tip.height.plus(1).minus(genesis.0).0.into());
        let of = |table: Table| rows[table as usize];
        let counts = [
            (Table::Blocks, of(Table::Blocks), blocks),
            (Table::Anchors, of(Table::Anchors), totals.anchors),
            (
                Table::Evidence,
                transactions,
                totals.anchors + of(Table::Ignored),
            ),
            // A transaction is found by its id, and an anchor also by its writer, its outcome, and
            // both.
            (
                Table::Lookups,
                of(Table::Lookups),
                transactions + 3 * totals.anchors + uses_of_blocks,
            ),
            (
                Table::Counters,
                self.tally()?.get("anchors") as u64,
                totals.anchors,
            ),
            (Table::Pending, of(Table::Pending), totals.pending),
            (Table::Operations, of(Table::Operations), operations),
            (Table::States, of(Table::States), totals.dids),
            (Table::Events, events, totals.events),
            (
                Table::Files,
                of(Table::Files),
                of(Table::Files) + lost_blocks,
            ),
        ];
        let wrong = counts
            .into_iter()
            .find(|(_, found, expected)| found != expected);
        Ok(wrong.map_or(Soundness::Sound, |(table, found, expected)| {
            let fault = format!(
                "the table {} has {found} entries, and should have {expected}",
                table.name()
            );
            Soundness::Miscounted(Error::Damaged(fault))
        }))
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
