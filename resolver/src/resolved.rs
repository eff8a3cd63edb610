//! A DID with the state that it resolves to.

use std::fmt::Write;

use sidelight_protocol::json::escape;
use sidelight_protocol::{Did, Fate, Flaw, Stamp, State};

use crate::document::Writer;
use crate::{Absence, Error, ErrorKind, Found, Lookup, Style, When, time};

#[derive(Clone, Debug)]
pub struct Resolved<'a> {
    pub did: Did<'a>,
    pub state: State,
    /// Absent for a long form that is not published.
    pub digest: Option<[u8; 32]>,
    pub next: Option<Stamp>,
}

impl<'a> Resolved<'a> {
    pub fn new(did: Did<'a>, when: When, lookup: Lookup) -> Result<Resolved<'a>, Error> {
        match lookup {
            Ok(Found { stored, next }) => Ok(Resolved {
                did,
                state: stored.state,
                digest: Some(stored.digest),
                next,
            }),
            Err(absence) if !did.is_long() || matches!(when, When::Version(_)) => {
                Err(not_found(did.short_form, when, absence))
            }
            Err(_) => match did.unpublished() {
                Some(state) => Ok(Resolved {
                    did,
                    state,
                    digest: None,
                    next: None,
                }),
                // ION answers 500 here.
                None => Err(ErrorKind::Internal.because(
                    Fate::Flawed(Flaw::ExtremeNumber)
                        .reason()
                        .unwrap_or_default(),
                )),
            },
        }
    }

    pub fn is_published(&self) -> bool {
        self.digest.is_some()
    }

    pub fn document(&self, style: Style) -> String {
        let mut out = String::with_capacity(1024);
        self.write_document(&mut out, style);
        out
    }

    pub(crate) fn write_document(&self, out: &mut String, style: Style) {
        // ION gives a deactivated DID's empty document under its short form.
        let did = if self.state.is_deactivated() {
            self.did.short_form
        } else {
            self.did.text
        };
        let document = &self.state.document;
        Writer::new(out, did, style).document(
            &document.keys,
            document.services.as_ref().map(|services| services.iter()),
        );
    }

    pub fn metadata(&self) -> String {
        let mut out = String::with_capacity(512);
        _ = self.write_metadata(&mut out);
        out
    }

    pub(crate) fn write_metadata(&self, out: &mut String) -> std::fmt::Result {
        let (state, short_form) = (&self.state, escape(self.did.short_form));
        write!(out, r#"{{"method":{{"published":{}"#, self.is_published())?;
        for (name, commitment) in [
            ("recovery", &state.recovery_commitment),
            ("update", &state.update_commitment),
        ] {
            commitment
                .iter()
                .try_for_each(|commitment| write!(out, r#","{name}Commitment":"{commitment}""#))?;
        }
        out.push('}');
        if state.is_deactivated() {
            out.push_str(r#","deactivated":true"#);
        } else if self.did.is_long() {
            write!(out, r#","equivalentId":["{short_form}"]"#)?;
        }
        if let Some(digest) = self.digest {
            write!(
                out,
                r#","canonicalId":"{short_form}","created":"{}""#,
                time::format(state.created.time)
            )?;
            if state.amended {
                write!(out, r#","updated":"{}""#, time::format(state.updated.time))?;
            }
            write!(
                out,
                r#","versionId":"{}","digest":"{}""#,
                state.version(),
                hex::encode(digest)
            )?;
        }
        if let Some(Stamp { number, time }) = self.next {
            write!(
                out,
                r#","nextUpdate":"{}","nextVersionId":"{number}""#,
                time::format(time)
            )?;
        }
        out.write_char('}')
    }
}

fn not_found(did: &str, when: When, absence: Absence) -> Error {
    let mut detail = String::from("DID Not Found");
    _ = match (when, absence.create) {
        (When::Version(number), _) => write!(detail, ": it has no version {number}"),
        (When::Time(seconds), _) => write!(
            detail,
            ": it was not published by {}",
            time::format(seconds)
        ),
        (When::Now, Some((number, fault))) => {
            write!(detail, ": its create at anchor {number} {fault}")
        }
        (When::Now, None) if absence.is_queued => write!(
            detail,
            ": its create is in this node's queue, and GET /operations/{did} shows how far it is"
        ),
        (When::Now, None) => {
            let least = if absence.unread.is_capped {
                "at least "
            } else {
                ""
            };
            match absence.unread.batches {
                0 => Ok(()),
                1 => write!(
                    detail,
                    ": {least}1 batch lacks its core index file, and may hold it"
                ),
                batches => write!(
                    detail,
                    ": {least}{batches} batches lack their core index file, and may hold it"
                ),
            }
        }
    };
    if absence.syncing {
        detail.push_str("; this node is still syncing, and may find it later");
    }
    ErrorKind::NotFound.because(detail)
}
