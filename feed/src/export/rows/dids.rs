//! `dids`, `keys`, `services` and `endpoints`: the present.

use sidelight_index::{StoredState, View};

use super::entries::{endpoint_rows, key_row, service_row};
use super::{Cell, Emit, Error, Table, integer, optional, optional_integer, text};

pub(super) fn rows(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    for row in view.states(None, None) {
        let (suffix, StoredState { state, digest }) = row?;
        let (did, document) = (view.network().did(suffix), &state.document);
        let cells = vec![
            text(&did),
            optional(state.did_type.as_ref()),
            integer(state.version().0),
            text(hex::encode(digest)),
            Cell::Boolean(state.is_deactivated()),
            integer(state.created.time),
            optional_integer(state.amended.then_some(state.updated.time)),
            integer(document.keys.len()),
            integer(document.services().len()),
            optional(state.update_commitment.as_ref()),
            optional(state.recovery_commitment.as_ref()),
        ];
        emit(Table::Dids, cells)?;
        for key in &document.keys {
            emit(Table::Keys, key_row(&did, key))?;
        }
        for service in document.services() {
            emit(Table::Services, service_row(&did, service))?;
            for cells in endpoint_rows(&did, service) {
                emit(Table::Endpoints, cells)?;
            }
        }
    }
    Ok(())
}
