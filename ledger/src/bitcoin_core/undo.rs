//! Decodes an undo record: the outputs that a block spends, in Bitcoin Core's compressed form.

use bitcoin::consensus::Decodable;
use bitcoin::secp256k1::PublicKey;

/// A spent output, and the height of the block that made it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Coin {
    pub height: u32,
    pub value: u64,
    pub script: Vec<u8>,
}

/// The coins that each transaction in `wanted` spends. `wanted` holds ascending indexes in the
/// block, none of them 0.
pub(crate) fn coins(mut record: &[u8], wanted: &[u32]) -> Option<Vec<Vec<Coin>>> {
    let bytes = &mut record;
    let mut found = Vec::new();
    for index in 1..=compact_size(bytes)?.min((*wanted.last()?).into()) {
        let spent = (0..compact_size(bytes)?)
            .map(|_| coin(bytes))
            .collect::<Option<Vec<Coin>>>()?;
        if wanted.binary_search(&(index as u32)).is_ok() {
            found.push(spent);
        }
    }
    (found.len() == wanted.len()).then_some(found)
}

fn compact_size(bytes: &mut &[u8]) -> Option<u64> {
    bitcoin::VarInt::consensus_decode(bytes)
        .ok()
        .map(|size| size.0)
}

/// Base 128, most significant first, with one added at each continuation so that every number has
/// one spelling.
fn varint(bytes: &mut &[u8]) -> Option<u64> {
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

fn coin(bytes: &mut &[u8]) -> Option<Coin> {
    let height = u32::try_from(varint(bytes)? >> 1).ok()?;
    if height > 0 {
        // Once the transaction's version.
        varint(bytes)?;
    }
    let value = amount(varint(bytes)?)?;
    let script = match varint(bytes)? {
        0 => [&[0x76, 0xa9, 20], bytes.split_off(..20)?, &[0x88, 0xac]].concat(),
        1 => [&[0xa9, 20], bytes.split_off(..20)?, &[0x87]].concat(),
        parity @ (2 | 3) => [&[33, parity as u8], bytes.split_off(..32)?, &[0xac]].concat(),
        parity @ (4 | 5) => {
            let key =
                PublicKey::from_slice(&[&[parity as u8 - 2], bytes.split_off(..32)?].concat())
                    .ok()?;
            [&[65][..], &key.serialize_uncompressed(), &[0xac]].concat()
        }
        size => bytes.split_off(..usize::try_from(size - 6).ok()?)?.to_vec(),
    };
    Some(Coin {
        height,
        value,
        script,
    })
}

/// An amount is stored as its count of trailing zeros, its last other digit, and the digits before
/// that.
fn amount(compressed: u64) -> Option<u64> {
    let Some(code) = compressed.checked_sub(1) else {
        return Some(0);
    };
    let (zeros, rest) = ((code % 10) as u32, code / 10);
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
            assert_eq!(amount(compressed), Some(satoshis));
        }
        assert_eq!(amount(u64::MAX), None);
    }
}
