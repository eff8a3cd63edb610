//! Multihashes of any function that IPFS uses. Each is a function's code, the digest's length, and
//! the digest.

use multihash_codetable::{Code, MultihashDigest};

/// Kubo takes a digest of up to 128 bytes.
pub type Multihash = ::multihash::Multihash<128>;

/// The code of the "hash" that is the bytes themselves.
pub const IDENTITY: u64 = 0x00;
/// Like Kubo, we take a digest that is cut to no fewer bytes than this.
const MIN_DIGEST_BYTES: u8 = 20;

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
