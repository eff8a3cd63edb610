//! Events as consumers see them. HTTP, the command line and NATS all take their text from here.

use serde::Serialize;
use serde_json::{Map, Value};
use sidelight_index::{Change, Cursor, Event, Result, View};
use sidelight_protocol::{AnchorNumber, Counts, Height, Reason};
use sidelight_resolver::time;

pub(crate) const TYPES: [&str; 3] = ["did", "anchor", "fork"];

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

pub(crate) fn kind(event: &Event) -> &'static str {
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
