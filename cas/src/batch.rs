//! Reads a batch from blocks that are at hand, with no network. Each `get` takes a multihash, and
//! gives verified bytes.

use std::collections::BTreeSet;

use sidelight_protocol::files::{Batch, BatchReader, Fetched, FileKind};

use crate::walk::{Progress, Walk};

/// The names of a set of IPFS blocks.
pub type Multihashes = BTreeSet<Vec<u8>>;

/// One file, as the rules take it. The blocks that it went through are added to `used`.
pub fn read_file<E>(
    kind: FileKind,
    uri: &str,
    used: &mut Multihashes,
    get: impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, E>,
) -> Result<Fetched, E> {
    let (progress, visited) = Walk::new(uri, kind.limit()).read(get)?;
    used.extend(visited.blocks);
    Ok(match progress {
        Progress::Whole => Fetched::File(visited.content),
        Progress::Invalid(rule) => Fetched::Invalid(rule),
        Progress::Needs(_) | Progress::Beyond => Fetched::Missing,
    })
}

/// What an anchor yields, and the blocks that it uses.
pub fn read_batch<E>(
    reader: Box<BatchReader>,
    mut get: impl FnMut(&[u8]) -> Result<Option<Vec<u8>>, E>,
) -> Result<(Batch, Multihashes), E> {
    let mut used = Multihashes::new();
    let batch = reader.read_all(|kind, uri| read_file(kind, uri, &mut used, &mut get))?;
    Ok((batch, used))
}
