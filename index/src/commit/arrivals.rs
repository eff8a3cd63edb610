//! Noting when files came.

use sidelight_protocol::{LedgerHash, Outcome, Verdict};

use super::Committer;
use crate::arrival::{ARRIVALS, arrival_key};
use crate::table::Table;
use crate::{Result, View};

impl Committer<'_> {
    /// Notes the time of a try that gave this verdict, unless an earlier one got as far.
    pub(super) fn note_arrival(&mut self, txid: LedgerHash, verdict: &Verdict) -> Result<()> {
        let mut arrival = self.view.arrival(txid)?;
        if arrival.received.is_some() {
            return Ok(());
        }
        let time = match verdict.outcome() {
            Outcome::Pending => &mut arrival.first_missed,
            _ => &mut arrival.received,
        };
        if time.is_none() {
            *time = Some((sidelight_base::now() / 1000) as u32);
            self.view.put(Table::Meta, arrival_key(txid), &arrival);
        }
        Ok(())
    }

    /// Puts the times of the index that this one was rebuilt from in place of its own, as far as
    /// they can be read.
    pub fn keep_arrivals(mut self, old: &View<'_>) -> Result<()> {
        let own = self
            .view
            .scan(Table::Meta, ARRIVALS, &[], |key, _| Ok(key.to_vec()));
        for key in own.collect::<Result<Vec<_>>>()? {
            self.view.delete(Table::Meta, key);
        }
        let rows = old.scan(Table::Meta, ARRIVALS, &[], |key, row| {
            Ok((key.to_vec(), row.to_vec()))
        });
        for (key, row) in rows.map_while(Result::ok) {
            self.view.put_bytes(Table::Meta, key, row);
        }
        self.finish()
    }
}
