//! A document's keys or services while many patches change them.

use std::collections::HashMap;

use crate::{Key, Service};

/// Up to this many entries, a search costs less than an index.
const SEARCHED: usize = 16;

pub(crate) trait HasId {
    fn id(&self) -> &String;
}

impl HasId for Key {
    fn id(&self) -> &String {
        &self.id
    }
}

impl HasId for Service {
    fn id(&self) -> &String {
        &self.id
    }
}

/// A list that keeps its order, and in which a change costs the same at any length.
pub(crate) struct ById<T> {
    /// A removed entry leaves a gap.
    slots: Vec<Option<T>>,
    /// Made when it is first worth it.
    places: Option<HashMap<String, usize>>,
}

impl<T: HasId> ById<T> {
    pub fn new(entries: Vec<T>) -> ById<T> {
        ById {
            slots: entries.into_iter().map(Some).collect(),
            places: None,
        }
    }

    pub fn into_vec(self) -> Vec<T> {
        self.slots.into_iter().flatten().collect()
    }

    /// Replaces the entry with its id in place, or appends it.
    pub fn put(&mut self, entry: T) {
        if let Some(place) = self.find(entry.id()) {
            self.slots[place] = Some(entry);
            return;
        }
        if let Some(places) = &mut self.places {
            places.insert(entry.id().clone(), self.slots.len());
        }
        self.slots.push(Some(entry));
    }

    pub fn remove(&mut self, id: &String) {
        if let Some(place) = self.find(id) {
            self.slots[place] = None;
        }
    }

    fn find(&mut self, id: &String) -> Option<usize> {
        let mut ids = self
            .slots
            .iter()
            .enumerate()
            .filter_map(|(place, slot)| Some((slot.as_ref()?.id(), place)));
        if self.slots.len() <= SEARCHED {
            return ids.find(|(own, _)| *own == id).map(|(_, place)| place);
        }
        let index = || ids.map(|(id, place)| (id.clone(), place)).collect();
        let place = *self.places.get_or_insert_with(index).get(id)?;
        self.slots[place].is_some().then_some(place)
    }
}
