//! Multihashes of any function that IPFS uses. Each is a function's code, the digest's length, and
//! the digest.

use multihash_codetable::{Code, MultihashDigest};

use crate::{LedgerHash, sha256};

/// Kubo takes a digest of up to 128 bytes.
pub type Multihash = ::multihash::Multihash<128>;

/// The code of the "hash" that is the bytes themselves.
pub const IDENTITY: u64 = 0x00;
/// Like Kubo, we take a digest that is cut to no fewer bytes than this.
const MIN_DIGEST_BYTES: u8 = 20;

/// The code of double SHA-256, and the length of its digest.
const TXID_HEAD: [u8; 2] = [0x56, 32];

/// A Bitcoin transaction's id as a multihash, under which it is stored beside IPFS blocks.
pub fn of_txid(txid: LedgerHash) -> Vec<u8> {
    [&TXID_HEAD[..], &txid.to_wire()].concat()
}

/// The reverse of [`of_txid`].
pub fn txid_in(multihash: &[u8]) -> Option<LedgerHash> {
    let digest = multihash.strip_prefix(&TXID_HEAD)?;
    digest.try_into().ok().map(LedgerHash::from_wire)
}

/// The SHA-256 multihash of `bytes`.
pub fn sha2_256(bytes: &[u8]) -> Vec<u8> {
    Code::Sha2_256.digest(bytes).to_bytes()
}

/// Whether its function is known, and its digest long enough to trust.
pub fn can_verify(multihash: &Multihash) -> bool {
    Code::try_from(multihash.code()).is_ok() && multihash.size() >= MIN_DIGEST_BYTES
}

/// Whether `bytes` hash to this multihash.
pub fn hashes_to(multihash: &[u8], bytes: &[u8]) -> bool {
    if let Some(digest) = multihash.strip_prefix(&TXID_HEAD) {
        return digest == sha256(sha256(bytes));
    }
    let Ok(multihash) = Multihash::from_bytes(multihash) else {
        return false;
    };
    match Code::try_from(multihash.code()) {
        Ok(code) => {
            can_verify(&multihash) && code.digest(bytes).digest().starts_with(multihash.digest())
        }
        Err(_) => multihash.code() == IDENTITY && multihash.digest() == bytes,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    // Digests of "abc".
    const SHA2: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
    const DOUBLE_SHA2: &str = "4f8b42c22dd3729b519ba6f68d2da7cc5b2d606d05daed5ad5128cc03e6c6358";
    const SHA2_512_START: &str = "ddaf35a193617abacc417349ae20413112e6fa4e";
    const SHA3: &str = "3a985da74fe225b2045c172d6bd390bd855f086e3e9d525b46bfe24511431532";
    const BLAKE2B: &str = "bddd813c634239723171ef3fee98579b94964e3bb1cb3e427262c8c068d52319";

    #[test]
    fn bytes_match_a_known_functions_digest_of_at_least_20_bytes() {
        let matches =
            |head, digest| hashes_to(&hex::decode(format!("{head}{digest}")).unwrap(), b"abc");
        table! { matches;
            "SHA-256": "1220", SHA2 => true;
            "SHA3-256": "1620", SHA3 => true;
            "BLAKE2b-256": "a0e40220", BLAKE2B => true;
            "SHA-512 cut to 20 bytes": "1314", SHA2_512_START => true;
            "SHA-512 cut to 19 bytes": "1313", &SHA2_512_START[..38] => false;
            "no digest": "1200", "" => false;
            "another function's digest": "1220", SHA3 => false;
            "shorter than declared": "1220", &SHA2[..62] => false;
            "an unknown function": "7f20", SHA2 => false;
            "a transaction's id": "5620", DOUBLE_SHA2 => true;
            "one round too few for that": "5620", SHA2 => false;
            "identity": "0003", "616263" => true;
            "identity of a prefix": "0002", "6162" => false;
            "the bytes under an unknown function": "7f03", "616263" => false;
        }
        table! { |bytes| hex::encode(sha2_256(bytes));
            "writing SHA-256": b"abc" => format!("1220{SHA2}");
        }
    }

    #[test]
    fn a_digest_can_be_verified_by_its_function_and_length() {
        table! { |code, bytes| can_verify(&Multihash::wrap(code, &vec![0; bytes]).unwrap());
            "20 bytes": 0x12, 20 => true;
            "19 bytes": 0x12, 19 => false;
            "an unknown function": 0x7f, 32 => false;
        }
    }
}
