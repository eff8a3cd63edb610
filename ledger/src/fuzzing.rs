//! Ways into the parsers for `fuzz/`. None may panic, whatever it is given.

use std::path::Path;

use crate::bitcoin_core::block_files::BlockFiles;
use crate::bitcoin_core::undo;
use crate::block::Keep;
use crate::{Block, Header, script};

pub fn script(bytes: &[u8]) {
    _ = (
        script::marked_data(bytes, b"ion:"),
        script::has_two_parts(bytes),
        script::key_hash(bytes),
        script::paid_script_hash(bytes),
    );
}

/// Whatever is accepted must have a path to its header.
pub fn block(bytes: &[u8]) {
    let Some(header) = bytes.first_chunk().copied().map(Header) else {
        return;
    };
    for marked in Block::read(bytes, header.hash(), &Keep::Prefix("ion:".into()))
        .iter()
        .flat_map(|block| &block.marked)
    {
        assert!(marked.inclusion.is_in(&header) || marked.inclusion.transaction.len() == 64);
        _ = marked.read("ion:");
    }
}

pub fn undo(bytes: &[u8]) {
    _ = undo::coins(bytes, &[1, 2]);
}

/// Looks in a node's blocks folder for the block with this header, and for its undo records.
pub fn block_files(folder: &Path, header: Header) {
    let files = BlockFiles::new(folder.to_owned());
    files
        .block(header.hash(), &mut Vec::new())
        .into_iter()
        .flatten()
        .for_each(block);
    (1..4)
        .filter_map(|transactions| files.undo(&header, transactions).ok())
        .flatten()
        .for_each(|record| undo(&record));
}
