//! Events as consumers see them. HTTP, the command line and NATS all take their text from here.

use serde::Serialize;
use serde_json::{Map, Value};
use sidelight_index::{Change, Cursor, Event, Index, Result, View};
use sidelight_protocol::{AnchorNumber, Counts, Did, Height, Network, Reason, Suffix, typed};
use sidelight_resolver::time;

use crate::current::current;

/// One page looks at no more events than this, so that a narrow filter cannot hold a thread for
/// long.
const SCANNED: usize = 20_000;
/// A page ends once it is this large, which only documents can make it.
const PAGE_BYTES: usize = 1 << 20;
const TYPES: [&str; 3] = ["did", "anchor", "fork"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub seq: u64,
    pub cursor: Cursor,
    /// The event's type.
    pub kind: &'static str,
    /// A DID's change, or an anchor's outcome.
    pub detail: Option<&'static str>,
    pub json: String,
}

#[derive(Serialize)]
struct Numbered<'a> {
    seq: u64,
    #[serde(rename = "type")]
    kind: &'static str,
    #[serde(flatten)]
    fields: Fields<'a>,
    cursor: String,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "camelCase")]
enum Fields<'a> {
    Did {
        did: String,
        change: Change,
        version_id: Option<String>,
        digest: Option<String>,
        did_type: Option<&'a str>,
        deactivated: Option<bool>,
        height: Height,
        time: String,
    },
    Anchor {
        number: AnchorNumber,
        txid: String,
        writer: String,
        fee: u64,
        outcome: &'static str,
        reason: Option<String>,
        reason_code: Option<&'static str>,
        counts: Counts,
        height: Height,
        time: String,
    },
    Fork {
        height: Height,
        depth: u32,
    },
}

fn kind(event: &Event) -> &'static str {
    match event {
        Event::Did { .. } => TYPES[0],
        Event::Anchor { .. } => TYPES[1],
        Event::Fork { .. } => TYPES[2],
    }
}

impl Line {
    pub fn of(cursor: Cursor, event: &Event, view: &View<'_>) -> Result<Line> {
        let (seq, network) = (cursor.seq, view.network());
        let (detail, fields) = match event {
            Event::Did {
                suffix,
                change,
                stamp,
                digest,
                did_type,
                ..
            } => {
                let fields = Fields::Did {
                    did: network.did(suffix),
                    change: *change,
                    version_id: digest.map(|_| stamp.number.to_string()),
                    digest: digest.map(hex::encode),
                    did_type: did_type.as_deref(),
                    deactivated: view.leaves_deactivated(event)?,
                    height: stamp.number.height(),
                    time: time::format(stamp.time),
                };
                (Some(change.name()), fields)
            }
            Event::Anchor {
                stamp,
                txid,
                writer,
                fee,
                verdict,
                ..
            } => {
                let outcome = verdict
                    .as_ref()
                    .map_or("removed", |verdict| verdict.outcome().name());
                let reason = verdict.as_ref().and_then(|verdict| verdict.reason.as_ref());
                let fields = Fields::Anchor {
                    number: stamp.number,
                    txid: txid.to_string(),
                    writer: writer.to_string(),
                    fee: *fee,
                    outcome,
                    reason: reason.map(Reason::to_string).or_else(|| {
                        verdict
                            .is_none()
                            .then(|| "a fork replaced its block".into())
                    }),
                    reason_code: reason
                        .map(Reason::code)
                        .or(verdict.is_none().then_some("forked")),
                    counts: verdict
                        .as_ref()
                        .map(|verdict| verdict.counts)
                        .unwrap_or_default(),
                    height: stamp.number.height(),
                    time: time::format(stamp.time),
                };
                (Some(outcome), fields)
            }
            Event::Fork { height, depth } => (
                None,
                Fields::Fork {
                    height: *height,
                    depth: *depth,
                },
            ),
        };
        let json = serde_json::to_string(&Numbered {
            seq,
            kind: kind(event),
            fields,
            cursor: cursor.to_string(),
        })
        .expect("events hold only text and numbers");
        Ok(Line {
            seq,
            cursor,
            kind: kind(event),
            detail,
            json,
        })
    }

    /// Whether `json` tells of the same event. An older release wrote neither `cursor` nor
    /// `deactivated`, and a copy of the data folder gives the same event another cursor.
    pub(crate) fn is_same_event(&self, json: &[u8]) -> bool {
        let [ours, theirs] = [self.json.as_bytes(), json].map(|json| {
            let mut members: Map<String, Value> = serde_json::from_slice(json).ok()?;
            members.retain(|name, _| name != "cursor" && name != "deactivated");
            Some(members)
        });
        ours == theirs
    }
}

/// An event must pass every part that is set. Only `did` events can pass the DID and the declared
/// type.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    types: Vec<&'static str>,
    dids: Vec<Suffix>,
    did_types: Vec<String>,
    /// Each `did` event that passes gets its DID's current document.
    pub with_documents: bool,
}

impl Filter {
    /// `name` is `type`, `did` or `didType`, and `list` is separated by commas. The error says what
    /// a value must be.
    pub fn add(
        &mut self,
        name: &str,
        list: &str,
        network: &Network,
    ) -> std::result::Result<(), String> {
        for value in list.split(',').map(typed::pasted) {
            match name {
                "type" => self.types.push(
                    TYPES
                        .into_iter()
                        .find(|known| *known == value)
                        .ok_or("type must be did, anchor or fork")?,
                ),
                "did" => {
                    let did = Did::parse(value, &network.method)
                        .map_err(|error| format!("did is invalid: {error}"))?;
                    self.dids
                        .push(did.suffix.ok_or("did is invalid: its suffix is no hash")?);
                }
                _ if sidelight_protocol::is_did_type(value) => {
                    self.did_types.push(value.to_owned())
                }
                _ => {
                    return Err(
                        "didType must be one to four base64url characters, such as 0005".into(),
                    );
                }
            }
        }
        Ok(())
    }

    fn passes(&self, event: &Event) -> bool {
        let (suffix, did_type) = match event {
            Event::Did {
                suffix, did_type, ..
            } => (Some(suffix), did_type.as_ref()),
            _ => (None, None),
        };
        fn allows<T: PartialEq>(list: &[T], value: Option<&T>) -> bool {
            list.is_empty() || value.is_some_and(|value| list.contains(value))
        }
        allows(&self.types, Some(&kind(event)))
            && allows(&self.dids, suffix)
            && allows(&self.did_types, did_type)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Page {
    pub lines: Vec<Line>,
    /// The last event that was looked at, whether or not it passed.
    pub position: u64,
    /// Its cursor, unless no event was looked at.
    pub cursor: Option<Cursor>,
    pub at_end: bool,
}

/// Up to `limit` events after `after`. It may block on the disk, since only durable events are
/// shown.
pub fn page(index: &Index, after: u64, limit: usize, filter: &Filter) -> Result<Page> {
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
            let mut line = Line::of(cursor, &event, &view)?;
            if let (true, Event::Did { suffix, .. }) = (filter.with_documents, &event) {
                line.json.pop();
                line.json += &format!(r#","current":{}}}"#, current(&view, *suffix)?);
            }
            bytes += line.json.len();
            page.lines.push(line);
        }
        (page.position, page.cursor) = (cursor.seq, Some(cursor));
    }
    page.at_end = page.position >= last;
    Ok(page)
}
