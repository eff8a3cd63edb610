//! The exported tables' columns and rows. `docs/analytics.md` describes them.

use std::collections::HashMap;

use sidelight_index::{AnchorFilter, StoredState, View};
use sidelight_protocol::json::JsonText;
use sidelight_protocol::{AnchorNumber, Kind, Purpose, Reason, Story, Suffix};

use super::Type::{Boolean, Integer, Text, Time};
use super::{Cell, Columns, Error};

#[derive(Clone, Copy)]
pub(super) enum Table {
    Dids,
    Keys,
    Services,
    Operations,
    Anchors,
}

/// A stranger's JSON is text here, so that one odd value cannot make a reader refuse a whole file.
#[rustfmt::skip]
pub(super) const TABLES: [(&str, Columns); 5] = [
    ("dids", &[
        ("did", Text), ("did_type", Text), ("version_id", Integer), ("digest", Text), ("deactivated", Boolean),
        ("created", Time), ("updated", Time), ("keys", Integer), ("services", Integer),
    ]),
    ("keys", &[
        ("did", Text), ("id", Text), ("type", Text), ("public_key_jwk", Text), ("authentication", Boolean),
        ("assertion_method", Boolean), ("key_agreement", Boolean), ("capability_invocation", Boolean),
        ("capability_delegation", Boolean),
    ]),
    ("services", &[("did", Text), ("id", Text), ("type", Text), ("endpoint", Text), ("endpoint_object", Text)]),
    ("operations", &[
        ("did", Text), ("type", Text), ("anchor", Integer), ("txid", Text), ("height", Integer), ("time", Time),
        ("outcome", Text),
    ]),
    ("anchors", &[
        ("number", Integer), ("txid", Text), ("height", Integer), ("time", Time), ("anchor", Text), ("writer", Text),
        ("fee", Integer), ("normalized_fee", Integer), ("selected", Boolean), ("outcome", Text), ("reason_code", Text),
        ("reason", Text), ("creates", Integer), ("updates", Integer), ("recovers", Integer), ("deactivates", Integer),
    ]),
];

/// How many anchors' transaction ids are remembered between look-ups.
const TXID_CACHE: usize = 100_000;

type Emit<'a> = &'a mut dyn FnMut(Table, Vec<Cell>) -> Result<(), Error>;

fn text(value: impl ToString) -> Cell {
    Cell::Text(value.to_string())
}

fn optional(value: Option<impl ToString>) -> Cell {
    value.map_or(Cell::Null, text)
}

fn integer(value: impl TryInto<i64>) -> Cell {
    value.try_into().map_or(Cell::Null, Cell::Integer)
}

/// The text of a JSON string, or null for any other value.
fn string(json: &JsonText) -> Cell {
    optional(json.json().string().ok())
}

pub(super) fn rows(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    dids(view, emit)?;
    operations(view, emit)?;
    anchors(view, emit)
}

fn dids(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    for row in view.states(None, None) {
        let (suffix, StoredState { state, digest }) = row?;
        let (did, document) = (text(view.network().did(suffix)), &state.document);
        let mut cells = vec![
            did.clone(),
            optional(state.did_type.as_ref()),
            integer(state.version().0),
            text(hex::encode(digest)),
        ];
        cells.extend([
            Cell::Boolean(state.is_deactivated()),
            integer(state.created.time),
        ]);
        cells.push(if state.amended {
            integer(state.updated.time)
        } else {
            Cell::Null
        });
        cells.extend([document.keys.len(), document.services().len()].map(integer));
        emit(Table::Dids, cells)?;
        for key in &document.keys {
            let mut cells = vec![
                did.clone(),
                text(&key.id),
                string(&key.kind),
                text(&key.jwk),
            ];
            cells
                .extend(Purpose::ALL.map(|purpose| Cell::Boolean(key.purposes.contains(&purpose))));
            emit(Table::Keys, cells)?;
        }
        for service in document.services() {
            let object =
                optional(Some(&service.endpoint).filter(|endpoint| endpoint.json().is_object()));
            emit(
                Table::Services,
                vec![
                    did.clone(),
                    text(&service.id),
                    string(&service.kind),
                    string(&service.endpoint),
                    object,
                ],
            )?;
        }
    }
    Ok(())
}

fn operations(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    let (mut current, mut txids): (Option<(Suffix, Story)>, HashMap<_, _>) = Default::default();
    for row in view.all_operations() {
        let (suffix, anchored) = row?;
        let story = match current.take() {
            Some((same, story)) if same == suffix => story,
            _ => Story::of(&mut view.history(suffix))?,
        };
        let number = anchored.stamp.number;
        if txids.len() == TXID_CACHE {
            txids.clear();
        }
        let txid = txids.get(&number).copied().map_or_else(
            || view.existing_anchor(number).map(|anchor| anchor.txid),
            Ok,
        )?;
        txids.insert(number, txid);
        let mut cells = vec![
            text(view.network().did(suffix)),
            text(anchored.operation.kind().name()),
            integer(number.0),
            text(txid),
        ];
        cells.extend([
            integer(number.height().0),
            integer(anchored.stamp.time),
            text(story.fate(&anchored).code()),
        ]);
        emit(Table::Operations, cells)?;
        current = Some((suffix, story));
    }
    Ok(())
}

fn anchors(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    for anchor in view.anchors(AnchorFilter::default(), AnchorNumber::FIRST) {
        let anchor = anchor?;
        let (number, verdict) = (anchor.number(), &anchor.verdict);
        let mut cells = vec![
            integer(number.0),
            text(anchor.txid),
            integer(number.height().0),
            integer(anchor.stamp.time),
        ];
        cells.extend([
            text(&anchor.text),
            text(anchor.writer),
            integer(anchor.fee),
            integer(anchor.normalized_fee),
        ]);
        cells.extend([
            Cell::Boolean(verdict.selected()),
            text(verdict.outcome().name()),
        ]);
        cells.extend([
            optional(verdict.reason.as_ref().map(Reason::code)),
            optional(verdict.reason.as_ref()),
        ]);
        cells.extend(Kind::ALL.map(|kind| integer(verdict.counts.of(kind))));
        emit(Table::Anchors, cells)?;
    }
    Ok(())
}
