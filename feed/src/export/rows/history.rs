//! `operations`, `changes`, `key_history` and `service_history`: the past, one DID at a time.

use std::collections::{BTreeMap, HashMap};

use sidelight_index::View;
use sidelight_protocol::{
    AnchorNumber, Anchored, Cause, Entries, Entry, EntryId, History, InMemory, LedgerHash, Stamp,
    Step, Timeline,
};

use super::entries::{key_row, service_row, side};
use super::{Cell, Emit, Error, Table, integer, optional, optional_integer, text};

/// A DID with no more operations than this is replayed in memory, which spares the look-ups.
const FEW_OPERATIONS: usize = 16;
/// How many anchors' transaction ids are remembered between look-ups.
const TXID_CACHE: usize = 100_000;

pub(super) fn rows(view: &View<'_>, emit: Emit<'_>) -> Result<(), Error> {
    let mut txids = HashMap::new();
    let mut all = view.all_operations().peekable();
    while let Some(row) = all.next() {
        let (suffix, first) = row?;
        let did = view.network().did(suffix);
        let mut rest = std::iter::from_fn(|| {
            let row = all.next_if(|row| matches!(row, Ok((next, _)) if *next == suffix))?;
            row.ok().map(|(_, anchored)| anchored)
        });
        let mut earliest = vec![first];
        earliest.extend(rest.by_ref().take(FEW_OPERATIONS));
        let (mut timeline, lacks_a_file) = if earliest.len() <= FEW_OPERATIONS {
            let mut history = InMemory::default();
            for anchored in &earliest {
                history.insert(anchored.clone());
            }
            let lacks_a_file = earliest.iter().any(|one| one.operation.lacks_a_file());
            (replay(&did, &mut history, emit)?, lacks_a_file)
        } else {
            (
                replay(&did, &mut view.history(suffix), emit)?,
                view.lacks_a_file(suffix)?,
            )
        };
        if lacks_a_file {
            timeline.note_missing_file();
        }
        for anchored in earliest.into_iter().chain(rest) {
            let txid = txid_of(view, anchored.stamp.number, &mut txids)?;
            let cells = operation_row(&did, &anchored, txid, &timeline);
            emit(Table::Operations, cells)?;
        }
    }
    Ok(())
}

fn txid_of(
    view: &View<'_>,
    number: AnchorNumber,
    cache: &mut HashMap<AnchorNumber, LedgerHash>,
) -> Result<LedgerHash, Error> {
    if let Some(txid) = cache.get(&number) {
        return Ok(*txid);
    }
    if cache.len() == TXID_CACHE {
        cache.clear();
    }
    let txid = view.existing_anchor(number)?.txid;
    cache.insert(number, txid);
    Ok(txid)
}

fn operation_row(
    did: &str,
    anchored: &Anchored,
    txid: LedgerHash,
    timeline: &Timeline,
) -> Vec<Cell> {
    let Stamp { number, time } = anchored.stamp;
    let standing = timeline.standing(anchored);
    vec![
        text(did),
        text(anchored.operation.kind().name()),
        integer(number.0),
        text(txid),
        integer(number.height().0),
        integer(time),
        text(standing.fate.code()),
        integer(number.0),
        text(standing.status.name()),
        optional(standing.cause.map(Cause::code)),
        optional_integer(standing.cause.and_then(Cause::anchor).map(|by| by.0)),
        optional_integer(standing.version.map(|version| version.0)),
        Cell::Boolean(timeline.is_abridged()),
    ]
}

/// Emits what each operation changed, and for how long each entry was in force.
fn replay<H: History>(did: &str, history: &mut H, emit: Emit<'_>) -> Result<Timeline, Error>
where
    Error: From<H::Error>,
{
    let mut entries = Entries::default();
    let mut in_force: BTreeMap<EntryId, (Entry, Stamp)> = BTreeMap::new();
    let timeline = Timeline::of(history, |step, version| {
        let Step::Applied(Anchored { stamp, operation }) = step else {
            entries = Entries::default();
            for (entry, from) in std::mem::take(&mut in_force).into_values() {
                if from != version {
                    emit_span(did, &entry, from, Some(version), emit)?;
                }
            }
            return Ok(());
        };
        let kind = operation.kind();
        for effect in entries.apply(operation) {
            let mut cells = vec![
                text(did),
                integer(stamp.number.0),
                text(kind.name()),
                integer(version.number.0),
                integer(version.time),
                text(effect.id.0.name()),
                text(&effect.id.1),
                text(effect.action()),
            ];
            cells.extend(side(effect.old.as_ref()));
            cells.extend(side(effect.new.as_ref()));
            emit(Table::Changes, cells)?;
            // What one version both adds and removes was never in force.
            if let Some((old, from)) = in_force.remove(&effect.id)
                && from != version
            {
                emit_span(did, &old, from, Some(version), emit)?;
            }
            if let Some(new) = effect.new {
                in_force.insert(effect.id, (new, version));
            }
        }
        Ok::<_, Error>(())
    })?;
    for (entry, from) in in_force.into_values() {
        emit_span(did, &entry, from, None, emit)?;
    }
    Ok(timeline)
}

fn emit_span(
    did: &str,
    entry: &Entry,
    from: Stamp,
    until: Option<Stamp>,
    emit: Emit<'_>,
) -> Result<(), Error> {
    let (table, mut cells) = match entry {
        Entry::Key(key) => (Table::KeyHistory, key_row(did, key)),
        Entry::Service(service) => (Table::ServiceHistory, service_row(did, service)),
    };
    cells.extend([
        integer(from.number.0),
        integer(from.time),
        optional_integer(until.map(|until| until.number.0)),
        optional_integer(until.map(|until| until.time)),
    ]);
    emit(table, cells)
}
