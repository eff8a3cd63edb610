//! Finds IPFS blocks in RocksDB's files by their shape alone, wherever the damage is. Their table
//! is not compressed.
//!
//! Each function gives whatever looks like a key and a value. Only the key, which is the value's
//! hash, can tell.

use std::ops::Range;

/// What looks like an IPFS block, and is not verified.
pub(super) struct Found {
    pub multihash: Vec<u8>,
    /// Where its bytes are in the file.
    pub range: Range<usize>,
}

/// A file's blocks, by its extension. The ranges are in `file`, which this may rearrange.
pub(super) fn blocks(extension: &str, file: &mut Vec<u8>) -> Vec<Found> {
    match extension {
        "blob" => search(file, |rest, _| blob_record(rest)),
        "sst" => search(file, table_entry),
        _ => {
            // A log is cut into pages, and each begins with a header, even in the middle of a
            // value.
            const PAGE: usize = 32 << 10;
            const HEADER: usize = 7;
            *file = file
                .chunks(PAGE)
                .flat_map(|page| page.get(HEADER..).unwrap_or_default())
                .copied()
                .collect();
            search(file, |rest, _| log_entry(rest))
        }
    }
}

/// An entry that has been read up to its value.
struct Entry {
    multihash: Vec<u8>,
    value_length: usize,
}

/// Tries `read` at every place, and skips each entry that it finds. `read` also gets the key of the
/// entry just before.
fn search(file: &[u8], read: impl Fn(&mut &[u8], &mut Vec<u8>) -> Option<Entry>) -> Vec<Found> {
    let mut found = Vec::new();
    let mut previous_key = Vec::new();
    let mut at = 0;
    while at < file.len() {
        let mut rest = &file[at..];
        if let Some(entry) = read(&mut rest, &mut previous_key)
            && is_multihash(&entry.multihash)
            && entry.value_length <= rest.len()
        {
            let start = file.len() - rest.len();
            at = start + entry.value_length;
            found.push(Found {
                multihash: entry.multihash,
                range: start..at,
            });
        } else {
            previous_key.clear();
            at += 1;
        }
    }
    found
}

fn varint(bytes: &mut &[u8]) -> Option<usize> {
    let mut number = 0;
    for shift in (0..35).step_by(7) {
        let byte = *bytes.split_off_first()?;
        number |= usize::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

const LONGEST_MULTIHASH: usize = 140;

/// A hash function's code, the digest's length, and the digest.
fn is_multihash(mut key: &[u8]) -> bool {
    varint(&mut key).is_some_and(|code| code > 0)
        && varint(&mut key) == Some(key.len())
        && key.len() >= 20
}

/// The lengths of the key and of the value and an expiry time, in eight bytes each; two checksums;
/// the key.
fn blob_record(rest: &mut &[u8]) -> Option<Entry> {
    let (fields, _) = rest.split_off(..32)?.as_chunks();
    let key_length = u64::from_le_bytes(fields[0]) as usize;
    let value_length = u64::from_le_bytes(fields[1]) as usize;
    let expiry = u64::from_le_bytes(fields[2]);
    if expiry != 0 || key_length > LONGEST_MULTIHASH {
        return None;
    }
    Some(Entry {
        multihash: rest.split_off(..key_length)?.to_vec(),
        value_length,
    })
}

/// How much of its key it shares with the entry before, how much it does not, the value's length,
/// and the rest of the key. A key ends in eight bytes of RocksDB's own, the first of which says
/// what the value is.
fn table_entry(rest: &mut &[u8], key: &mut Vec<u8>) -> Option<Entry> {
    const VALUE: u8 = 0x01;
    const POINTER_TO_BLOB: u8 = 0x11;
    const DELETION: u8 = 0x00;
    let shared = varint(rest).filter(|shared| *shared <= key.len())?;
    let unshared = varint(rest).filter(|length| (1..=LONGEST_MULTIHASH + 8).contains(length))?;
    let value_length = varint(rest)?;
    key.truncate(shared);
    key.extend(rest.split_off(..unshared)?);
    let (multihash, trailer) = key.split_last_chunk::<8>()?;
    if !matches!(trailer, [VALUE | POINTER_TO_BLOB | DELETION, .., 0]) {
        return None;
    }
    Some(Entry {
        multihash: multihash.to_vec(),
        value_length,
    })
}

/// A tag, the table's number, and the key and the value behind their lengths.
fn log_entry(rest: &mut &[u8]) -> Option<Entry> {
    const PUT_IN_TABLE: u8 = 0x05;
    let [PUT_IN_TABLE, _] = rest.split_off(..2)? else {
        return None;
    };
    let key_length = varint(rest).filter(|length| *length <= LONGEST_MULTIHASH)?;
    let multihash = rest.split_off(..key_length)?.to_vec();
    Some(Entry {
        multihash,
        value_length: varint(rest)?,
    })
}
