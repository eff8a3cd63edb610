//! What an operation does to the keys and services that a document has at the time.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Key, Operation, Patch, Service};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    Key,
    Service,
}

impl Target {
    pub fn name(self) -> &'static str {
        match self {
            Target::Key => "key",
            Target::Service => "service",
        }
    }
}

/// A key or a service.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry {
    Key(Key),
    Service(Service),
}

impl Entry {
    /// As [`crate::Document`] does before an update.
    fn fill_nulls(&mut self) {
        match self {
            Entry::Key(key) => key.jwk.fill_nulls(),
            Entry::Service(service) => service.endpoint.fill_nulls(),
        }
    }
}

/// A key and a service may share an id.
pub type EntryId = (Target, String);

/// One entry that an operation leaves other than it found it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Effect {
    pub id: EntryId,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
}

impl Effect {
    pub fn action(&self) -> &'static str {
        match (&self.old, &self.new) {
            (None, _) => "added",
            (_, None) => "removed",
            _ => "replaced",
        }
    }
}

/// A document's entries by their ids. An operation costs as much as it changes.
#[derive(Debug, Default)]
pub struct Entries {
    current: BTreeMap<EntryId, Entry>,
    /// What the operation at hand has touched, as it was before.
    before: BTreeMap<EntryId, Option<Entry>>,
    /// The entries that came after the last update began, which alone can hold a `null`.
    unfilled: BTreeSet<EntryId>,
}

impl Entries {
    /// Applies an operation that takes effect. Keys come first in the result, then services, each
    /// by id.
    pub fn apply(&mut self, operation: Operation) -> Vec<Effect> {
        let delta = match operation {
            Operation::Update { delta, .. } => {
                self.fill_nulls();
                Some(delta)
            }
            Operation::Create { delta, .. } | Operation::Recover { delta, .. } => {
                self.clear();
                delta.ok()
            }
            Operation::Deactivate { .. } => {
                self.clear();
                None
            }
            Operation::Unusable { .. } => None,
        };
        for patch in delta.into_iter().flat_map(|delta| delta.patches) {
            self.patch(patch);
        }
        let touched = std::mem::take(&mut self.before).into_iter();
        touched
            .filter_map(|(id, old)| {
                let new = self.current.get(&id);
                (old.as_ref() != new).then(|| Effect {
                    new: new.cloned(),
                    id,
                    old,
                })
            })
            .collect()
    }

    fn patch(&mut self, patch: Patch) {
        match patch {
            Patch::Replace(document) => {
                self.clear();
                self.patch(Patch::AddKeys(document.keys));
                self.patch(Patch::AddServices(document.services.unwrap_or_default()));
            }
            Patch::AddKeys(keys) => {
                for key in keys {
                    self.put((Target::Key, key.id.clone()), Entry::Key(key));
                }
            }
            Patch::AddServices(services) => {
                for service in services {
                    self.put(
                        (Target::Service, service.id.clone()),
                        Entry::Service(service),
                    );
                }
            }
            Patch::RemoveKeys(ids) => self.remove(Target::Key, ids),
            Patch::RemoveServices(ids) => self.remove(Target::Service, ids),
        }
    }

    fn put(&mut self, id: EntryId, entry: Entry) {
        self.unfilled.insert(id.clone());
        let old = self.current.insert(id.clone(), entry);
        self.before.entry(id).or_insert(old);
    }

    fn remove(&mut self, target: Target, ids: Vec<String>) {
        for id in ids.into_iter().map(|id| (target, id)) {
            let old = self.current.remove(&id);
            self.before.entry(id).or_insert(old);
        }
    }

    fn clear(&mut self) {
        self.unfilled.clear();
        for (id, old) in std::mem::take(&mut self.current) {
            self.before.entry(id).or_insert(Some(old));
        }
    }

    fn fill_nulls(&mut self) {
        for id in std::mem::take(&mut self.unfilled) {
            if let Some(entry) = self.current.get_mut(&id) {
                self.before.insert(id, Some(entry.clone()));
                entry.fill_nulls();
            }
        }
    }
}
