//! Times as DID Resolution writes them.

use jiff::Timestamp;

/// Such as `2024-01-01T17:00:00Z`.
pub fn format(seconds: impl Into<i64>) -> String {
    Timestamp::from_second(seconds.into())
        .unwrap_or(Timestamp::MAX)
        .to_string()
}

/// An RFC 3339 time, in whole Unix seconds.
pub fn parse(text: &str) -> Option<i64> {
    let bytes = text.as_bytes();
    let shaped = [(4, b'-'), (10, b'T'), (16, b':')]
        .iter()
        .all(|(at, byte)| bytes.get(*at) == Some(byte))
        && !text.contains('[');
    // The last day of 9999 is a usual way to write "no end", and just past the library's range.
    let is_last_day =
        || text.starts_with("9999-12-31") && parse(&text.replacen("9999", "9998", 1)).is_some();
    let time = text
        .parse::<Timestamp>()
        .ok()
        .or_else(|| is_last_day().then_some(Timestamp::MAX));
    time.filter(|_| shaped).map(Timestamp::as_second)
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn the_last_day_is_after_every_other() {
        assert!(parse("9999-12-31T23:59:59Z") > parse("9999-12-29T00:00:00Z"));
        assert_eq!(parse("9999-12-31T25:00:00Z"), None);
    }
}
