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
    text.parse::<Timestamp>()
        .ok()
        .filter(|_| shaped)
        .map(Timestamp::as_second)
}
