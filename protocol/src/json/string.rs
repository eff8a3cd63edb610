//! JSON strings as JavaScript has them: sequences of UTF-16 units, paired or not.

use std::borrow::Cow;
use std::fmt::Write;

fn inside(quoted: &str) -> &str {
    quoted
        .strip_prefix('"')
        .and_then(|rest| rest.strip_suffix('"'))
        .unwrap_or(quoted)
}

/// The UTF-16 units of a well-formed quoted string.
pub(super) fn units(quoted: &str) -> impl Iterator<Item = u16> {
    let mut source = inside(quoted).encode_utf16();
    std::iter::from_fn(move || {
        let unit = source.next()?;
        if unit != u16::from(b'\\') {
            return Some(unit);
        }
        Some(match source.next()? as u8 {
            b'b' => 8,
            b't' => 9,
            b'n' => 10,
            b'f' => 12,
            b'r' => 13,
            b'u' => source.by_ref().take(4).fold(0, |sum, digit| {
                sum << 4 | char::from(digit as u8).to_digit(16).unwrap_or(0) as u16
            }),
            itself => itself.into(),
        })
    })
}

#[inline]
pub(super) fn has_escapes(quoted: &str) -> bool {
    // Without an early exit this compiles to vector instructions, which suits short strings.
    quoted
        .bytes()
        .fold(false, |found, byte| found | (byte == b'\\'))
}

pub(super) fn unquote(quoted: &str) -> Cow<'_, str> {
    if !has_escapes(quoted) {
        return Cow::Borrowed(inside(quoted));
    }
    char::decode_utf16(units(quoted))
        .map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// Appends the string as `JSON.stringify` writes it.
pub(super) fn requote_into(out: &mut String, quoted: &str) {
    if has_escapes(quoted) {
        write_units(out, units(quoted))
    } else {
        out.push_str(quoted)
    }
}

/// Appends `text` as a JSON string.
pub fn quote_into(out: &mut String, text: &str) {
    if needs_escapes(text) {
        return write_units(out, text.encode_utf16());
    }
    out.push('"');
    out.push_str(text);
    out.push('"');
}

fn needs_escapes(text: &str) -> bool {
    text.bytes().fold(false, |found, byte| {
        found | (byte < 0x20) | (byte == b'"') | (byte == b'\\')
    })
}

/// `text` as it stands between the quotes of a JSON string.
pub fn escape(text: &str) -> Cow<'_, str> {
    if !needs_escapes(text) {
        return text.into();
    }
    let quoted = quote(text);
    quoted[1..quoted.len() - 1].to_owned().into()
}

/// `text` as a JSON string.
pub fn quote(text: &str) -> String {
    let mut out = String::with_capacity(text.len() + 2);
    quote_into(&mut out, text);
    out
}

fn write_units(out: &mut String, units: impl Iterator<Item = u16>) {
    out.push('"');
    for decoded in char::decode_utf16(units) {
        match decoded {
            Ok('"') => out.push_str("\\\""),
            Ok('\\') => out.push_str("\\\\"),
            Ok('\u{8}') => out.push_str("\\b"),
            Ok('\t') => out.push_str("\\t"),
            Ok('\n') => out.push_str("\\n"),
            Ok('\u{c}') => out.push_str("\\f"),
            Ok('\r') => out.push_str("\\r"),
            Ok(control @ ..' ') => _ = write!(out, "\\u{:04x}", u32::from(control)),
            Ok(other) => out.push(other),
            Err(lone) => _ = write!(out, "\\u{:04x}", lone.unpaired_surrogate()),
        }
    }
    out.push('"');
}
