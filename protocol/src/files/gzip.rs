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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    #[test]
    fn streams_are_read_as_node_reads_them() {
        let member = deflate("abc");
        let and = |more: &[u8]| [&member, more].concat();
        let flipped = |from_end: usize| {
            let mut bytes = member.clone();
            bytes[member.len() - from_end] ^= 1;
            bytes
        };
        let text = |text: &str| Ok(text.as_bytes().to_vec());
        table! { |stored: &[u8]| inflate(stored, 6);
            "one member": &member => text("abc");
            "two members": &and(&deflate("def")) => text("abcdef");
            "a zero and then anything": &and(b"\0junk") => text("abc");
            "a zero and then a member": &and(&[vec![0], deflate("def")].concat()) => text("abc");
            "other bytes after it": &and(b"\x01\0") => Err(Rule::NotGzip);
            "a wrong checksum": &flipped(8) => Err(Rule::NotGzip);
            "a wrong length": &flipped(4) => Err(Rule::NotGzip);
            "a byte short": &member[..member.len() - 1] => Err(Rule::NotGzip);
            "a short second member": &and(&member[..12]) => Err(Rule::NotGzip);
            "no bytes": &[] => Err(Rule::NotGzip);
            "not compressed": b"{}" => Err(Rule::NotGzip);
            "at the limit": &deflate("abcdef") => text("abcdef");
            "over the limit": &deflate("abcdefg") => Err(Rule::InflatesTooFar(6));
            "over it together": &and(&deflate("defg")) => Err(Rule::InflatesTooFar(6));
        }
    }
}
