//! Base64url, written strictly and read as leniently as Node.js reads it.

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};

const ENGINE: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new()
        .with_encode_padding(false)
        .with_decode_allow_trailing_bits(true)
        .with_decode_padding_mode(DecodePaddingMode::RequireNone),
);

pub fn encode(bytes: impl AsRef<[u8]>) -> String {
    ENGINE.encode(bytes)
}

pub(crate) fn encode_into(bytes: &[u8], out: &mut [u8]) -> Option<usize> {
    ENGINE.encode_slice(bytes, out).ok()
}

pub(crate) fn decode_into(text: &str, out: &mut [u8]) -> Option<usize> {
    ENGINE.decode_slice(text, out).ok()
}

fn in_alphabet(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() | (byte == b'-') | (byte == b'_')
}

/// At least one character, all of the base64url alphabet.
pub fn is_base64url(text: &str) -> bool {
    text.bytes()
        .fold(!text.is_empty(), |all, byte| all & in_alphabet(byte))
}

/// Never fails: either alphabet passes, other characters are skipped, `=` ends the text, and spare
/// bits are dropped.
pub fn decode(text: &str) -> Vec<u8> {
    ENGINE.decode(text).unwrap_or_else(|_| {
        let mut clean: Vec<u8> = text
            .encode_utf16()
            .map(|unit| match unit as u8 {
                b'+' => b'-',
                b'/' => b'_',
                byte => byte,
            })
            .take_while(|&byte| byte != b'=')
            .filter(|&byte| in_alphabet(byte))
            .collect();
        if clean.len() % 4 == 1 {
            clean.pop();
        }
        ENGINE.decode(clean).unwrap_or_default()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    #[test]
    fn base64url_has_its_own_alphabet_and_no_padding() {
        table! { encode;
            "the last two digits": [0xfb, 0xff] => "-_8";
            "one byte": b"a" => "YQ";
        }
        table! { is_base64url;
            "the ends of each range": "AZaz09-_" => true;
            "empty": "" => false;
            "padding": "YQ==" => false;
            "plus": "a+" => false;
            "slash": "/a" => false;
            "a letter beyond ASCII": "é" => false;
        }
    }

    #[test]
    fn decoding_is_as_lenient_as_nodes() {
        table! { decode;
            "plain": "YWJj" => b"abc";
            "spare bits": "YR" => b"a";
            "padding ends the text": "YQ==YQ" => b"a";
            "the other alphabet": "+/8" => [0xfb, 0xff];
            "other characters": "Y W\nJ!j" => b"abc";
            "a digit left over": "YWJjZ" => b"abc";
        }
    }
}
