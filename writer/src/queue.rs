//! What the writer must not forget. Every change is one synced write, and memory follows only once
//! it has succeeded.
//!
//! Rows are stored with `postcard`, so the order of fields and variants is the format.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use rocksdb::{DB, IteratorMode, Options, WriteBatch, WriteOptions};
use serde::{Deserialize, Serialize};
use sidelight_ledger::{Coin, Signed};
use sidelight_protocol::{Height, Kind, Operation, Request, Suffix};

use crate::Error;

const FORMAT: &str = "1";
const ENTRY: u8 = b'e';
const FLIGHT: u8 = b'f';
const PAYMENT: u8 = b'p';

/// An acknowledged operation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub request: Request,
    pub operation: Operation,
    pub accepted_at: u64,
    /// The kind of the queued operation that this one took the place of.
    pub replaced: Option<Kind>,
}

/// A batch on its way to the ledger, until it is six blocks deep.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Flight {
    pub entries: Vec<u64>,
    pub lock_id: Option<String>,
    /// The anchor string, without the prefix.
    pub anchor: String,
    /// Every version spends the first of these, so at most one can confirm.
    pub inputs: Vec<Coin>,
    /// Each is stored before it is sent. The last pays most.
    pub versions: Vec<Version>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Version {
    pub signed: Signed,
    pub fee: u64,
    /// How many of the flight's inputs it spends.
    pub inputs: usize,
    pub height: Height,
}

/// The fee of a flight that has ended, kept for the daily budget.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Payment {
    pub fee: u64,
    pub at: u64,
}

/// A row under its number, or its removal.
pub(crate) enum Change {
    Entry(u64, Option<Box<Entry>>),
    Flight(u64, Option<Flight>),
    Payment(u64, Option<Payment>),
}

pub(crate) struct Queue {
    /// Absent after a failed write, since RocksDB then takes no other until it is opened anew.
    db: Option<DB>,
    path: PathBuf,
    /// The keys of failed writes, which may have reached the disk all the same, and what they held
    /// before.
    unsure: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    next: u64,
    pub entries: BTreeMap<u64, Entry>,
    pub flights: BTreeMap<u64, Flight>,
    pub payments: BTreeMap<u64, Payment>,
    by_did: BTreeSet<(Suffix, u64)>,
    /// The entries of a batch that is being cut, which may not be replaced meanwhile.
    pub cutting: HashSet<u64>,
}

fn open_store(path: &Path) -> Result<DB, Error> {
    let mut options = Options::default();
    options.create_if_missing(true);
    options.set_write_buffer_size(4 << 20);
    options.set_compression_type(rocksdb::DBCompressionType::Lz4);
    options.set_log_level(rocksdb::LogLevel::Warn);
    options.set_keep_log_file_num(2);
    Ok(DB::open(&options, path)?)
}

impl Queue {
    pub fn open(folder: &Path) -> Result<Queue, Error> {
        // Kept outside RocksDB, so that a newer queue can be refused without opening it.
        let label = folder.join("format");
        match fs::read_to_string(&label).unwrap_or_default().trim() {
            FORMAT => {}
            "" => fs::create_dir_all(folder).and_then(|()| fs::write(&label, FORMAT))?,
            newer => return Err(Error::NewerFormat(newer.to_owned())),
        }
        let path = folder.join("queue");
        let db = open_store(&path)?;
        let mut changes = Vec::new();
        for row in db.iterator(IteratorMode::Start) {
            let (key, value) = row?;
            let number = u64::from_be_bytes(key.last_chunk().copied().unwrap_or_default());
            changes.push(match key.first() {
                Some(&ENTRY) => Change::Entry(number, Some(postcard::from_bytes(&value)?)),
                Some(&FLIGHT) => Change::Flight(number, Some(postcard::from_bytes(&value)?)),
                _ => Change::Payment(number, Some(postcard::from_bytes(&value)?)),
            });
        }
        let (entries, flights, payments, by_did, cutting) = Default::default();
        let mut queue = Queue {
            db: Some(db),
            path,
            unsure: BTreeMap::new(),
            next: 0,
            entries,
            flights,
            payments,
            by_did,
            cutting,
        };
        changes
            .into_iter()
            .for_each(|change| queue.remember(change));
        Ok(queue)
    }

    /// A number above that of every row.
    pub fn next_number(&self) -> u64 {
        self.next
    }

    pub fn commit(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        let db = self.db.take().map_or_else(|| open_store(&self.path), Ok)?;
        let mut rows = self.unsure.clone();
        for change in &changes {
            let (table, number, value) = match change {
                Change::Entry(number, row) => {
                    (ENTRY, number, row.as_ref().map(postcard::to_stdvec))
                }
                Change::Flight(number, row) => {
                    (FLIGHT, number, row.as_ref().map(postcard::to_stdvec))
                }
                Change::Payment(number, row) => {
                    (PAYMENT, number, row.as_ref().map(postcard::to_stdvec))
                }
            };
            let key = [&[table][..], &number.to_be_bytes()].concat();
            self.unsure.entry(key.clone()).or_insert(db.get(&key)?);
            rows.insert(key, value.transpose()?);
        }
        let mut batch = WriteBatch::default();
        for (key, value) in rows {
            match value {
                Some(value) => batch.put(key, value),
                None => batch.delete(key),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(true);
        db.write_opt(batch, &options)?;
        self.db = Some(db);
        self.unsure.clear();
        changes.into_iter().for_each(|change| self.remember(change));
        Ok(())
    }

    fn remember(&mut self, change: Change) {
        fn set<T>(rows: &mut BTreeMap<u64, T>, number: u64, row: Option<T>) -> Option<T> {
            match row {
                Some(row) => rows.insert(number, row),
                None => rows.remove(&number),
            }
        }
        let (Change::Entry(number, _) | Change::Flight(number, _) | Change::Payment(number, _)) =
            change;
        self.next = self.next.max(number + 1);
        match change {
            Change::Entry(_, entry) => {
                let key = |entry: &Entry| (entry.request.suffix(), number);
                let added = entry.as_deref().map(key);
                set(&mut self.entries, number, entry.map(|entry| *entry))
                    .inspect(|old| _ = self.by_did.remove(&key(old)));
                self.by_did.extend(added);
            }
            Change::Flight(_, flight) => _ = set(&mut self.flights, number, flight),
            Change::Payment(_, payment) => _ = set(&mut self.payments, number, payment),
        }
    }

    /// A DID's entries, the oldest first.
    pub fn of(&self, suffix: Suffix) -> impl Iterator<Item = (u64, &Entry)> {
        self.by_did
            .range((suffix, 0)..=(suffix, u64::MAX))
            .filter_map(|(_, number)| Some((*number, self.entries.get(number)?)))
    }

    /// A flight lists its entries in order.
    pub fn flight_of(&self, entry: u64) -> Option<&Flight> {
        self.flights
            .values()
            .find(|flight| flight.entries.binary_search(&entry).is_ok())
    }

    /// The entries that are in no flight, the oldest first.
    pub fn waiting(&self) -> impl Iterator<Item = (u64, &Entry)> {
        self.entries
            .iter()
            .map(|(number, entry)| (*number, entry))
            .filter(|(number, _)| self.flight_of(*number).is_none())
    }

    pub fn requests(&self, entries: &[u64]) -> Vec<Request> {
        entries
            .iter()
            .filter_map(|number| Some(self.entries.get(number)?.request.clone()))
            .collect()
    }
}
