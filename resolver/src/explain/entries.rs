//! Keys and services, and what an operation does to them, as JSON.

use serde::Serialize;
use serde_json::value::RawValue;
use sidelight_protocol::json::JsonText;
use sidelight_protocol::{Effect, Entry, Key, Patch, Service};

/// `RawValue` keeps a lone surrogate's escape as it is.
fn raw(json: &JsonText) -> Option<Box<RawValue>> {
    RawValue::from_string(json.to_string()).ok()
}

/// What tells a key from another with its id.
#[derive(Clone, Debug, Serialize)]
pub struct KeyReport {
    pub thumbprint: Option<String>,
    pub curve: Option<String>,
    pub purposes: Vec<&'static str>,
}

impl KeyReport {
    pub fn of(key: &Key) -> KeyReport {
        KeyReport {
            thumbprint: key.thumbprint(),
            curve: key.curve().map(String::from),
            purposes: key.purposes.iter().map(|purpose| purpose.name()).collect(),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub enum EntryReport {
    Key {
        #[serde(rename = "type")]
        kind: Option<Box<RawValue>>,
        #[serde(flatten)]
        key: KeyReport,
    },
    Service {
        #[serde(rename = "type")]
        kind: Option<Box<RawValue>>,
        endpoint: Option<Box<RawValue>>,
    },
}

impl EntryReport {
    pub fn of(entry: &Entry) -> EntryReport {
        match entry {
            Entry::Key(key) => EntryReport::Key {
                kind: raw(&key.kind),
                key: KeyReport::of(key),
            },
            Entry::Service(service) => EntryReport::Service {
                kind: raw(&service.kind),
                endpoint: raw(&service.endpoint),
            },
        }
    }
}

/// One thing that an operation did to the document.
#[derive(Clone, Debug, Serialize)]
pub struct EffectReport {
    /// `added`, `replaced` or `removed`.
    pub action: &'static str,
    /// `key` or `service`.
    pub target: &'static str,
    pub id: String,
    pub old: Option<EntryReport>,
    pub new: Option<EntryReport>,
}

impl EffectReport {
    pub fn of(effect: Effect) -> EffectReport {
        EffectReport {
            action: effect.action(),
            target: effect.id.0.name(),
            id: effect.id.1,
            old: effect.old.as_ref().map(EntryReport::of),
            new: effect.new.as_ref().map(EntryReport::of),
        }
    }
}

/// One thing that a delta asks for, whatever the document holds.
#[derive(Clone, Debug, Serialize)]
pub struct PatchReport {
    /// `clear`, `add` or `remove`.
    pub action: &'static str,
    /// `document`, `key` or `service`.
    pub target: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub id: Option<String>,
    /// A key's type, or a service's endpoint.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Box<RawValue>>,
    #[serde(flatten)]
    pub key: Option<KeyReport>,
}

impl PatchReport {
    fn new(action: &'static str, target: &'static str, id: &str) -> PatchReport {
        PatchReport {
            action,
            target,
            id: (!id.is_empty()).then(|| id.to_owned()),
            value: None,
            key: None,
        }
    }

    pub fn of(patch: &Patch) -> Vec<PatchReport> {
        let key = |key: &Key| PatchReport {
            value: raw(&key.kind),
            key: Some(KeyReport::of(key)),
            ..PatchReport::new("add", "key", &key.id)
        };
        let service = |service: &Service| PatchReport {
            value: raw(&service.endpoint),
            ..PatchReport::new("add", "service", &service.id)
        };
        let removals = |target, ids: &[String]| {
            ids.iter()
                .map(|id| PatchReport::new("remove", target, id))
                .collect()
        };
        match patch {
            Patch::Replace(document) => {
                let mut reports = vec![PatchReport::new("clear", "document", "")];
                reports.extend(document.keys.iter().map(key));
                reports.extend(document.services().iter().map(service));
                reports
            }
            Patch::AddKeys(keys) => keys.iter().map(key).collect(),
            Patch::AddServices(services) => services.iter().map(service).collect(),
            Patch::RemoveKeys(ids) => removals("key", ids),
            Patch::RemoveServices(ids) => removals("service", ids),
        }
    }
}
