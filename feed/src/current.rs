//! A DID's current document, as the feed gives it beside an event.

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

/// One DID in a view whose last event is `last`.
pub(crate) struct Current {
    pub last: Cursor,
    pub suffix: Suffix,
    /// Its stored state, if it has one. The outer `None` is for an event that is outdated.
    row: Option<Option<Vec<u8>>>,
}

impl Current {
    /// `digest` is the event's.
    pub fn of(
        view: &View<'_>,
        last: Cursor,
        suffix: Suffix,
        digest: Option<[u8; 32]>,
        documents: Documents,
    ) -> Result<Current> {
        let row = Some(view.state_bytes(suffix)?);
        let row =
            row.filter(|row| documents == Documents::All || row.as_ref().map(sha256) == digest);
        Ok(Current { last, suffix, row })
    }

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
