//! One of a node's `blk*.dat` or `rev*.dat` files, as a run of records.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// A record starts with the network's magic and its length.
pub(super) const FRAME_SIZE: u64 = 8;
/// Well above any block or its undo data; a greater length is damage.
const MAX_RECORD_SIZE: u32 = 64 << 20;

/// A block or its undo data within a file, without the frame.
pub(super) struct Record<const N: usize> {
    pub offset: u64,
    pub length: u32,
    pub first_bytes: [u8; N],
}

/// One `blk*.dat` or `rev*.dat` file.
pub(super) struct DataFile {
    pub file: File,
    /// Bitcoin Core 28 and later XOR their files with this, repeated from the start of the file.
    pub xor_key: [u8; 8],
}

impl DataFile {
    pub fn read(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(bytes, offset)?;
        if self.xor_key != [0; 8] {
            let mut key = self.xor_key;
            key.rotate_left((offset % 8) as usize);
            let (words, rest) = bytes.as_chunks_mut::<8>();
            for word in words {
                *word = (u64::from_ne_bytes(*word) ^ u64::from_ne_bytes(key)).to_ne_bytes();
            }
            for (byte, mask) in rest.iter_mut().zip(key) {
                *byte ^= mask;
            }
        }
        Ok(())
    }

    /// Each record from `position` on, where `trailer_size` bytes follow each. It ends at
    /// preallocated space, which lacks the magic of the file's first record or has no length.
    pub fn records<const N: usize>(
        &self,
        mut position: u64,
        trailer_size: u64,
    ) -> impl Iterator<Item = Record<N>> {
        let mut magic = [0; 4];
        // Zeros on the disk read as the XOR key.
        let has_records = self.read(0, &mut magic).is_ok() && magic != self.xor_key[..4];
        let mut head = vec![0; FRAME_SIZE as usize + N];
        std::iter::from_fn(move || {
            if !has_records {
                return None;
            }
            self.read(position, &mut head).ok()?;
            let (length, rest) = head.strip_prefix(&magic)?.split_first_chunk()?;
            let length = u32::from_le_bytes(*length);
            if !(1..=MAX_RECORD_SIZE).contains(&length) {
                return None;
            }
            let offset = position + FRAME_SIZE;
            position = offset + u64::from(length) + trailer_size;
            Some(Record {
                offset,
                length,
                first_bytes: *rest.first_chunk()?,
            })
        })
    }
}
