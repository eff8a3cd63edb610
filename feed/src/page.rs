//! Reads the feed a bounded piece at a time.

use sidelight_index::{Cursor, Event, Index, Result, View};

use crate::current::{Current, CurrentStates};
use crate::{Filter, Line};

/// One page looks at no more events than this, so that a narrow filter cannot hold a thread for
/// long.
const SCANNED: usize = 20_000;
/// A page ends once its documents are this large.
const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Page<T = Line> {
    pub lines: Vec<T>,
    /// The last event that was looked at, whether or not it passed.
    pub position: u64,
    /// Its cursor, unless no event was looked at.
    pub cursor: Option<Cursor>,
    pub at_end: bool,
    /// About the size of its documents.
    pub document_bytes: usize,
}

/// Up to `limit` events after `after`. It may block on the disk, since only durable events are
/// shown.
pub fn page(index: &Index, after: u64, limit: usize, filter: &Filter) -> Result<Page> {
    read(
        index,
        after,
        limit,
        filter,
        |cursor, event, current, view| {
            let mut line = Line::of(cursor, event, view)?;
            if let Some(current) = current {
                line.json.pop();
                line.json += &format!(r#","current":{}}}"#, current.to_json(view)?);
            }
            Ok(line)
        },
    )
}

/// The same with only each event's `seq`, to learn where an answer will end before it is sent.
pub fn survey(index: &Index, after: u64, limit: usize, filter: &Filter) -> Result<Page<u64>> {
    read(
        index,
        after,
        limit,
        filter,
        |cursor, _, _, _| Ok(cursor.seq),
    )
}

fn read<T>(
    index: &Index,
    after: u64,
    limit: usize,
    filter: &Filter,
    render: impl Fn(Cursor, &Event, Option<Current>, &View<'_>) -> Result<T>,
) -> Result<Page<T>> {
    // The view comes first, so that all that it shows is on the disk.
    let view = index.view();
    let last = view.totals()?.events.min(index.durable_events()?);
    let mut page = Page {
        lines: Vec::new(),
        position: after,
        cursor: None,
        at_end: false,
        document_bytes: 0,
    };
    let mut states = CurrentStates::new(&view, filter.documents)?;
    for row in view.events_with_cursors(after).take(SCANNED) {
        let (cursor, event) = row?;
        if cursor.seq > last || page.lines.len() == limit || page.document_bytes > PAGE_BYTES {
            break;
        }
        if filter.passes(&event) {
            let current = match (&mut states, &event) {
                (Some(states), Event::Did { suffix, digest, .. }) => {
                    Some(states.get(&view, *suffix, *digest)?)
                }
                _ => None,
            };
            page.document_bytes += current.as_ref().map_or(0, Current::bytes);
            page.lines.push(render(cursor, &event, current, &view)?);
        }
        (page.position, page.cursor) = (cursor.seq, Some(cursor));
    }
    page.at_end = page.position >= last;
    Ok(page)
}
