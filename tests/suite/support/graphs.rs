//! Files and graphs of blocks that no honest writer would make.

use std::io::Write;

use sidelight_cas::Block;

use super::Devnet;

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder
        .write_all(bytes)
        .and_then(|()| encoder.finish())
        .unwrap()
}

/// A UnixFS file node with these children and this content, as a CID in bytes and in text.
pub fn graph_node(
    devnet: &Devnet,
    children: &[Vec<u8>],
    content: &[u8],
    kind: u8,
) -> (Vec<u8>, String) {
    let links = children
        .iter()
        .flat_map(|child| [&[0x12, 36, 0x0a, 34][..], child].concat());
    let data = [
        0x0a,
        content.len() as u8 + 4,
        0x08,
        kind,
        0x12,
        content.len() as u8,
    ]
    .into_iter()
    .chain(content.iter().copied());
    let block = Block::hashed(links.chain(data).collect::<Vec<u8>>().into());
    let multihash = block.multihash().to_vec();
    devnet.add_block(block);
    (
        multihash.clone(),
        sidelight_cas::Cid::read_bytes(&multihash[..])
            .unwrap()
            .to_string(),
    )
}
