//! Writes the chain as Bitcoin Core keeps it on the disk, at its most awkward.

use std::fs;
use std::io;
use std::path::Path;

use bitcoin::VarInt;
use bitcoin::consensus::serialize;
use bitcoin::hashes::{Hash, sha256d};

use crate::Chain;
use crate::chain::Stored;

const MAGIC: [u8; 4] = [0xfa, 0xbf, 0xb5, 0xda];
const BLOCKS_PER_FILE: usize = 40;
const SHUFFLED_FILES: usize = 2;
const PREALLOCATED: usize = 4096;

fn record(bytes: &[u8]) -> Vec<u8> {
    [&MAGIC, &(bytes.len() as u32).to_le_bytes(), bytes].concat()
}

fn varint(mut number: u64) -> Vec<u8> {
    let mut bytes = vec![number as u8 & 0x7f];
    while number >= 0x80 {
        number = (number >> 7) - 1;
        bytes.insert(0, number as u8 | 0x80);
    }
    bytes
}

fn compressed(amount: u64) -> u64 {
    let zeros = (0..=9)
        .take_while(|zeros| amount.is_multiple_of(10u64.pow(*zeros)))
        .last()
        .unwrap_or(0);
    match (amount / 10u64.pow(zeros), u64::from(zeros)) {
        (0, _) => 0,
        (digits, 9) => digits * 10,
        (digits, zeros) => 1 + (digits / 10 * 9 + digits % 10 - 1) * 10 + zeros,
    }
}

impl Chain {
    /// Stale blocks included, out of order, XORed with `key`, with preallocated space, and with the
    /// last block of the last file half written.
    pub fn write_block_files(&self, folder: &Path, key: [u8; 8]) -> io::Result<()> {
        fs::create_dir_all(folder)?;
        fs::write(folder.join("xor.dat"), key)?;
        let files = self.arrivals.chunks(BLOCKS_PER_FILE);
        let last = files.len().saturating_sub(1);
        for (number, hashes) in files.enumerate() {
            let stored = || hashes.iter().map(|hash| &self.blocks[hash]);
            let mut records: Vec<_> = stored()
                .map(|stored| record(&serialize(&stored.block)))
                .collect();
            // A node only appends, so files that may still grow keep their order.
            if number < SHUFFLED_FILES {
                records.reverse();
            }
            let mut blocks = records.concat();
            blocks.truncate(blocks.len() - if number == last { 30 } else { 0 });
            for (kind, plain) in [
                ("blk", blocks),
                (
                    "rev",
                    stored()
                        .flat_map(|stored| self.undo_record(stored))
                        .collect(),
                ),
            ] {
                let masked = plain
                    .iter()
                    .zip(key.iter().cycle())
                    .map(|(byte, mask)| byte ^ mask);
                fs::write(
                    folder.join(format!("{kind}{number:05}.dat")),
                    masked.chain([0; PREALLOCATED]).collect::<Vec<u8>>(),
                )?;
            }
        }
        Ok(())
    }

    fn undo_record(&self, Stored { block, .. }: &Stored) -> Vec<u8> {
        let mut undo = serialize(&VarInt::from(block.txdata.len() - 1));
        for transaction in &block.txdata[1..] {
            undo.extend(serialize(&VarInt::from(transaction.input.len())));
            for (output, height) in self.spent_by(transaction) {
                undo.extend(
                    [u64::from(height) * 2, 0, compressed(output.value.to_sat())]
                        .into_iter()
                        .flat_map(varint),
                );
                let script = output.script_pubkey.as_bytes();
                undo.extend(match output.script_pubkey.is_p2pkh() {
                    true => [&[0], &script[3..23]].concat(),
                    false => [&varint(script.len() as u64 + 6), script].concat(),
                });
            }
        }
        let checksum = sha256d::Hash::hash(&[&block.header.prev_blockhash[..], &undo].concat());
        [record(&undo), checksum.to_byte_array().to_vec()].concat()
    }
}
