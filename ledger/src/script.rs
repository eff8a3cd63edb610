//! Scripts as ION sees them. It splits a script's text form at spaces, so its rules are about those
//! parts.

use bitcoin::hashes::{Hash, hash160};
use sidelight_protocol::Writer;

const OP_0: u8 = 0x00;
/// Each opcode from 1 to this one pushes that many bytes, and is written below as its number.
const OP_PUSHBYTES_75: u8 = 0x4b;
const OP_PUSHDATA1: u8 = 0x4c;
const OP_PUSHDATA2: u8 = 0x4d;
const OP_PUSHDATA4: u8 = 0x4e;
const OP_1: u8 = 0x51;
const OP_RETURN: u8 = 0x6a;
pub(crate) const OP_DUP: u8 = 0x76;
pub(crate) const OP_EQUAL: u8 = 0x87;
pub(crate) const OP_EQUALVERIFY: u8 = 0x88;
pub(crate) const OP_HASH160: u8 = 0xa9;
pub(crate) const OP_CHECKSIG: u8 = 0xac;

/// One word of a script's text form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part<'a> {
    Opcode(u8),
    Data(&'a [u8]),
}

/// A push that runs past the end is cut short. The two long pushes show their opcode as a part of
/// its own.
fn parts(mut script: &[u8]) -> impl Iterator<Item = Part<'_>> {
    let instructions = std::iter::from_fn(move || next_instruction(&mut script));
    instructions.flatten().flatten()
}

/// Takes one instruction off the script. Returns the part for its opcode and the part for its
/// data, where the text form shows them.
fn next_instruction<'a>(script: &mut &'a [u8]) -> Option<[Option<Part<'a>>; 2]> {
    let opcode = *script.split_off_first()?;
    let length_size = match opcode {
        1..=OP_PUSHBYTES_75 => 0,
        OP_PUSHDATA1 => 1,
        OP_PUSHDATA2 => 2,
        OP_PUSHDATA4 => 4,
        _ => return Some([Some(Part::Opcode(opcode)), None]),
    };
    let Some(length_bytes) = script.split_off(..length_size) else {
        *script = &[];
        return Some([Some(Part::Opcode(opcode)), None]);
    };
    let length = if length_size == 0 {
        usize::from(opcode)
    } else {
        let mut padded = [0; 4];
        padded[..length_size].copy_from_slice(length_bytes);
        u32::from_le_bytes(padded) as usize
    };
    let data = script.split_off(..length.min(script.len()))?;
    Some([
        (length_size > 1).then_some(Part::Opcode(opcode)),
        (length > 0).then_some(Part::Data(data)),
    ])
}

/// What follows `prefix` in a script that ends in `OP_RETURN` and one push.
pub(crate) fn marked_data<'a>(script: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    if is_payment(script) {
        return None;
    }
    let mut last_two = [None, None];
    for part in parts(script) {
        last_two = [last_two[1], Some(part)];
    }
    match last_two {
        [Some(Part::Opcode(OP_RETURN)), Some(Part::Data(data))] => {
            data.strip_prefix(prefix).filter(|rest| !rest.is_empty())
        }
        _ => None,
    }
}

/// The standard outputs that fill blocks, none of which can end in `OP_RETURN` and a push.
fn is_payment(script: &[u8]) -> bool {
    match script {
        // P2WPKH.
        [OP_0, 20, ..] => script.len() == 22,
        // P2WSH and P2TR.
        [OP_0 | OP_1, 32, ..] => script.len() == 34,
        // P2SH.
        [OP_HASH160, 20, ..] => script.len() == 23,
        // P2PKH.
        [OP_DUP, OP_HASH160, 20, ..] => script.len() == 25,
        _ => false,
    }
}

/// Whether a scriptSig is empty, as for native segwit, or pushes a P2WPKH or P2WSH program, as for
/// segwit nested in P2SH.
pub(crate) fn is_segwit_spend(script_sig: &[u8]) -> bool {
    matches!(script_sig, [] | [22, OP_0, 20, ..] | [34, OP_0, 32, ..])
}

/// Whether a scriptSig could be a signature and a public key.
pub(crate) fn has_two_parts(script_sig: &[u8]) -> bool {
    parts(script_sig).take(3).count() == 2
}

/// The hash of the key in a scriptSig that is a signature and a key.
pub(crate) fn shown_key_hash(script_sig: &[u8]) -> Option<Writer> {
    match parts(script_sig).nth(1)? {
        Part::Data(key) => Some(Writer(script_hash(key))),
        Part::Opcode(_) => None,
    }
}

/// The key hash of a P2PKH script.
pub(crate) fn key_hash(script: &[u8]) -> Option<Writer> {
    use Part::{Data, Opcode};
    match parts(script).take(6).collect::<Vec<_>>()[..] {
        [
            Opcode(OP_DUP),
            Opcode(OP_HASH160),
            Data(hash),
            Opcode(OP_EQUALVERIFY),
            Opcode(OP_CHECKSIG),
        ] => hash.try_into().ok().map(Writer),
        _ => None,
    }
}

/// The script hash of a P2SH script.
pub(crate) fn paid_script_hash(script: &[u8]) -> Option<[u8; 20]> {
    match script {
        [OP_HASH160, 20, hash @ .., OP_EQUAL]
        | [OP_HASH160, OP_PUSHDATA1, 20, hash @ .., OP_EQUAL] => hash.try_into().ok(),
        _ => None,
    }
}

/// The hash by which a P2SH output names a redeem script.
pub fn script_hash(redeem_script: &[u8]) -> [u8; 20] {
    hash160::Hash::hash(redeem_script).to_byte_array()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_final_short_push_after_op_return_is_marked() {
        let marked = |script: &[u8]| marked_data(script, b"ion:").map(<[u8]>::to_vec);
        for script in [
            &b"\x6a\x05ion:x"[..],
            b"\x6a\x4c\x05ion:x",
            b"\x61\x6a\x05ion:x",
            b"\x6a\x20ion:x",
        ] {
            assert_eq!(marked(script), Some(b"x".to_vec()), "{script:?}");
        }
        for script in [
            &b"\x6a\x04ion:"[..],
            b"\x6a\x4d\x05\x00ion:x",
            b"\x6a\x05ion:x\x61",
            b"\x01\x6a\x05ion:x",
        ] {
            assert_eq!(marked(script), None, "{script:?}");
        }
    }
}
