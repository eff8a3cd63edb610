//! Splits a file into blocks as `ipfs add` does by default.

use bytes::Bytes;

use crate::address::cid_from_bytes;
use crate::unixfs::{self, Data, Link, TYPE_FILE};
use crate::{Block, Cid};

const CHUNK_SIZE: usize = 256 << 10;
const MAX_LINKS: usize = 174;

/// What a parent records of a node below it.
struct Child {
    link: Link,
    /// How many of the file's bytes are in or below it.
    file_size: u64,
}

/// The file's version 0 CID, and its blocks with the root last.
pub fn import(file: &[u8]) -> (Cid, Vec<Block>) {
    let mut blocks = Vec::new();
    let mut level = Vec::new();
    if file.is_empty() {
        level.push(add_node(&mut blocks, &[], &[]));
    }
    for chunk in file.chunks(CHUNK_SIZE) {
        level.push(add_node(&mut blocks, &[], chunk));
    }
    while level.len() > 1 {
        level = level
            .chunks(MAX_LINKS)
            .map(|children| add_node(&mut blocks, children, &[]))
            .collect();
    }
    let root = cid_from_bytes(&level[0].link.cid).expect("a SHA-256 multihash is a version 0 CID");
    (root, blocks)
}

/// Appends a leaf with `content`, or an inner node over `children`.
fn add_node(blocks: &mut Vec<Block>, children: &[Child], content: &[u8]) -> Child {
    let links: Vec<Link> = children.iter().map(|child| child.link.clone()).collect();
    let block_sizes: Vec<u64> = children.iter().map(|child| child.file_size).collect();
    let file_size = block_sizes.iter().sum::<u64>() + content.len() as u64;
    let size_below: u64 = links.iter().filter_map(|link| link.total_size).sum();
    let data = Data {
        kind: Some(TYPE_FILE),
        content: (!content.is_empty()).then(|| Bytes::copy_from_slice(content)),
        file_size: Some(file_size),
        block_sizes,
    };
    let block = Block::hashed(unixfs::encode(links, &data));
    let link = Link {
        cid: Bytes::copy_from_slice(block.multihash()),
        name: Some(Bytes::new()),
        total_size: Some(size_below + block.bytes().len() as u64),
    };
    blocks.push(block);
    Child { link, file_size }
}
