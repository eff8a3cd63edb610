//! Scripts as ION sees them. It splits a script's text form at spaces, so its rules are about those
//! parts.

use bitcoin::hashes::{Hash, hash160};
use sidelight_protocol::Writer;

const OP_RETURN: u8 = 0x6a;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part<'a> {
    Opcode(u8),
    Data(&'a [u8]),
}

/// A push that runs past the end is cut short. The two long pushes show their opcode as a part of
/// its own.
fn parts(mut script: &[u8]) -> impl Iterator<Item = Part<'_>> {
    std::iter::from_fn(move || {
        let (&opcode, rest) = script.split_first()?;
        let width = match opcode {
            0x01..=0x4b => 0,
            0x4c => 1,
            0x4d => 2,
            0x4e => 4,
            _ => {
                script = rest;
                return Some([Some(Part::Opcode(opcode)), None]);
            }
        };
        let Some((digits, rest)) = rest.split_at_checked(width) else {
            script = &[];
            return Some([Some(Part::Opcode(opcode)), None]);
        };
        let length = match width {
            0 => usize::from(opcode),
            _ => digits
                .iter()
                .rev()
                .fold(0, |sum, &byte| sum << 8 | usize::from(byte)),
        };
        let data;
        (data, script) = rest.split_at(length.min(rest.len()));
        Some([
            (width > 1).then_some(Part::Opcode(opcode)),
            (length > 0).then_some(Part::Data(data)),
        ])
    })
    .flatten()
    .flatten()
}

/// What follows `prefix` in a script that ends in `OP_RETURN` and one push.
pub(crate) fn marked_data<'a>(script: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    if is_payment(script) {
        return None;
    }
    match parts(script).fold([None, None], |[_, last], part| [last, Some(part)]) {
        [Some(Part::Opcode(OP_RETURN)), Some(Part::Data(data))] => {
            data.strip_prefix(prefix).filter(|rest| !rest.is_empty())
        }
        _ => None,
    }
}

/// The standard outputs that fill blocks, none of which can end in `OP_RETURN` and a push.
fn is_payment(script: &[u8]) -> bool {
    matches!(
        (script.len(), script),
        (22, [0x00, 20, ..])
            | (34, [0x00 | 0x51, 32, ..])
            | (23, [0xa9, 20, ..])
            | (25, [0x76, 0xa9, 20, ..])
    )
}

pub(crate) fn has_two_parts(script_sig: &[u8]) -> bool {
    parts(script_sig).take(3).count() == 2
}

/// The key hash of a P2PKH script.
pub(crate) fn key_hash(script: &[u8]) -> Option<Writer> {
    use Part::{Data, Opcode};
    match parts(script).take(6).collect::<Vec<_>>()[..] {
        [
            Opcode(0x76),
            Opcode(0xa9),
            Data(hash),
            Opcode(0x88),
            Opcode(0xac),
        ] => hash.try_into().ok().map(Writer),
        _ => None,
    }
}

/// The script hash of a P2SH script.
pub(crate) fn paid_script_hash(script: &[u8]) -> Option<[u8; 20]> {
    match script {
        [0xa9, 20, hash @ .., 0x87] | [0xa9, 0x4c, 20, hash @ .., 0x87] => hash.try_into().ok(),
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
