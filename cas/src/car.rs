//! Reads the blocks of a CAR file, version 1 or 2.

use std::io::{self, BufRead, Read};

use bytes::Bytes;

use crate::{Block, Cid};

/// Larger than any block that a batch file may have.
const MAX_SECTION_SIZE: u64 = 16 << 20;
/// The CBOR header `{"version": 2}`.
const V2_PRAGMA: &[u8] = b"\xa1\x67version\x02";
/// The pragma with its length, and the 40 bytes of version 2's own header.
const V2_PREAMBLE_SIZE: u64 = 51;
/// A version 1 header is a CBOR map of two entries, of which one is `"version": 1`.
const CBOR_MAP_OF_TWO: &[u8] = b"\xa2";
const V1_VERSION_ENTRY: &[u8] = b"\x67version\x01";

/// Yields each block with its CID, after checking the one against the other.
pub struct CarReader<R> {
    source: io::Take<R>,
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

fn is_v1_header(header: &[u8]) -> bool {
    header.starts_with(CBOR_MAP_OF_TWO)
        && header
            .windows(V1_VERSION_ENTRY.len())
            .any(|entry| entry == V1_VERSION_ENTRY)
}

/// Each section after the header is a CID and then the block's bytes.
fn parse_block(mut section: &[u8]) -> io::Result<(Cid, Block)> {
    let cid = Cid::read_bytes(&mut section).map_err(|_| malformed("a block in it has no CID"))?;
    let block = Block::verified(cid.hash().to_bytes(), Bytes::copy_from_slice(section))
        .ok_or_else(|| malformed(&format!("its block {cid} does not match its CID")))?;
    Ok((cid, block))
}

impl<R: BufRead> CarReader<R> {
    /// Reads the header, and fails if it is not a CAR file's.
    pub fn new(source: R) -> io::Result<CarReader<R>> {
        let mut car = CarReader {
            source: source.take(u64::MAX),
        };
        let mut header = car.read_section().ok().flatten().unwrap_or_default();
        if header == V2_PRAGMA {
            car.enter_v2_payload()?;
            header = car.read_section()?.unwrap_or_default();
        }
        if !is_v1_header(&header) {
            return Err(malformed("it is no CAR file"));
        }
        Ok(car)
    }

    /// Skips to the version 1 file that a version 2 file wraps, and limits reading to that.
    fn enter_v2_payload(&mut self) -> io::Result<()> {
        // Sixteen bytes of flags, the payload's offset and size, and the offset of an index.
        let mut fields = [[0; 8]; 5];
        self.source.read_exact(fields.as_flattened_mut())?;
        let [_, _, offset, size, _] = fields.map(u64::from_le_bytes);
        let padding = offset.saturating_sub(V2_PREAMBLE_SIZE);
        io::copy(&mut self.source.by_ref().take(padding), &mut io::sink())?;
        self.source.set_limit(size);
        Ok(())
    }

    /// A varint length, and then that many bytes. Nothing at the end of the file.
    fn read_section(&mut self) -> io::Result<Option<Vec<u8>>> {
        if self.source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let cut_short = |_| malformed("it is cut short");
        let mut length = 0;
        for shift in (0..35).step_by(7) {
            let mut byte = [0];
            self.source.read_exact(&mut byte).map_err(cut_short)?;
            length |= u64::from(byte[0] & 0x7f) << shift;
            if byte[0] < 0x80 {
                break;
            }
        }
        if length > MAX_SECTION_SIZE {
            return Err(malformed("it has a block of more than 16 MiB"));
        }
        let mut section = vec![0; length as usize];
        self.source.read_exact(&mut section).map_err(cut_short)?;
        Ok(Some(section))
    }
}

impl<R: BufRead> Iterator for CarReader<R> {
    type Item = io::Result<(Cid, Block)>;

    fn next(&mut self) -> Option<Self::Item> {
        match self.read_section() {
            Ok(Some(section)) => Some(parse_block(&section)),
            Ok(None) => None,
            Err(error) => Some(Err(error)),
        }
    }
}
