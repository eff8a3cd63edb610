//! Reads the blocks of a CAR file, version 1 or 2.

use std::io::{self, BufRead, Read};

use bytes::Bytes;

use crate::{Block, Cid};

/// Larger than any block that a batch file may have.
const MAX_SECTION: u64 = 16 << 20;
/// The CBOR header `{"version": 2}`.
const VERSION_2: &[u8] = b"\xa1\x67version\x02";

pub struct CarReader<R> {
    source: io::Take<R>,
}

fn malformed(what: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}

impl<R: BufRead> CarReader<R> {
    pub fn new(source: R) -> io::Result<CarReader<R>> {
        let mut car = CarReader {
            source: source.take(u64::MAX),
        };
        let mut header = car.section().ok().flatten().unwrap_or_default();
        if header == VERSION_2 {
            let mut fields = [[0; 8]; 5];
            car.source.read_exact(fields.as_flattened_mut())?;
            let [_, _, offset, size, _] = fields.map(u64::from_le_bytes);
            io::copy(
                &mut car.source.by_ref().take(offset.saturating_sub(51)),
                &mut io::sink(),
            )?;
            car.source.set_limit(size);
            header = car.section()?.unwrap_or_default();
        }
        match header.starts_with(b"\xa2")
            && header.windows(9).any(|text| text == b"\x67version\x01")
        {
            true => Ok(car),
            false => Err(malformed("it is no CAR file")),
        }
    }

    fn section(&mut self) -> io::Result<Option<Vec<u8>>> {
        if self.source.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let cut = |_| malformed("it is cut short");
        let mut length = 0;
        for shift in (0..35).step_by(7) {
            let mut byte = [0];
            self.source.read_exact(&mut byte).map_err(cut)?;
            length |= u64::from(byte[0] & 0x7f) << shift;
            if byte[0] < 0x80 {
                break;
            }
        }
        if length > MAX_SECTION {
            return Err(malformed("it has a block of more than 16 MiB"));
        }
        let mut section = vec![0; length as usize];
        self.source.read_exact(&mut section).map_err(cut)?;
        Ok(Some(section))
    }
}

impl<R: BufRead> Iterator for CarReader<R> {
    type Item = io::Result<(Cid, Block)>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.section().transpose()?.and_then(|section| {
            let mut rest = section.as_slice();
            let cid =
                Cid::read_bytes(&mut rest).map_err(|_| malformed("a block in it has no CID"))?;
            let block = Block::verified(cid.hash().to_bytes(), Bytes::copy_from_slice(rest));
            Ok((
                cid,
                block
                    .ok_or_else(|| malformed(&format!("its block {cid} does not match its CID")))?,
            ))
        }))
    }
}
