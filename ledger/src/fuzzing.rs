//! Ways into the parsers for `fuzz/`. None may panic, whatever it is given.

use std::path::Path;

use crate::bitcoin_core::block_files::BlockFiles;
use crate::bitcoin_core::undo;
use crate::block::TxFilter;
use crate::{Block, Header, script};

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
    let Ok(block) = Block::read(bytes, header.hash(), &filter) else {
        return;
    };
    for marked in &block.marked {
        assert!(marked.inclusion.is_in(&header) || marked.inclusion.transaction.len() == 64);
        _ = marked.read("ion:");
    }
}

/// Reads the bytes as a record of a `rev*.dat` file.
pub fn undo(bytes: &[u8]) {
    _ = undo::coins(bytes, &[1, 2]);
}

/// Looks in a node's blocks folder for the block with this header, and for its undo records.
pub fn block_files(folder: &Path, header: Header) {
    let files = BlockFiles::new(folder.to_owned());
    if let Ok(Some(bytes)) = files.read_block(header.hash(), &mut Vec::new()) {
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
