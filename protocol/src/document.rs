//! A DID's keys and services, and the patches that change them.

use serde::{Deserialize, Serialize};

use crate::json::JsonText;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Purpose {
    Authentication,
    AssertionMethod,
    KeyAgreement,
    CapabilityInvocation,
    CapabilityDelegation,
}

impl Purpose {
    pub const ALL: [Purpose; 5] = [
        Purpose::Authentication,
        Purpose::AssertionMethod,
        Purpose::KeyAgreement,
        Purpose::CapabilityInvocation,
        Purpose::CapabilityDelegation,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Purpose::Authentication => "authentication",
            Purpose::AssertionMethod => "assertionMethod",
            Purpose::KeyAgreement => "keyAgreement",
            Purpose::CapabilityInvocation => "capabilityInvocation",
            Purpose::CapabilityDelegation => "capabilityDelegation",
        }
    }

    pub fn parse(name: &str) -> Option<Purpose> {
        Purpose::ALL
            .into_iter()
            .find(|purpose| purpose.name() == name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Key {
    /// Base64url characters only.
    pub id: String,
    /// A JSON string.
    pub kind: JsonText,
    /// A JSON object or `null`, never inspected.
    pub jwk: JsonText,
    pub purposes: Vec<Purpose>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Service {
    /// Base64url characters only.
    pub id: String,
    /// A JSON string.
    pub kind: JsonText,
    /// A JSON string, object or `null`.
    pub endpoint: JsonText,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Document {
    pub keys: Vec<Key>,
    /// An empty list shows in answers, and an absent one does not.
    pub services: Option<Vec<Service>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Patch {
    Replace(Document),
    AddKeys(Vec<Key>),
    RemoveKeys(Vec<String>),
    AddServices(Vec<Service>),
    RemoveServices(Vec<String>),
}

impl Document {
    pub fn services(&self) -> &[Service] {
        self.services.as_deref().unwrap_or_default()
    }

    pub(crate) fn apply(&mut self, patches: Vec<Patch>) {
        for patch in patches {
            match patch {
                Patch::Replace(document) => *self = document,
                Patch::AddKeys(keys) => put(&mut self.keys, keys, |key| &key.id),
                Patch::RemoveKeys(ids) => self.keys.retain(|key| !ids.contains(&key.id)),
                Patch::AddServices(services) => {
                    put(self.services.get_or_insert_default(), services, |one| {
                        &one.id
                    })
                }
                Patch::RemoveServices(ids) => {
                    self.services
                        .iter_mut()
                        .for_each(|list| list.retain(|service| !ids.contains(&service.id)));
                }
            }
        }
    }

    /// ION copies a document before an update, and its copy turns every `null` into `{}`.
    pub(crate) fn fill_nulls(&mut self) {
        self.keys.iter_mut().for_each(|key| key.jwk.fill_nulls());
        self.services
            .iter_mut()
            .flatten()
            .for_each(|service| service.endpoint.fill_nulls());
    }
}

/// Each added entry replaces the one with its id in place, or is appended.
fn put<T>(list: &mut Vec<T>, added: Vec<T>, id: impl Fn(&T) -> &String) {
    for entry in added {
        match list.iter_mut().find(|present| id(present) == id(&entry)) {
            Some(present) => *present = entry,
            None => list.push(entry),
        }
    }
}
