//! Reads the feed a bounded piece at a time.

use sidelight_index::{Cursor, Event, Index, Result, View};

use crate::current::current;
use crate::{Filter, Line};

/// One page looks at no more events than this, so that a narrow filter cannot hold a thread for
/// long.
const SCANNED: usize = 20_000;
/// A page ends once it is this large, which only documents can make it.
pub const PAGE_BYTES: usize = 1 << 20;

#[derive(Clone, Debug)]
pub struct Page<T = Line> {
    pub lines: Vec<T>,
    /// The last event that was looked at, whether or not it passed.
    pub position: u64,
    /// Its cursor, unless no event was looked at.
    pub cursor: Option<Cursor>,
    pub at_end: bool,
}

/// Up to `limit` events after `after`. It may block on the disk, since only durable events are
/// shown.
pub fn page(index: &Index, after: u64, limit: usize, filter: &Filter) -> Result<Page> {
    let mut seq = None;
    read(index, after, limit, filter, |cursor, event, view| {
        let mut line = Line::of(cursor, event, view)?;
        if let (true, Event::Did { suffix, .. }) = (filter.with_documents, event) {
            let seq = match seq {
                Some(seq) => seq,
                None => *seq.insert(view.totals()?.events),
            };
            line.json.pop();
            line.json += &format!(r#","current":{}}}"#, current(view, seq, *suffix)?);
        }
        let bytes = line.json.len();
        Ok((line, bytes))
    })
}

/// The same with only each event's `seq`, to learn where an answer will end before it is sent.
pub fn survey(index: &Index, after: u64, limit: usize, filter: &Filter) -> Result<Page<u64>> {
    read(index, after, limit, filter, |cursor, _, _| {
        Ok((cursor.seq, 0))
    })
}

/// `render` gives a line and its size.
fn read<T>(
    index: &Index,
    after: u64,
    limit: usize,
    filter: &Filter,
    mut render: impl FnMut(Cursor, &Event, &View<'_>) -> Result<(T, usize)>,
) -> Result<Page<T>> {
    // The view comes first, so that all that it shows is on the disk.
    let view = index.view();
    let last = view.totals()?.events.min(index.durable_events()?);
    let mut page = Page {
        lines: Vec::new(),
        position: after,
        cursor: None,
        at_end: false,
    };
    let mut bytes = 0;
    for row in view.events_with_cursors(after).take(SCANNED) {
        let (cursor, event) = row?;
        if cursor.seq > last || page.lines.len() == limit || bytes > PAGE_BYTES {
            break;
        }
        if filter.passes(&event) {
            let (line, size) = render(cursor, &event, &view)?;
            bytes += size;
            page.lines.push(line);
        }
        (page.position, page.cursor) = (cursor.seq, Some(cursor));
    }
    page.at_end = page.position >= last;
    Ok(page)
}
