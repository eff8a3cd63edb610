//! Reads a node's `blk*.dat` and `rev*.dat` files. It never writes there, and trusts nothing in
//! them unchecked.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use sidelight_protocol::LedgerHash;

use crate::Header;
use crate::merkle::sha256d;

/// A record starts with the network's magic and its length.
const FRAME_SIZE: u64 = 8;
const CHECKSUM_SIZE: usize = 32;
/// The most bytes that a count takes.
const MAX_COMPACT_SIZE: usize = 9;
/// Well above any block or its undo data; a greater length is damage.
const MAX_RECORD_SIZE: u32 = 64 << 20;

/// Where a block's bytes are: in which `blk*.dat` file, and where in it.
#[derive(Clone, Copy, Debug)]
struct Location {
    file: u32,
    offset: u32,
    length: u32,
}

/// A node's `blocks` folder.
#[derive(Debug)]
pub(crate) struct BlockFiles {
    folder: PathBuf,
    catalog: Mutex<Catalog>,
}

/// Where blocks are. Files are listed from the newest back, only as far as needed, so a restart at
/// the tip reads few.
#[derive(Debug, Default)]
struct Catalog {
    /// By the low 64 bits of the hash. Whoever reads the block checks the rest.
    locations: HashMap<u64, Location>,
    /// For each listed file, the start of its last record, which may have been half written.
    resume_at: BTreeMap<u32, u64>,
}

fn short_hash(hash: LedgerHash) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| hash.0[24 + at]))
}

impl BlockFiles {
    pub fn new(folder: PathBuf) -> BlockFiles {
        BlockFiles {
            folder,
            catalog: Mutex::default(),
        }
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// The numbers of the block files, newest first.
    pub fn file_numbers(&self) -> io::Result<Vec<u32>> {
        let number = |name: &str| name.strip_prefix("blk")?.strip_suffix(".dat")?.parse().ok();
        let entries = std::fs::read_dir(&self.folder)?;
        let mut numbers: Vec<u32> = entries
            .filter_map(|entry| number(entry.ok()?.file_name().to_str()?))
            .collect();
        numbers.sort_unstable_by(|a, b| b.cmp(a));
        if numbers.is_empty() {
            return Err(io::Error::new(
                io::ErrorKind::NotFound,
                "it holds no blk*.dat file",
            ));
        }
        Ok(numbers)
    }

    fn open(&self, kind: &str, number: u32) -> io::Result<DataFile> {
        let xor_key = match std::fs::read(self.folder.join("xor.dat")) {
            Ok(key) => key
                .try_into()
                .map_err(|_| io::Error::other("xor.dat is not eight bytes long"))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => [0; 8],
            Err(error) => return Err(error),
        };
        Ok(DataFile {
            file: File::open(self.folder.join(format!("{kind}{number:05}.dat")))?,
            xor_key,
        })
    }

    fn find(&self, hash: LedgerHash) -> io::Result<Option<Location>> {
        let mut catalog = self.catalog.lock().unwrap_or_else(PoisonError::into_inner);
        let key = short_hash(hash);
        if let Some(location) = catalog.locations.get(&key) {
            return Ok(Some(*location));
        }
        // The node appends only to its newest files, so older ones that are listed are complete.
        let last_complete = catalog.resume_at.keys().nth_back(2).copied();
        for number in self.file_numbers()? {
            let is_listed = catalog.resume_at.contains_key(&number);
            if is_listed && last_complete.is_some_and(|last| number <= last) {
                continue;
            }
            match self.open("blk", number) {
                Ok(file) => catalog.list(number, &file),
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                Err(error) => return Err(error),
            }
            if let Some(location) = catalog.locations.get(&key) {
                return Ok(Some(*location));
            }
        }
        Ok(None)
    }

    /// Reads what the files hold for `hash` into `buffer`, and returns that part of it.
    pub fn read_block<'a>(
        &self,
        hash: LedgerHash,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<Option<&'a [u8]>> {
        let Some(location) = self.find(hash)? else {
            return Ok(None);
        };
        let length = location.length as usize;
        if buffer.len() < length {
            buffer.resize(length, 0);
        }
        let bytes = &mut buffer[..length];
        let result = self
            .open("blk", location.file)
            .and_then(|file| file.read(location.offset.into(), bytes));
        match result {
            Ok(()) => Ok(Some(bytes)),
            Err(error) => match error.kind() {
                io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof => Ok(None),
                _ => Err(error),
            },
        }
    }

    /// The undo records that may be the block's. A record names only its block's parent, through
    /// its checksum, so a stale sibling's with as many transactions is among them.
    pub fn undo_records(&self, header: &Header, transactions: u32) -> io::Result<Vec<Vec<u8>>> {
        let Some(location) = self.find(header.hash())? else {
            return Ok(Vec::new());
        };
        let file = self.open("rev", location.file)?;
        // A record starts with its count of transactions, which leaves out the coinbase.
        let count = bitcoin::VarInt(transactions.saturating_sub(1).into());
        let count = bitcoin::consensus::serialize(&count);
        let mut found = Vec::new();
        for record in file.records::<MAX_COMPACT_SIZE>(0, CHECKSUM_SIZE as u64) {
            if !record.first_bytes.starts_with(&count) {
                continue;
            }
            let mut bytes = vec![0; record.length as usize + CHECKSUM_SIZE];
            if file.read(record.offset, &mut bytes).is_err() {
                continue;
            }
            let checksum = bytes.split_off(record.length as usize);
            if checksum == sha256d(&[&header.parent().to_wire(), &bytes]) {
                found.push(bytes);
            }
        }
        Ok(found)
    }
}

impl Catalog {
    /// Adds the blocks that a file has gained since it was last listed.
    fn list(&mut self, number: u32, file: &DataFile) {
        let resume_at = self.resume_at.entry(number).or_default();
        for record in file.records(*resume_at, 0) {
            *resume_at = record.offset - FRAME_SIZE;
            if let Ok(offset) = record.offset.try_into() {
                let hash = Header(record.first_bytes).hash();
                let location = Location {
                    file: number,
                    offset,
                    length: record.length,
                };
                self.locations.insert(short_hash(hash), location);
            }
        }
    }
}

/// A block or its undo data within a file, without the frame.
struct Record<const N: usize> {
    offset: u64,
    length: u32,
    first_bytes: [u8; N],
}

/// One `blk*.dat` or `rev*.dat` file.
struct DataFile {
    file: File,
    /// Bitcoin Core 28 and later XOR their files with this, repeated from the start of the file.
    xor_key: [u8; 8],
}

impl DataFile {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)?;
        if self.xor_key != [0; 8] {
            let mut key = self.xor_key;
            key.rotate_left((offset % 8) as usize);
            let (words, rest) = bytes.as_chunks_mut::<8>();
            for word in words {
                *word = (u64::from_ne_bytes(*word) ^ u64::from_ne_bytes(key)).to_ne_bytes();
            }
            for (byte, mask) in rest.iter_mut().zip(key) {
                *byte ^= mask;
            }
        }
        Ok(())
    }

    /// Each record from `position` on, where `trailer_size` bytes follow each. It ends at
    /// preallocated space, which lacks the magic of the file's first record or has no length.
    fn records<const N: usize>(
        &self,
        mut position: u64,
        trailer_size: u64,
    ) -> impl Iterator<Item = Record<N>> {
        let mut magic = [0; 4];
        // Zeros on the disk read as the XOR key.
        let has_records = self.read(0, &mut magic).is_ok() && magic != self.xor_key[..4];
        let mut head = vec![0; FRAME_SIZE as usize + N];
        std::iter::from_fn(move || {
            if !has_records {
                return None;
            }
            self.read(position, &mut head).ok()?;
            let (length, rest) = head.strip_prefix(&magic)?.split_first_chunk()?;
            let length = u32::from_le_bytes(*length);
            if !(1..=MAX_RECORD_SIZE).contains(&length) {
                return None;
            }
            let offset = position + FRAME_SIZE;
            position = offset + u64::from(length) + trailer_size;
            Some(Record {
                offset,
                length,
                first_bytes: *rest.first_chunk()?,
            })
        })
    }
}
