//! `anchors` and `locks`: the ledger.

use sidelight_index::{AnchorFilter, View};
use sidelight_protocol::{AnchorNumber, AnchorString, Height, Kind, Reason, fee};
use sidelight_resolver::{all_locks, writer_address};

use super::{Cell, Emit, Error, Table, integer, optional, optional_integer, text};

pub(super) fn rows(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    for anchor in view.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
        let anchor = anchor?;
        let (number, verdict) = (anchor.number(), &anchor.verdict);
        let claimed = AnchorString::parse(&anchor.text).map(|parsed| parsed.count);
        let arrival = view.arrival_of(&anchor)?;
        let mut cells = vec![
            integer(number.0),
            text(anchor.txid),
            integer(number.height().0),
            integer(anchor.stamp.time),
            text(&anchor.text),
            text(anchor.writer),
            integer(anchor.fee),
            integer(anchor.normalized_fee),
            Cell::Boolean(verdict.selected()),
            text(verdict.outcome().name()),
            optional(verdict.reason.as_ref().map(Reason::code)),
            optional(verdict.reason.as_ref()),
        ];
        cells.extend(Kind::ALL.map(|kind| integer(verdict.counts.of(kind))));
        cells.extend([
            integer(number.0),
            optional_integer(claimed),
            optional_integer(claimed.map(|count| fee::required(count, anchor.normalized_fee))),
            text(writer_address(anchor.writer, view.network())),
            optional_integer(arrival.first_missed),
            optional_integer(arrival.received),
        ]);
        emit(Table::Anchors, cells)?;
    }
    Ok(())
}

pub(super) fn lock_rows(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    let tip = view.totals()?.tip.map_or(Height(0), |tip| tip.height);
    for locks in all_locks(view) {
        for (writer, lock) in locks? {
            let expires = lock.expires(view.network());
            let cells = vec![
                text(writer),
                text(writer_address(writer, view.network())),
                text(lock.id.txid),
                integer(lock.height.0),
                integer(view.existing_block(lock.height)?.time),
                integer(lock.amount),
                integer(lock.operations()),
                integer(expires.0),
                Cell::Boolean(lock.outlasts(tip, view.network())),
            ];
            emit(Table::Locks, cells)?;
        }
    }
    Ok(())
}
