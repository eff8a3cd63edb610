//! Decodes an undo record: the outputs that a block spends, in Bitcoin Core's compressed form.

use bitcoin::consensus::Decodable;
use bitcoin::secp256k1::PublicKey;
use bitcoin::{Amount, ScriptBuf, TxOut};

use crate::script::{OP_CHECKSIG, OP_DUP, OP_EQUAL, OP_EQUALVERIFY, OP_HASH160};

/// A spent output, and the height of the block that made it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Coin {
    pub height: u32,
    pub output: TxOut,
}

/// The coins that each transaction in `wanted` spends. `wanted` holds ascending indexes in the
/// block, none of them 0.
pub(crate) fn coins(mut record: &[u8], wanted: &[u32]) -> Option<Vec<Vec<Coin>>> {
    let bytes = &mut record;
    let mut found = Vec::new();
    let transactions = read_compact_size(bytes)?;
    let last_wanted = u64::from(*wanted.last()?);
    for index in 1..=transactions.min(last_wanted) {
        let spent = (0..read_compact_size(bytes)?)
            .map(|_| read_coin(bytes))
            .collect::<Option<Vec<Coin>>>()?;
        if wanted.binary_search(&(index as u32)).is_ok() {
            found.push(spent);
        }
    }
    (found.len() == wanted.len()).then_some(found)
}

fn read_compact_size(bytes: &mut &[u8]) -> Option<u64> {
    bitcoin::VarInt::consensus_decode(bytes)
        .ok()
        .map(|size| size.0)
}

/// Base 128, most significant first, with one added at each continuation so that every number has
/// one spelling.
fn read_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut number = 0u64;
    loop {
        let byte = *bytes.split_off_first()?;
        number = number.checked_mul(128)? | u64::from(byte & 0x7f);
        if byte < 0x80 {
            return Some(number);
        }
        number = number.checked_add(1)?;
    }
}

fn read_coin(bytes: &mut &[u8]) -> Option<Coin> {
    // The lowest bit says whether it is a coinbase's.
    let height = u32::try_from(read_varint(bytes)? >> 1).ok()?;
    if height > 0 {
        // Once the transaction's version.
        read_varint(bytes)?;
    }
    let value = Amount::from_sat(decompress_amount(read_varint(bytes)?)?);
    let script_pubkey = ScriptBuf::from_bytes(read_script(bytes)?);
    let output = TxOut {
        value,
        script_pubkey,
    };
    Some(Coin { height, output })
}

/// The codes 0 to 5 stand for standard scripts, of which only the hash or key is stored. Any other
/// is a script's length plus 6.
fn read_script(bytes: &mut &[u8]) -> Option<Vec<u8>> {
    let script = match read_varint(bytes)? {
        // P2PKH.
        0 => {
            let hash = bytes.split_off(..20)?;
            [
                &[OP_DUP, OP_HASH160, 20],
                hash,
                &[OP_EQUALVERIFY, OP_CHECKSIG],
            ]
            .concat()
        }
        // P2SH.
        1 => [&[OP_HASH160, 20], bytes.split_off(..20)?, &[OP_EQUAL]].concat(),
        // P2PK with a compressed key, whose first byte is the code.
        code @ (2 | 3) => [&[33, code as u8], bytes.split_off(..32)?, &[OP_CHECKSIG]].concat(),
        // P2PK with an uncompressed key, which is stored compressed.
        code @ (4 | 5) => {
            let compressed = [&[code as u8 - 2], bytes.split_off(..32)?].concat();
            let key = PublicKey::from_slice(&compressed).ok()?;
            [&[65][..], &key.serialize_uncompressed(), &[OP_CHECKSIG]].concat()
        }
        code => {
            let length = usize::try_from(code - 6).ok()?;
            bytes.split_off(..length)?.to_vec()
        }
    };
    Some(script)
}

/// An amount is stored as its count of trailing zeros, its last other digit, and the digits before
/// that.
fn decompress_amount(compressed: u64) -> Option<u64> {
    let Some(code) = compressed.checked_sub(1) else {
        return Some(0);
    };
    let zeros = (code % 10) as u32;
    let rest = code / 10;
    let digits = if zeros < 9 {
        rest / 9 * 10 + rest % 9 + 1
    } else {
        rest + 1
    };
    digits.checked_mul(10u64.pow(zeros))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn amounts_expand() {
        let pairs = [
            (0, 0),
            (1, 1),
            (7, 1_000_000),
            (9, 100_000_000),
            (0x32, 5_000_000_000),
            (0x1406f40, 2_100_000_000_000_000),
        ];
        for (compressed, satoshis) in pairs {
            assert_eq!(decompress_amount(compressed), Some(satoshis));
        }
        assert_eq!(decompress_amount(u64::MAX), None);
    }
}
