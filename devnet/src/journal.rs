//! Keeps the network's blocks and files in one file, so that it outlives its process.
//!
//! After its first line, each record is a kind, a length of four bytes, and that many bytes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use bitcoin::consensus::{deserialize, serialize};
use bytes::Bytes;

use crate::Devnet;

const FIRST_LINE: &[u8] = b"sidelight demo network 1\n";
/// A raw Bitcoin block.
const BLOCK: u8 = b'b';
/// The length of a multihash, the multihash, and the IPFS block that has it.
const FILE: u8 = b'f';

/// A record is written before anyone is served what it holds.
#[derive(Clone)]
pub(crate) struct Journal(Arc<File>);

impl Journal {
    fn write(&self, kind: u8, parts: &[&[u8]]) -> io::Result<()> {
        let body = parts.concat();
        let length = (body.len() as u32).to_be_bytes();
        (&*self.0).write_all(&[&[kind][..], &length, &body].concat())
    }

    pub fn add_block(&self, block: &bitcoin::Block) -> io::Result<()> {
        self.write(BLOCK, &[&serialize(block)])
    }

    pub fn add_file(&self, multihash: &[u8], bytes: &[u8]) -> io::Result<()> {
        self.write(FILE, &[&[multihash.len() as u8], multihash, bytes])
    }
}

/// A simulation that cannot keep its word must not go on.
pub(crate) fn or_stop(written: io::Result<()>) {
    if let Err(error) = written {
        eprintln!("sidelight: the demo's network cannot be kept: {error}");
        std::process::exit(1);
    }
}

impl Devnet {
    /// Writes the network to a new file, and from then on all that it gains.
    pub fn keep_in(&self, path: &Path) -> io::Result<()> {
        let draft = path.with_extension("new");
        let journal = Journal(Arc::new(File::create(&draft)?));
        (&*journal.0).write_all(FIRST_LINE)?;
        let (mut chain, mut files) = (self.chain(), self.shared.files());
        for hash in &chain.arrivals {
            journal.add_block(&chain.blocks[hash].block)?;
        }
        for (multihash, bytes) in &files.blocks {
            journal.add_file(multihash, bytes)?;
        }
        journal.0.sync_all()?;
        fs::rename(draft, path)?;
        (chain.journal, files.journal) = (Some(journal.clone()), Some(journal));
        Ok(())
    }

    /// Fills an empty network from such a file, and goes on keeping it there.
    pub fn resume_from(&self, path: &Path) -> io::Result<()> {
        let damaged = || io::Error::other("it is damaged, or no demo's network");
        let whole = fs::read(path)?;
        let mut rest = whole.strip_prefix(FIRST_LINE).ok_or_else(damaged)?;
        let (mut chain, mut files) = (self.chain(), self.shared.files());
        while let Some(([kind, length @ ..], after)) = rest.split_first_chunk::<5>()
            && let Some((body, after)) =
                after.split_at_checked(u32::from_be_bytes(*length) as usize)
        {
            match (*kind, body) {
                (BLOCK, _) => chain.accept(deserialize(body).map_err(|_| damaged())?),
                (FILE, [length, body @ ..]) => {
                    let parts = body.split_at_checked((*length).into());
                    let (multihash, bytes) = parts.ok_or_else(damaged)?;
                    (files.blocks).insert(multihash.to_vec(), Bytes::copy_from_slice(bytes));
                }
                _ => return Err(damaged()),
            }
            rest = after;
        }
        // No earlier run can have counted this far.
        chain.nonce = (chain.arrivals.len() as u64) << 32;
        // A kill may have cut the last record short.
        let file = File::options().append(true).open(path)?;
        file.set_len((whole.len() - rest.len()) as u64)?;
        let journal = Journal(Arc::new(file));
        (chain.journal, files.journal) = (Some(journal.clone()), Some(journal));
        Ok(())
    }
}
