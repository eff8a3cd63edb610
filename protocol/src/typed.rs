//! Text as people save and paste it. Every small file and every pasted identifier goes through
//! here.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
pub struct NotText {
    line: usize,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn saved(bytes: &[u8]) -> Result<String, NotText> {
    let after = |text: &str| NotText {
        line: text.matches('\n').count() + 1,
    };
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let mut text = String::new();
        for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
            text.push(decoded.map_err(|_| after(&text))?);
        }
        if odd.is_empty() {
            Ok(text)
        } else {
            Err(after(&text))
        }
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec())
            .map_err(|_| after(bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid())))?,
    };
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

/// Drops the spaces, quotes and angle brackets around a pasted identifier.
pub fn pasted(text: &str) -> &str {
    text.trim_matches(|character: char| {
        character.is_whitespace() || "\"'`“”‘’<>\u{feff}\u{200b}".contains(character)
    })
}

/// The one line of a file that holds a password or a token, without the space around it.
pub fn secret(bytes: &[u8]) -> std::io::Result<String> {
    let text = saved(bytes).map_err(std::io::Error::other)?;
    match text.trim() {
        "" => Err(std::io::Error::other("it is empty")),
        line if line.contains(['\n', '\r']) => {
            Err(std::io::Error::other("it has more than one line"))
        }
        line => Ok(line.to_owned()),
    }
}
