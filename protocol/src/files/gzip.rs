//! gzip as Node.js reads it.

use std::io::{Read, Write};

use flate2::Compression;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;

use crate::Rule;

/// Several members are fine, and so are bytes after the last if the first of them is zero.
pub(super) fn inflate(mut stored: &[u8], limit: usize) -> Result<Vec<u8>, Rule> {
    let claimed = stored
        .last_chunk()
        .map_or(0, |size| u32::from_le_bytes(*size) as usize);
    let mut inflated =
        Vec::with_capacity(claimed.min(limit).min(stored.len().saturating_mul(20)) + 1);
    loop {
        let room = limit + 1 - inflated.len();
        GzDecoder::new(&mut stored)
            .take(room as u64)
            .read_to_end(&mut inflated)
            .map_err(|_| Rule::NotGzip)?;
        if inflated.len() > limit {
            return Err(Rule::InflatesTooFar(limit));
        }
        if stored.first().is_none_or(|&byte| byte == 0) {
            return Ok(inflated);
        }
    }
}

pub(super) fn deflate(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder
        .write_all(text.as_bytes())
        .and_then(|()| encoder.finish())
        .expect("writing to memory cannot fail")
}
