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
const FRAME: u64 = 8;
const CHECKSUM: usize = 32;
/// Well above any block or its undo data; a greater length is damage.
const MAX_RECORD: u32 = 64 << 20;

#[derive(Clone, Copy, Debug)]
struct Place {
    file: u32,
    offset: u32,
    length: u32,
}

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
    places: HashMap<u64, Place>,
    /// For each listed file, the start of its last record, which may have been half written.
    resume: BTreeMap<u32, u64>,
}

fn short(hash: LedgerHash) -> u64 {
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
    pub fn numbers(&self) -> io::Result<Vec<u32>> {
        let number = |name: &str| name.strip_prefix("blk")?.strip_suffix(".dat")?.parse().ok();
        let entries = std::fs::read_dir(&self.folder)?;
        let mut numbers: Vec<u32> = entries
            .filter_map(|entry| number(entry.ok()?.file_name().to_str()?))
            .collect();
        numbers.sort_unstable_by(|a, b| b.cmp(a));
        match numbers.is_empty() {
            true => Err(io::Error::new(
                io::ErrorKind::NotFound,
                "it holds no blk*.dat file",
            )),
            false => Ok(numbers),
        }
    }

    fn open(&self, kind: &str, number: u32) -> io::Result<DataFile> {
        let key = match std::fs::read(self.folder.join("xor.dat")) {
            Ok(key) => key
                .try_into()
                .map_err(|_| io::Error::other("xor.dat is not eight bytes long"))?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => [0; 8],
            Err(error) => return Err(error),
        };
        Ok(DataFile {
            file: File::open(self.folder.join(format!("{kind}{number:05}.dat")))?,
            key,
        })
    }

    fn find(&self, hash: LedgerHash) -> io::Result<Option<Place>> {
        let mut catalog = self.catalog.lock().unwrap_or_else(PoisonError::into_inner);
        if !catalog.places.contains_key(&short(hash)) {
            // The node appends only to its newest files, so older ones that are listed are
            // complete.
            let settled = catalog.resume.keys().nth_back(2).copied();
            for number in self.numbers()? {
                if catalog.resume.contains_key(&number) && Some(number) <= settled {
                    continue;
                }
                match self.open("blk", number) {
                    Ok(file) => catalog.list(number, &file),
                    Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                    Err(error) => return Err(error),
                }
                if catalog.places.contains_key(&short(hash)) {
                    break;
                }
            }
        }
        Ok(catalog.places.get(&short(hash)).copied())
    }

    /// Reads what the files hold for `hash` into `buffer`, and returns that part of it.
    pub fn block<'a>(
        &self,
        hash: LedgerHash,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<Option<&'a [u8]>> {
        let Some(Place {
            file,
            offset,
            length,
        }) = self.find(hash)?
        else {
            return Ok(None);
        };
        buffer.resize(buffer.len().max(length as usize), 0);
        let bytes = &mut buffer[..length as usize];
        match self
            .open("blk", file)
            .and_then(|file| file.read(offset.into(), bytes))
        {
            Ok(()) => Ok(Some(bytes)),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof
                ) =>
            {
                Ok(None)
            }
            Err(error) => Err(error),
        }
    }

    /// The undo records that may be the block's. A record names only its block's parent, through
    /// its checksum, so a stale sibling's with as many transactions is among them.
    pub fn undo(&self, header: &Header, transactions: u32) -> io::Result<Vec<Vec<u8>>> {
        let Some(place) = self.find(header.hash())? else {
            return Ok(Vec::new());
        };
        let file = self.open("rev", place.file)?;
        let count =
            bitcoin::consensus::serialize(&bitcoin::VarInt(transactions.saturating_sub(1).into()));
        let mut records = Vec::new();
        for (offset, length, start) in file.records::<9>(0, CHECKSUM as u64) {
            if start.starts_with(&count) {
                let mut record = vec![0; length as usize + CHECKSUM];
                let whole = file.read(offset, &mut record).is_ok();
                let checksum = record.split_off(length as usize);
                if whole && checksum == sha256d(&[&header.parent().to_wire(), &record]) {
                    records.push(record);
                }
            }
        }
        Ok(records)
    }
}

impl Catalog {
    fn list(&mut self, number: u32, file: &DataFile) {
        let resume = self.resume.entry(number).or_default();
        for (offset, length, header) in file.records(*resume, 0) {
            *resume = offset - FRAME;
            if let Ok(offset) = offset.try_into() {
                self.places.insert(
                    short(Header(header).hash()),
                    Place {
                        file: number,
                        offset,
                        length,
                    },
                );
            }
        }
    }
}

struct DataFile {
    file: File,
    /// Bitcoin Core 28 and later XOR their files with this, repeated from the start of the file.
    key: [u8; 8],
}

impl DataFile {
    fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)?;
        if self.key != [0; 8] {
            let mut key = self.key;
            key.rotate_left((offset % 8) as usize);
            let (words, rest) = bytes.as_chunks_mut::<8>();
            words.iter_mut().for_each(|word| {
                *word = (u64::from_ne_bytes(*word) ^ u64::from_ne_bytes(key)).to_ne_bytes()
            });
            rest.iter_mut()
                .zip(key)
                .for_each(|(byte, mask)| *byte ^= mask);
        }
        Ok(())
    }

    /// The offset, length and first `N` bytes of each record from `from` on. It ends at
    /// preallocated space, which lacks the magic of the file's first record or has no length.
    fn records<const N: usize>(
        &self,
        mut from: u64,
        trailer: u64,
    ) -> impl Iterator<Item = (u64, u32, [u8; N])> {
        let mut magic = [0; 4];
        let readable = self.read(0, &mut magic).is_ok() && magic != self.key[..4];
        let mut head = vec![0; FRAME as usize + N];
        std::iter::from_fn(move || {
            readable.then(|| self.read(from, &mut head).ok())??;
            let (length, start) = head.strip_prefix(&magic)?.split_first_chunk()?;
            let length = Some(u32::from_le_bytes(*length))
                .filter(|length| (1..=MAX_RECORD).contains(length))?;
            let offset = from + FRAME;
            from = offset + u64::from(length) + trailer;
            Some((offset, length, *start.first_chunk()?))
        })
    }
}
