//! What a resolver has read from the buckets since their status last moved on.

use std::collections::HashMap;

use bytes::Bytes;
use sidelight_protocol::Suffix;
use sidelight_resolver::Absence;

/// When it is full it starts again, which is all that a busy DID needs.
const MAX_BYTES: usize = 64 << 20;
const ENTRY_OVERHEAD: usize = 160;

/// A DID's state in its stored form, or why it has none.
pub(super) type Stored = Result<Bytes, Box<Absence>>;

#[derive(Default)]
pub(super) struct Cache {
    entries: HashMap<Suffix, Stored>,
    bytes: usize,
}

impl Cache {
    pub fn get(&self, suffix: Suffix) -> Option<Stored> {
        self.entries.get(&suffix).cloned()
    }

    pub fn insert(&mut self, suffix: Suffix, stored: Stored) {
        let size = ENTRY_OVERHEAD + stored.as_ref().map_or(ENTRY_OVERHEAD, Bytes::len);
        if self.bytes + size > MAX_BYTES {
            *self = Cache::default();
        }
        self.bytes += size;
        self.entries.insert(suffix, stored);
    }
}
