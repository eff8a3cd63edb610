//! What the key folder remembers of each request that was made.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sidelight_protocol::{Chain, Kind, Operation, Submission, Suffix, encoding};

use crate::key::canonical;
use crate::name::Name;

/// A `request-N.json`. It is part of the folder's format.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Record {
    /// The short form.
    pub did: String,
    #[serde(rename = "type")]
    pub kind: Kind,
    /// A hash of what was asked for, by which a repeated command is known.
    pub intent: String,
    /// The commitment to the key that signed. A create has none.
    pub answers: Option<String>,
    pub update_commitment: Option<String>,
    pub recovery_commitment: Option<String>,
    /// The file names of the keys that were generated for the document, by id.
    pub key_files: BTreeMap<String, String>,
    /// Null for a deactivate: whoever read it could end the DID without the recovery key. The
    /// same goes for a recover, outside the folder of the recovery key.
    pub request: Value,
}

impl Record {
    /// For an operation that was not made with this folder.
    pub fn bare(name: &Name, kind: Kind) -> Record {
        Record {
            did: name.to_string(),
            kind,
            intent: String::new(),
            answers: None,
            update_commitment: None,
            recovery_commitment: None,
            key_files: BTreeMap::new(),
            request: Value::Null,
        }
    }

    /// Whether its request passes a writer's checks, is for this DID, and commits to the keys that
    /// the record names.
    pub fn is_sound(&self, suffix: Suffix) -> bool {
        let Ok(Submission { request, operation }) =
            Submission::read(canonical(&self.request).as_bytes())
        else {
            return matches!(self.kind, Kind::Deactivate | Kind::Recover) && self.request.is_null();
        };
        let update = operation.delta().and_then(Result::ok);
        let recovery = match &operation {
            Operation::Create {
                recovery_commitment,
                ..
            }
            | Operation::Recover {
                recovery_commitment,
                ..
            } => Some(recovery_commitment.to_string()),
            _ => None,
        };
        (request.suffix(), request.kind()) == (suffix, self.kind)
            && update.map(|delta| delta.update_commitment.to_string()) == self.update_commitment
            && recovery == self.recovery_commitment
    }

    /// The chain whose key signs it.
    pub fn chain(&self) -> Chain {
        chain_of(self.kind)
    }

    /// The commitment that it leaves on a chain.
    pub fn next(&self, chain: Chain) -> Option<&str> {
        match chain {
            Chain::Update => self.update_commitment.as_deref(),
            Chain::Recovery => self.recovery_commitment.as_deref(),
        }
    }

    pub fn long_form(&self) -> Option<String> {
        let request = &self.request;
        let state = json!({"delta": request["delta"], "suffixData": request["suffixData"]});
        (self.kind == Kind::Create)
            .then(|| format!("{}:{}", self.did, encoding::encode(canonical(&state))))
    }
}

pub(crate) fn chain_of(kind: Kind) -> Chain {
    match kind {
        Kind::Update => Chain::Update,
        _ => Chain::Recovery,
    }
}

/// Whether these requests lead from one commitment of a chain to another, or the two are the same.
pub(crate) fn leads(records: &[Record], chain: Chain, from: &str, to: &str) -> bool {
    let mut reached = vec![from];
    // A request is stored after the one that made its key.
    for record in records {
        if (record.answers.as_deref()).is_some_and(|answered| reached.contains(&answered)) {
            reached.extend(record.next(chain));
        }
    }
    reached.contains(&to)
}
