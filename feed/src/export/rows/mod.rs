//! The rows of the exported tables, with their cells in the order of `schema.rs`.

mod anchors;
mod dids;
mod entries;
mod history;

use sidelight_index::View;

use super::schema::Table;
use super::{Cell, Error};

type Emit<'a> = &'a mut dyn FnMut(Table, Vec<Cell>) -> Result<(), Error>;

pub(super) fn all(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    dids::rows(view, emit)?;
    history::rows(view, emit)?;
    anchors::rows(view, emit)?;
    anchors::lock_rows(view, emit)
}

fn text(value: impl ToString) -> Cell {
    Cell::Text(value.to_string())
}

fn optional(value: Option<impl ToString>) -> Cell {
    value.map_or(Cell::Null, text)
}

/// A number, or a time in Unix seconds.
fn integer(value: impl TryInto<i64>) -> Cell {
    value.try_into().map_or(Cell::Null, Cell::Integer)
}

fn optional_integer(value: Option<impl TryInto<i64>>) -> Cell {
    value.map_or(Cell::Null, integer)
}
