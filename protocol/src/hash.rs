//! Sidetree's hashes: base64url SHA-256 multihashes, which compare as text.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::json::Json;
use crate::violation::expect;
use crate::{Violation, encoding};

const SHA2_256: u8 = 0x12;
const USUAL_LENGTH: usize = 46;

pub fn sha256(bytes: impl AsRef<[u8]>) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

/// A commitment, reveal value or content hash as a file spells it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Hash {
    /// The 46 characters that hashing produces.
    Usual([u8; 32]),
    /// Another digest length, or spare bits that are set. It is valid, matches no hash, and is
    /// echoed as written.
    Odd(Box<str>),
}

impl Hash {
    pub fn of(bytes: impl AsRef<[u8]>) -> Hash {
        Hash::Usual(sha256(bytes))
    }

    pub fn parse(text: &str) -> Result<Hash, Violation> {
        if let Some(digest) = usual_digest(text) {
            return Ok(Hash::Usual(digest));
        }
        let valid = encoding::is_base64url(text) && is_multihash(&encoding::decode(text));
        expect(
            valid,
            "a base64url SHA-256 multihash, such as the 46 characters that begin with Ei",
        )?;
        Ok(Hash::Odd(text.into()))
    }

    pub fn read(json: Json<'_>) -> Result<Hash, Violation> {
        Hash::parse(&json.string()?)
    }

    pub fn digest(&self) -> Option<&[u8; 32]> {
        match self {
            Hash::Usual(digest) => Some(digest),
            Hash::Odd(_) => None,
        }
    }

    /// The DID that this names, if any DID can have it as its suffix.
    pub fn suffix(&self) -> Option<Suffix> {
        self.digest().copied().map(Suffix)
    }
}

fn usual_digest(text: &str) -> Option<[u8; 32]> {
    // The last character carries two bits; these four leave the spare ones clear.
    if text.len() != USUAL_LENGTH || !text.ends_with(['A', 'Q', 'g', 'w']) {
        return None;
    }
    let mut bytes = [0; 36];
    encoding::decode_into(text, &mut bytes)?;
    bytes.strip_prefix(&[SHA2_256, 32])?.first_chunk().copied()
}

fn is_multihash(mut bytes: &[u8]) -> bool {
    let mut varint = || {
        let (number, rest) =
            bytes.split_at(bytes.iter().take(8).position(|byte| byte & 0x80 == 0)? + 1);
        bytes = rest;
        Some(
            number
                .iter()
                .rev()
                .fold(0u64, |sum, byte| sum << 7 | u64::from(byte & 0x7f)),
        )
    };
    let (code, length) = (varint(), varint());
    code == Some(SHA2_256.into()) && !bytes.is_empty() && length == Some(bytes.len() as u64)
}

fn write_usual(digest: &[u8; 32], f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let mut bytes = [32; 34];
    bytes[0] = SHA2_256;
    bytes[2..].copy_from_slice(digest);
    let mut text = [0; USUAL_LENGTH];
    encoding::encode_into(&bytes, &mut text).ok_or(fmt::Error)?;
    f.write_str(str::from_utf8(&text).map_err(|_| fmt::Error)?)
}

impl fmt::Display for Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Hash::Usual(digest) => write_usual(digest, f),
            Hash::Odd(text) => f.write_str(text),
        }
    }
}

/// The part of a DID that names it: the hash of its canonical suffix data.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Suffix(pub [u8; 32]);

impl Suffix {
    /// Only the usual spelling is a suffix, since that is what a create produces.
    pub fn parse(text: &str) -> Option<Suffix> {
        usual_digest(text).map(Suffix)
    }
}

impl fmt::Display for Suffix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_usual(&self.0, f)
    }
}

impl fmt::Debug for Suffix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_usual(&self.0, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{b64, respelled, table};

    const OF_ABC: &str = "EiC6eBa_jwHP6kFBQN5driIjsANho5YXepy0EP9h8gAVrQ";

    fn multihash(head: &[u8], digest_bytes: usize) -> String {
        b64([head, &vec![7; digest_bytes]].concat())
    }

    #[test]
    fn a_hash_is_a_sha_256_multihash_of_any_length() {
        let judge = |text: &str| match Hash::parse(text) {
            Err(_) => "bad",
            Ok(hash) if hash.to_string() != text => "not echoed",
            Ok(hash) if hash == Hash::of("abc") => "matches",
            Ok(hash) if hash.digest().is_some() => "another hash",
            Ok(_) => "matches nothing",
        };
        table! { judge;
            "the usual spelling": OF_ABC => "matches";
            "another digest": &multihash(&[0x12, 32], 32) => "another hash";
            "a spare bit set": &respelled(OF_ABC) => "matches nothing";
            "1 byte": &multihash(&[0x12, 1], 1) => "matches nothing";
            "31 bytes": &multihash(&[0x12, 31], 31) => "matches nothing";
            "33 bytes": &multihash(&[0x12, 33], 33) => "matches nothing";
            "a length of two bytes": &multihash(&[0x12, 0x80, 1], 128) => "matches nothing";
            "shorter than declared": &multihash(&[0x12, 32], 31) => "bad";
            "longer than declared": &multihash(&[0x12, 32], 33) => "bad";
            "46 characters that declare 31 bytes": &multihash(&[0x12, 31], 32) => "bad";
            "SHA3-256": &multihash(&[0x16, 32], 32) => "bad";
            "padded": &format!("{OF_ABC}==") => "bad";
            "the other alphabet": &OF_ABC.replace('_', "/") => "bad";
            "empty": "" => "bad";
        }
    }

    #[test]
    fn only_the_usual_spelling_is_a_suffix() {
        table! { |text: &str| Suffix::parse(text).map(|suffix| suffix.to_string());
            "the usual spelling": OF_ABC => Some(OF_ABC.to_owned());
            "a spare bit set": &respelled(OF_ABC) => None;
            "31 bytes": &multihash(&[0x12, 31], 31) => None;
        }
    }
}
