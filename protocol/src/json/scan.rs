//! Finds the ends of strings, and of values in text that has been checked.

use wide::u8x16;

/// The `N` bytes from `at` on, with zeros after the end of the text.
#[inline]
fn window<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    let rest = bytes.get(at..).unwrap_or_default();
    rest.first_chunk().copied().unwrap_or_else(|| {
        let mut padded = [0; N];
        padded[..rest.len()].copy_from_slice(rest);
        padded
    })
}

#[inline]
fn equal(lanes: u8x16, byte: u8) -> u8x16 {
    lanes.simd_eq(u8x16::splat(byte))
}

/// The position of the next quote, backslash or control character. Most of a batch file is short
/// strings, for which this beats a call to `memchr`.
#[inline]
pub(super) fn end_of_plain_text(bytes: &[u8], mut at: usize) -> usize {
    loop {
        let lanes = u8x16::from_array(window(bytes, at));
        let found =
            (equal(lanes, b'"') | equal(lanes, b'\\') | equal(lanes & u8x16::splat(0xe0), 0))
                .to_bitmask();
        if found != 0 {
            return at + found.trailing_zeros() as usize;
        }
        at += 16;
    }
}

/// The position just after the string whose opening quote is at `start`.
#[inline]
pub(super) fn end_of_string(bytes: &[u8], start: usize) -> usize {
    let mut at = end_of_plain_text(bytes, start + 1);
    while bytes.get(at) == Some(&b'\\') {
        at = end_of_plain_text(bytes, at + 2);
    }
    at + 1
}

/// The position just after the value that begins at `start`.
#[inline]
pub(super) fn end_of_value(bytes: &[u8], start: usize) -> usize {
    match bytes.get(start) {
        Some(b'"') => end_of_string(bytes, start),
        Some(b'[' | b'{') => end_of_brackets(bytes, start),
        _ => {
            let in_word = |byte: &&u8| byte.is_ascii_alphanumeric() || b"+-.".contains(byte);
            start + bytes.iter().skip(start).take_while(in_word).count()
        }
    }
}

/// Takes 64 bytes at a time, with a bit for each in every mask.
fn end_of_brackets(bytes: &[u8], mut at: usize) -> usize {
    let (mut depth, mut begins_quoted) = (0isize, false);
    while at < bytes.len() {
        let block: [u8; 64] = window(bytes, at);
        let mask = |test: fn(u8x16) -> u8x16| {
            let parts = block.as_chunks().0.iter().rev();
            parts.fold(0, |mask, part| {
                mask << 16 | u64::from(test(u8x16::from_array(*part)).to_bitmask())
            })
        };
        // An escape may hide a quote, so the block ends at the first backslash, and the next begins
        // after its escape.
        let plain = mask(|lanes| equal(lanes, b'\\')).trailing_zeros();
        let within = u64::MAX.checked_shr(64 - plain).unwrap_or(0);
        // Each quote flips every bit above it.
        let quotes = mask(|lanes| equal(lanes, b'"')) & within;
        let quoted = [1, 2, 4, 8, 16, 32]
            .iter()
            .fold(quotes ^ u64::from(begins_quoted), |bits, by| {
                bits ^ bits << by
            });
        // Square and curly brackets differ in one bit.
        let opening = mask(|lanes| equal(lanes | u8x16::splat(0x20), b'{'));
        let mut brackets =
            (opening | mask(|lanes| equal(lanes | u8x16::splat(0x20), b'}'))) & within & !quoted;
        while brackets != 0 {
            let place = brackets.trailing_zeros();
            depth += if opening >> place & 1 == 1 { 1 } else { -1 };
            if depth == 0 {
                return at + place as usize + 1;
            }
            brackets &= brackets - 1;
        }
        begins_quoted = quoted >> 63 == 1;
        at += if plain == 64 { 64 } else { plain as usize + 2 };
    }
    bytes.len()
}

/// Where the next child of a list or object begins; or, as the error, the position just after its
/// closing bracket.
#[inline]
pub(super) fn next_child(bytes: &[u8], mut at: usize) -> Result<usize, usize> {
    loop {
        match bytes.get(at) {
            Some(b',' | b':' | b' ' | b'\t' | b'\n' | b'\r') => at += 1,
            Some(b']' | b'}') | None => return Err(at + 1),
            Some(_) => return Ok(at),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::json::Json;

    #[test]
    fn quotes_escapes_and_brackets_in_a_string_count_for_nothing_wherever_they_fall() {
        for tricky in [r#"\""#, r"\\", r#"\\\"]"#, "]}", "[{", r"\u005d", "é]"] {
            for padding in 0..140 {
                let item = format!(
                    r#"{{"a":["{}{tricky}",[]],"{tricky}":{{}}}}"#,
                    "x".repeat(padding)
                );
                let text = format!("[{item},{item}]");
                let items: Vec<_> = Json::parse(&text)
                    .unwrap()
                    .items()
                    .unwrap()
                    .map(Json::text)
                    .collect();
                assert_eq!(items, [&item, &item]);
            }
        }
    }
}
