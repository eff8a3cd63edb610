//! Reads a node's `blk*.dat` and `rev*.dat` files. It never writes there, and trusts nothing in
//! them unchecked.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use sidelight_protocol::LedgerHash;

use super::data_file::{DataFile, FRAME_SIZE};
use crate::Header;
use crate::merkle::sha256d;

const CHECKSUM_SIZE: usize = 32;
/// The most bytes that a count takes.
const MAX_COMPACT_SIZE: usize = 9;
/// How many files on each side of a block's time are searched for it. A node that syncs stores
/// blocks up to 1,024 places out of order, which is a dozen full files.
const NEARBY_FILES: usize = 16;
/// After this many blocks that were not near their time, the files are taken to be in no order.
const MISSES_BEFORE_LISTING_ALL: usize = 8;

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

/// Where blocks are. Only the files near a wanted block are listed.
#[derive(Debug, Default)]
struct Catalog {
    /// By the low 64 bits of the hash. Whoever reads the block checks the rest.
    locations: HashMap<u64, Location>,
    /// For each listed file, the start of its last record, which may have been half written.
    resume_at: BTreeMap<u32, u64>,
    /// The files that were listed when they could no longer grow.
    complete: HashSet<u32>,
    misses: HashSet<u64>,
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

    /// Whether the block is in a file that has been listed.
    pub fn has_listed(&self, hash: LedgerHash) -> bool {
        // While another thread lists a file, nothing is known.
        let catalog = self.catalog.try_lock();
        catalog.is_ok_and(|catalog| catalog.locations.contains_key(&short_hash(hash)))
    }

    /// The files, those whose blocks are nearest to `time` first. They are nearly in the order of
    /// time, so this reads only a few first blocks.
    fn nearest_first(&self, newest_first: &[u32], time: u32) -> Vec<u32> {
        let begins_later = |number: &u32| {
            let first = self
                .open("blk", *number)
                .ok()
                .and_then(|file| file.records(0, 0).next());
            first.is_none_or(|record| Header(record.first_bytes).time() > time)
        };
        let nearest = newest_first.partition_point(begins_later);
        let mut places: Vec<usize> = (0..newest_first.len()).collect();
        places.sort_by_key(|place| place.abs_diff(nearest));
        places
            .into_iter()
            .map(|place| newest_first[place])
            .collect()
    }

    /// `time` is that of the block's header. Without it, the search goes from the newest file back.
    fn find(&self, hash: LedgerHash, time: Option<u32>) -> io::Result<Option<Location>> {
        let mut catalog = self.catalog.lock().unwrap_or_else(PoisonError::into_inner);
        let key = short_hash(hash);
        if let Some(location) = catalog.locations.get(&key) {
            return Ok(Some(*location));
        }
        let mut numbers = self.file_numbers()?;
        // The node appends only to its newest files.
        let oldest_growing = numbers.get(1).copied();
        if let Some(time) = time {
            numbers = self.nearest_first(&numbers, time);
            if catalog.misses.len() < MISSES_BEFORE_LISTING_ALL {
                numbers.truncate(2 * NEARBY_FILES + 1);
            }
        }
        for (place, number) in numbers.into_iter().enumerate() {
            if catalog.complete.contains(&number) {
                continue;
            }
            match self.open("blk", number) {
                Ok(file) => catalog.list(number, &file),
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                Err(error) => return Err(error),
            }
            if oldest_growing.is_some_and(|oldest| number < oldest) {
                catalog.complete.insert(number);
            }
            if let Some(location) = catalog.locations.get(&key).copied() {
                // The files are in order here.
                if place <= 2 {
                    catalog.misses.clear();
                }
                return Ok(Some(location));
            }
        }
        if catalog.misses.len() < MISSES_BEFORE_LISTING_ALL
            && catalog.misses.insert(key)
            && catalog.misses.len() == MISSES_BEFORE_LISTING_ALL
        {
            tracing::info!(
                "{MISSES_BEFORE_LISTING_ALL} blocks were not in the files of their time, so the \
                 search for the next may list every file in {}, which can take a minute",
                self.folder.display()
            );
        }
        Ok(None)
    }

    /// Reads what the files hold for `hash` into `buffer`, and returns that part of it. `time` is
    /// that of its header, if it is known.
    pub fn read_block<'a>(
        &self,
        hash: LedgerHash,
        time: Option<u32>,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<Option<&'a [u8]>> {
        let Some(location) = self.find(hash, time)? else {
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
        let Some(location) = self.find(header.hash(), Some(header.time()))? else {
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

#[cfg(test)]
mod tests {
    use super::*;

    fn header(time: u32) -> Header {
        let mut bytes = [1; 80];
        bytes[68..72].copy_from_slice(&time.to_le_bytes());
        Header(bytes)
    }

    /// 200 files of three bare headers. `first_time` gives each file's first time.
    fn files(first_time: impl Fn(u32) -> u32) -> (tempfile::TempDir, BlockFiles) {
        let folder = tempfile::tempdir().unwrap();
        for number in 0..200 {
            let record = |at| {
                [
                    &[1, 2, 3, 4, 80, 0, 0, 0],
                    &header(first_time(number) + at).0[..],
                ]
                .concat()
            };
            let path = folder.path().join(format!("blk{number:05}.dat"));
            std::fs::write(path, [0, 1, 2].map(record).concat()).unwrap();
        }
        let files = BlockFiles::new(folder.path().to_owned());
        (folder, files)
    }

    /// The file that holds the block of this time, and how many files have been listed.
    fn search(files: &BlockFiles, time: u32) -> (Option<u32>, usize) {
        let found = files.find(header(time).hash(), Some(time)).unwrap();
        (
            found.map(|location| location.file),
            files.catalog.lock().unwrap().resume_at.len(),
        )
    }

    #[test]
    fn only_the_files_near_a_block_are_listed() {
        let (_folder, files) = files(|number| number * 10);
        assert_eq!(search(&files, 502), (Some(50), 1));
        assert_eq!(search(&files, 505), (None, 33));
        assert_eq!(search(&files, 0), (Some(0), 34));
        assert_eq!(search(&files, 1992), (Some(199), 35));
    }

    #[test]
    fn files_in_no_order_are_all_searched_after_a_few_misses() {
        let (_folder, files) = files(|number| number * 77 % 200 * 10);
        let mut found = (0..200).map(|at| search(&files, at * 10 + 1).0.is_some());
        assert!(found.by_ref().take(50).any(|is_found| !is_found));
        assert!(found.skip(50).all(|is_found| is_found));
    }
}
