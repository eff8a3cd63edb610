//! Ways into the parsers for `fuzz/`. None may panic, whatever it is given.

use std::path::Path;

use bitcoin::p2p::Magic;
use futures::FutureExt;

use crate::bitcoin_core::block_files::BlockFiles;
use crate::bitcoin_core::undo;
use crate::block::TxFilter;
use crate::peers::wire::{self, Incoming};
use crate::{Block, Header, Parent, script};

/// Reads the bytes as each kind of script.
pub fn script(bytes: &[u8]) {
    _ = script::marked_data(bytes, b"ion:");
    _ = script::has_two_parts(bytes);
    _ = script::key_hash(bytes);
    _ = script::paid_script_hash(bytes);
}

/// Whatever is accepted must have a path to its header.
pub fn block(bytes: &[u8]) {
    let Some(header) = bytes.first_chunk().copied().map(Header) else {
        return;
    };
    let filter = TxFilter::Prefix("ion:".into());
    let Ok(block) = Block::read_untrusted(bytes, header.hash(), &filter) else {
        return;
    };
    for marked in &block.marked {
        assert!(marked.inclusion.is_in(&header) || marked.inclusion.transaction.len() == 64);
        let get = |txid| {
            let parent = block.parents.iter().find(|parent| parent.txid == txid);
            Ok::<_, ()>(parent.map(|parent| parent.bytes.clone()))
        };
        let mut evidence = marked.clone();
        _ = (evidence.possible_writer(), evidence.fill_in(get));
        _ = evidence.read("ion:");
    }
}

/// Reads the bytes as all that a regtest peer sends, and as an Electrum server's transaction. Each
/// message is read once more with its checksum put right, or few mutations would get past that.
pub fn wire(bytes: &[u8]) {
    if let Some(parent) = Parent::parse(bytes) {
        assert_eq!(
            crate::merkle::sha256d(&[&parent.bytes]),
            parent.txid.to_wire()
        );
    }
    let mut mended = bytes.to_vec();
    let mut rest = &mut mended[..];
    while let Some((head, after)) = rest.split_first_chunk_mut::<24>() {
        let length = u32::from_le_bytes([head[16], head[17], head[18], head[19]]) as usize;
        let payload;
        (payload, rest) = after.split_at_mut(length.min(after.len()));
        head[20..].copy_from_slice(&crate::merkle::sha256d(&[payload])[..4]);
    }
    for mut stream in [bytes, &mended] {
        let mut counted = 0;
        while let Some(Ok(message)) =
            wire::read(&mut stream, Magic::REGTEST, |count, _| counted += count).now_or_never()
        {
            assert_eq!(counted, bytes.len() - stream.len());
            if let Incoming::Block(bytes) = message {
                block(&bytes);
            }
        }
    }
}

/// Reads the bytes as a record of a `rev*.dat` file.
pub fn undo(bytes: &[u8]) {
    _ = undo::coins(bytes, &[1, 2]);
}

/// Looks in a node's blocks folder for the block with this header, and for its undo records.
pub fn block_files(folder: &Path, header: Header) {
    let files = BlockFiles::new(folder.to_owned());
    if let Ok(Some(bytes)) = files.read_block(header.hash(), Some(header.time()), &mut Vec::new()) {
        block(bytes);
    }
    for transactions in 1..4 {
        for record in files
            .undo_records(&header, transactions)
            .unwrap_or_default()
        {
            undo(&record);
        }
    }
}
