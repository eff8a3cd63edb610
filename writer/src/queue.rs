//! What the writer must not forget. Every change is one synced write, and memory follows only once
//! it has succeeded.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use rocksdb::{DB, IteratorMode, Options, WriteBatch, WriteOptions};
use sidelight_base::lock;
use sidelight_protocol::{Kind, Request, Suffix};

use crate::Error;
use crate::review::Rank;
use crate::rows::{Entry, InFlightBatch, Payment, Receipt};

/// Format 2 adds receipts and abandoned batches, which a reader of format 1 would misread. It
/// changes no row.
const FORMAT: &str = "2";
const OLDER_FORMAT: &str = "1";

// A row's key is one of these, and then its number.
const ENTRY: u8 = b'e';
const BATCH: u8 = b'f';
const PAYMENT: u8 = b'p';
const RECEIPT: u8 = b'r';

/// A row under its number, or its removal.
pub(crate) enum Change {
    Entry(u64, Option<Box<Entry>>),
    Batch(u64, Option<InFlightBatch>),
    Payment(u64, Option<Payment>),
    Receipt(u64, Option<Receipt>),
}

impl Change {
    fn number(&self) -> u64 {
        match self {
            Change::Entry(number, _)
            | Change::Batch(number, _)
            | Change::Payment(number, _)
            | Change::Receipt(number, _) => *number,
        }
    }

    fn key(&self) -> Vec<u8> {
        let table = match self {
            Change::Entry(..) => ENTRY,
            Change::Batch(..) => BATCH,
            Change::Payment(..) => PAYMENT,
            Change::Receipt(..) => RECEIPT,
        };
        let mut key = vec![table];
        key.extend(self.number().to_be_bytes());
        key
    }

    /// The row as it is stored, or nothing for a removal.
    fn value(&self) -> Result<Option<Vec<u8>>, Error> {
        let bytes = match self {
            Change::Entry(_, Some(entry)) => postcard::to_stdvec(entry)?,
            Change::Batch(_, Some(batch)) => postcard::to_stdvec(batch)?,
            Change::Payment(_, Some(payment)) => postcard::to_stdvec(payment)?,
            Change::Receipt(_, Some(receipt)) => postcard::to_stdvec(receipt)?,
            Change::Entry(_, None)
            | Change::Batch(_, None)
            | Change::Payment(_, None)
            | Change::Receipt(_, None) => {
                return Ok(None);
            }
        };
        Ok(Some(bytes))
    }
}

/// The store, and a copy of all its rows in memory. Only [`Queue::commit`] may change the rows.
pub(crate) struct Queue {
    /// Absent after a failed write, since RocksDB then takes no other until it is opened anew.
    db: Option<DB>,
    path: PathBuf,
    /// The keys of failed writes, which may have reached the disk all the same, and what they held
    /// before. The next write puts that back.
    pending_rollback: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    next_number: u64,
    pub entries: BTreeMap<u64, Entry>,
    pub batches: BTreeMap<u64, InFlightBatch>,
    pub payments: BTreeMap<u64, Payment>,
    pub receipts: BTreeMap<u64, Receipt>,
    by_did: BTreeSet<(Suffix, u64)>,
    /// The DIDs whose create it holds. Resolving reads them without waiting for a commit.
    pub creates: Arc<Mutex<BTreeSet<(Suffix, u64)>>>,
    /// Each entry's rank at its last review, or nothing if it needed no anchor. It is not stored.
    ranks: HashMap<u64, Option<Rank>>,
    /// The file that names the format, while it names the older one.
    outdated_format: Option<PathBuf>,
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
        let format_file = folder.join("format");
        let format = match fs::read_to_string(&format_file) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => String::new(),
            read => read?,
        };
        match format.trim() {
            FORMAT | OLDER_FORMAT => {}
            "" => {
                fs::create_dir_all(folder)?;
                fs::write(&format_file, FORMAT)?;
            }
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
                Some(&BATCH) => Change::Batch(number, Some(postcard::from_bytes(&value)?)),
                Some(&RECEIPT) => Change::Receipt(number, Some(postcard::from_bytes(&value)?)),
                _ => Change::Payment(number, Some(postcard::from_bytes(&value)?)),
            });
        }
        let mut queue = Queue {
            db: Some(db),
            path,
            pending_rollback: BTreeMap::new(),
            next_number: 0,
            entries: BTreeMap::new(),
            batches: BTreeMap::new(),
            payments: BTreeMap::new(),
            by_did: BTreeSet::new(),
            creates: Arc::default(),
            receipts: BTreeMap::new(),
            ranks: HashMap::new(),
            outdated_format: (format.trim() == OLDER_FORMAT).then_some(format_file),
        };
        for change in changes {
            queue.apply(change);
        }
        Ok(queue)
    }

    /// A number above that of every row.
    pub fn next_number(&self) -> u64 {
        self.next_number
    }

    /// Makes all the changes, or none.
    pub fn commit(&mut self, changes: Vec<Change>) -> Result<(), Error> {
        if let Some(file) = &self.outdated_format {
            // One byte is overwritten in place, so a crash leaves one format or the other.
            let mut file = fs::File::options().write(true).open(file)?;
            file.write_all(FORMAT.as_bytes())?;
            file.sync_all()?;
            self.outdated_format = None;
        }
        let db = match self.db.take() {
            Some(db) => db,
            None => open_store(&self.path)?,
        };
        let mut rows = self.pending_rollback.clone();
        for change in &changes {
            let key = change.key();
            let before = db.get(&key)?;
            self.pending_rollback.entry(key.clone()).or_insert(before);
            rows.insert(key, change.value()?);
        }
        let mut write = WriteBatch::default();
        for (key, value) in rows {
            match value {
                Some(value) => write.put(key, value),
                None => write.delete(key),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(true);
        db.write_opt(write, &options)?;
        self.db = Some(db);
        self.pending_rollback.clear();
        for change in changes {
            self.apply(change);
        }
        Ok(())
    }

    /// Brings the copy in memory up to date with a change that is on the disk.
    fn apply(&mut self, change: Change) {
        self.next_number = self.next_number.max(change.number() + 1);
        match change {
            Change::Entry(number, entry) => {
                if let Some(old) = self.entries.remove(&number) {
                    self.ranks.remove(&number);
                    lock(&self.creates).remove(&(old.request.suffix(), number));
                    self.by_did.remove(&(old.request.suffix(), number));
                }
                if let Some(entry) = entry {
                    self.by_did.insert((entry.request.suffix(), number));
                    if entry.request.kind() == Kind::Create {
                        lock(&self.creates).insert((entry.request.suffix(), number));
                    }
                    self.entries.insert(number, *entry);
                }
            }
            Change::Batch(number, Some(batch)) => {
                self.batches.insert(number, batch);
            }
            Change::Batch(number, None) => {
                self.batches.remove(&number);
            }
            Change::Payment(number, Some(payment)) => {
                self.payments.insert(number, payment);
            }
            Change::Payment(number, None) => {
                self.payments.remove(&number);
            }
            Change::Receipt(number, Some(receipt)) => {
                self.receipts.insert(number, receipt);
            }
            Change::Receipt(number, None) => {
                self.receipts.remove(&number);
            }
        }
    }

    /// A DID's entries, the oldest first.
    pub fn entries_of(&self, suffix: Suffix) -> impl Iterator<Item = (u64, &Entry)> {
        self.by_did
            .range((suffix, 0)..=(suffix, u64::MAX))
            .filter_map(|(_, number)| Some((*number, self.entries.get(number)?)))
    }

    /// The batch in flight that holds this entry.
    pub fn batch_of(&self, entry: u64) -> Option<&InFlightBatch> {
        self.batches
            .values()
            .find(|batch| batch.entries.binary_search(&entry).is_ok())
    }

    /// The entries that are in no batch, the oldest first.
    pub fn waiting(&self) -> impl Iterator<Item = (u64, &Entry)> {
        self.entries
            .iter()
            .map(|(number, entry)| (*number, entry))
            .filter(|(number, _)| self.batch_of(*number).is_none())
    }

    pub fn set_rank(&mut self, entry: u64, rank: Option<Rank>) {
        self.ranks.insert(entry, rank);
    }

    /// Nothing if the entry needs no anchor, or has not been reviewed.
    pub fn rank(&self, entry: u64) -> Option<Rank> {
        self.ranks.get(&entry).copied().flatten()
    }

    /// How many entries are kept only in case of a fork.
    pub fn count_settled(&self) -> usize {
        self.ranks.values().filter(|rank| rank.is_none()).count()
    }

    /// The requests of these entries, in the order given.
    pub fn requests(&self, entries: &[u64]) -> Vec<Request> {
        entries
            .iter()
            .filter_map(|number| Some(self.entries.get(number)?.request.clone()))
            .collect()
    }
}
