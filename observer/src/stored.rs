//! Reads a batch from blocks that are at hand, with no network.

use std::collections::BTreeMap;

use bytes::Bytes;
use sidelight_cas::{Cid, Progress, Walk};
use sidelight_index::{Anchor, View};
use sidelight_protocol::files::{Batch, BatchReader, Fetched, Terms};
use sidelight_protocol::{AnchorString, Network};

/// IPFS blocks by multihash.
pub(crate) type Blocks = BTreeMap<Vec<u8>, Bytes>;

pub fn reader(anchor: &Anchor, network: &Network) -> Box<BatchReader> {
    // A malformed anchor is never selected, so never read; were it, its empty URI would make it invalid.
    let parsed = AnchorString::parse(&anchor.text).unwrap_or(AnchorString { count: 0, uri: "" });
    BatchReader::new(
        parsed,
        Some(Terms { writer: anchor.writer, lock_duration: network.lock_duration, locks: anchor.locks.clone() }),
    )
}

pub(crate) fn fetched(end: Progress) -> Fetched {
    match end {
        Progress::File(bytes) => Fetched::File(bytes),
        Progress::Invalid(rule) => Fetched::Invalid(rule),
        Progress::Needs(_) | Progress::Beyond => Fetched::Missing,
    }
}

/// What an anchor yields from the verified blocks that `get` has, and which of them it used.
pub fn read_batch<E>(
    reader: Box<BatchReader>,
    mut get: impl FnMut(&Cid) -> Result<Option<Bytes>, E>,
) -> Result<(Batch, Blocks), E> {
    let mut blocks = Blocks::new();
    let batch = reader.read_all(|kind, uri| {
        let mut walk = Walk::new(uri, kind.limit());
        let end = walk.finish(&mut get)?;
        blocks.extend(walk.into_blocks());
        Ok(fetched(end))
    })?;
    Ok((batch, blocks))
}

pub fn stored_block(view: &View<'_>, cid: &Cid) -> sidelight_index::Result<Option<Bytes>> {
    Ok(view.file_block(&cid.hash().to_bytes())?.map(Bytes::from))
}
