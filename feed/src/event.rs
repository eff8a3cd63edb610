//! Events as consumers see them. HTTP, the command line and NATS all take their text from here.

use serde::Serialize;
use sidelight_index::{Change, Event, Index, Result};
use sidelight_protocol::{AnchorNumber, Counts, Did, Height, Network, Reason, Suffix, typed};
use sidelight_resolver::time;

/// One page looks at no more events than this, so that a narrow filter cannot hold a thread for
/// long.
const SCANNED: usize = 20_000;
const TYPES: [&str; 3] = ["did", "anchor", "fork"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub seq: u64,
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
    pub fn of(seq: u64, event: &Event, network: &Network) -> Line {
        let (detail, fields) = match event {
            Event::Did {
                suffix,
                change,
                stamp,
                digest,
                did_type,
            } => {
                let fields = Fields::Did {
                    did: network.did(suffix),
                    change: *change,
                    version_id: digest.map(|_| stamp.number.to_string()),
                    digest: digest.map(hex::encode),
                    did_type: did_type.as_deref(),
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
        })
        .expect("events hold only text and numbers");
        Line {
            seq,
            kind: kind(event),
            detail,
            json,
        }
    }
}

/// An event must pass every part that is set. Only `did` events can pass the DID and the declared
/// type.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    types: Vec<&'static str>,
    dids: Vec<Suffix>,
    did_types: Vec<String>,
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
    pub at_end: bool,
}

/// Up to `limit` events after `after`. It may block on the disk, since only durable events are
/// shown.
pub fn page(index: &Index, after: u64, limit: usize, filter: &Filter) -> Result<Page> {
    let last = index.durable_events()?;
    let mut page = Page {
        lines: Vec::new(),
        position: after,
        at_end: false,
    };
    for row in index.view().events_after(after).take(SCANNED) {
        let (seq, event) = row?;
        if seq > last || page.lines.len() == limit {
            break;
        }
        page.lines.extend(
            filter
                .passes(&event)
                .then(|| Line::of(seq, &event, index.network())),
        );
        page.position = seq;
    }
    page.at_end = page.position >= last;
    Ok(page)
}
