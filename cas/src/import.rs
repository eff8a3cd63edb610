//! Splits a file into blocks as `ipfs add` does by default.

use bytes::Bytes;

use crate::address::cid_from_bytes;
use crate::unixfs::{self, Data, Link, TYPE_FILE};
use crate::{Block, Cid};

const CHUNK: usize = 256 << 10;
const FAN_OUT: usize = 174;

/// The file's version 0 CID, and its blocks with the root last.
pub fn import(file: &[u8]) -> (Cid, Vec<Block>) {
    let mut blocks = Vec::new();
    let mut store = |children: &[(Link, u64)], content: &[u8]| {
        let (links, block_sizes): (Vec<Link>, Vec<u64>) = children.iter().cloned().unzip();
        let file_size = block_sizes.iter().sum::<u64>() + content.len() as u64;
        let below: u64 = links.iter().filter_map(|link| link.total_size).sum();
        let content = (!content.is_empty()).then(|| Bytes::copy_from_slice(content));
        let data = Data {
            kind: Some(TYPE_FILE),
            content,
            file_size: Some(file_size),
            block_sizes,
        };
        let block = Block::hashed(unixfs::encode(links, &data));
        let total_size = Some(below + block.bytes().len() as u64);
        let link = Link {
            cid: Bytes::copy_from_slice(block.multihash()),
            name: Some(Bytes::new()),
            total_size,
        };
        blocks.push(block);
        (link, file_size)
    };
    let mut level: Vec<_> = file
        .chunks(CHUNK)
        .chain(file.is_empty().then_some(file))
        .map(|chunk| store(&[], chunk))
        .collect();
    while level.len() > 1 {
        level = level
            .chunks(FAN_OUT)
            .map(|children| store(children, &[]))
            .collect();
    }
    let root = blocks
        .last()
        .and_then(|root| cid_from_bytes(root.multihash()));
    (
        root.expect("a SHA-256 multihash is a version 0 CID"),
        blocks,
    )
}
