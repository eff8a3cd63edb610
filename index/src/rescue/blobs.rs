//! Reads RocksDB's blob files, which hold the larger IPFS blocks, without the tables that point into them.

use std::ops::ControlFlow;

const FILE_HEADER: usize = 30;
/// The key's length, the value's length and an expiry time, each in eight bytes, and then two checksums.
const RECORD_HEADER: usize = 32;
/// Longer than any multihash.
const MAX_KEY: u64 = 160;

/// Gives the key and the value of whatever looks like a record. Only the key, which is the value's hash, can tell.
pub(super) fn records<B>(file: &[u8], take: &mut impl FnMut(&[u8], &[u8]) -> ControlFlow<B>) -> ControlFlow<B> {
    let mut rest = file.get(FILE_HEADER..).unwrap_or_default();
    while !rest.is_empty() {
        rest = match record(rest) {
            Some((key, value, after)) => {
                take(key, value)?;
                after
            }
            None => &rest[1..],
        };
    }
    ControlFlow::Continue(())
}

fn record(bytes: &[u8]) -> Option<(&[u8], &[u8], &[u8])> {
    let (header, rest) = bytes.split_first_chunk::<RECORD_HEADER>()?;
    let [key_length, value_length, expiry] = [0, 1, 2].map(|field| u64::from_le_bytes(header.as_chunks().0[field]));
    if !(1..=MAX_KEY).contains(&key_length) || expiry != 0 {
        return None;
    }
    let (key, rest) = rest.split_at_checked(key_length as usize)?;
    let (value, rest) = rest.split_at_checked(value_length.try_into().ok()?)?;
    Some((key, value, rest))
}
