//! A DID's current document, as the feed gives it beside an event.

use std::collections::HashMap;

use sidelight_index::{Cursor, Error, Result, StoredState, View};
use sidelight_protocol::{Did, Suffix, sha256};
use sidelight_resolver::{Resolved, Style};

/// Which `did` events come with their DID's current document.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Documents {
    #[default]
    None,
    All,
    /// Only those that tell of the current state, so that a DID's past costs no documents.
    Latest,
}

/// Reads the current states for one page of events.
pub(crate) struct CurrentStates {
    documents: Documents,
    /// The view's last event.
    last: Cursor,
    /// Of the DIDs met so far, so that an outdated event costs no read.
    digests: HashMap<Suffix, Option<[u8; 32]>>,
}

impl CurrentStates {
    /// Nothing if no document is wanted, or there is no event.
    pub fn new(view: &View<'_>, documents: Documents) -> Result<Option<CurrentStates>> {
        if documents == Documents::None {
            return Ok(None);
        }
        let digests = HashMap::new();
        Ok(view.last_cursor()?.map(|last| CurrentStates {
            documents,
            last,
            digests,
        }))
    }

    /// `digest` is the event's.
    pub fn get(
        &mut self,
        view: &View<'_>,
        suffix: Suffix,
        digest: Option<[u8; 32]>,
    ) -> Result<Current> {
        let mut row = None;
        if self
            .digests
            .get(&suffix)
            .is_none_or(|known| *known == digest)
        {
            row = Some(view.state_bytes(suffix)?);
        }
        if self.documents == Documents::Latest {
            let own = || row.iter().flatten().map(sha256).next();
            if *self.digests.entry(suffix).or_insert_with(own) != digest {
                row = None;
            }
        }
        Ok(Current {
            last: self.last,
            suffix,
            row,
        })
    }
}

/// One DID in a view whose last event is `last`.
pub(crate) struct Current {
    last: Cursor,
    suffix: Suffix,
    /// Its stored state, if it has one. The outer `None` is for an event that is outdated.
    row: Option<Option<Vec<u8>>>,
}

impl Current {
    /// About the size of its JSON.
    pub fn bytes(&self) -> usize {
        self.row.iter().flatten().map(|row| 2 * row.len()).sum()
    }

    /// A JSON object. A DID that has no state has a null document and digest.
    pub fn to_json(&self, view: &View<'_>) -> Result<String> {
        let position = format!(r#""seq":{},"cursor":"{}""#, self.last.seq, self.last);
        let stored = match &self.row {
            None => return Ok(format!("{{{position}}}")),
            Some(None) => {
                return Ok(format!(
                    r#"{{{position},"digest":null,"deactivated":false,"document":null}}"#
                ));
            }
            Some(Some(row)) => StoredState::decode(row)?,
        };
        let text = view.network().did(self.suffix);
        let (digest, deactivated) = (hex::encode(stored.digest), stored.state.is_deactivated());
        let resolved = Resolved {
            did: Did::parse(&text, &view.network().method)
                .map_err(|error| Error::Damaged(error.to_string()))?,
            state: stored.state,
            digest: Some(stored.digest),
            next: None,
        };
        let document = resolved.document(Style::ION);
        Ok(format!(
            r#"{{{position},"digest":"{digest}","deactivated":{deactivated},"document":{document}}}"#
        ))
    }
}
