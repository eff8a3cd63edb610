//! Joins `relativeRef` to a service endpoint, so that the result stays below the endpoint.

use percent_encoding::{AsciiSet, CONTROLS, percent_decode, utf8_percent_encode};

use crate::{Error, ErrorKind};

/// What may not stand in a URI. An endpoint is a stranger's text, and ends up in a `Location`
/// header.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// Splits before the first of `marks`.
fn split_before<'a>(text: &'a str, marks: &[char]) -> (&'a str, &'a str) {
    text.split_at(text.find(marks).unwrap_or(text.len()))
}

fn has_scheme(text: &str) -> bool {
    text.split_once(':').is_some_and(|(scheme, _)| {
        scheme.starts_with(|first: char| first.is_ascii_alphabetic())
            && scheme
                .chars()
                .all(|character| character.is_ascii_alphanumeric() || "+-.".contains(character))
    })
}

/// Refuses a reference that could leave the endpoint, however often the server behind it decodes.
pub(crate) fn check(reference: &str) -> Result<(), Error> {
    let refuse =
        |fault: &str| Err(ErrorKind::InvalidDidUrl.because(format!("relativeRef {fault}")));
    let mut path = split_before(reference, &['?', '#']).0.as_bytes().to_vec();
    for _ in 0..8 {
        let Some(text) = str::from_utf8(&path)
            .ok()
            .filter(|text| !text.contains('\u{fffd}'))
        else {
            return refuse("is not UTF-8, which can hide a path traversal");
        };
        // Some servers fold these look-alikes, or read %u escapes.
        let plain = (text
            .to_ascii_lowercase()
            .replace("%u002e", ".")
            .replace("%u002f", "/"))
        .replace(['\u{ff0e}', '\u{2024}', '\u{fe52}'], ".")
        .replace('\u{2025}', "..")
        .replace(['\u{ff0f}', '\u{2215}'], "/");
        if plain.contains(['\\', '\u{ff3c}']) || plain.contains(char::is_control) {
            return refuse(
                "has a backslash or a control character, which can hide a path traversal",
            );
        }
        if plain
            .split('/')
            .any(|segment| split_before(segment, &[';', '?', '#']).0.trim() == "..")
        {
            return refuse("has a path traversal (..)");
        }
        if plain.trim_start().starts_with("//") || has_scheme(plain.trim_start()) {
            return refuse("must be relative: no scheme and no host");
        }
        let decoded: Vec<u8> = percent_decode(&path).collect();
        if decoded == path {
            return Ok(());
        }
        path = decoded;
    }
    refuse("is percent-encoded too many times")
}

/// RFC 3986 resolution, with the endpoint's whole path as the root. `reference` has passed
/// [`check`].
pub(crate) fn join(
    endpoint: &str,
    reference: &str,
    fragment: Option<&str>,
) -> Result<Option<String>, Error> {
    if !has_scheme(endpoint) {
        return Ok(None);
    }
    let (path, tail) = split_before(reference, &['?', '#']);
    let mut url = match (path, tail.chars().next()) {
        ("", None) => endpoint.to_owned(),
        ("", Some('#')) => [split_before(endpoint, &['#']).0, tail].concat(),
        ("", Some(_)) => [split_before(endpoint, &['?', '#']).0, tail].concat(),
        _ => {
            let base = split_before(endpoint, &['?', '#']).0;
            let segments: Vec<&str> = path
                .strip_prefix('/')
                .unwrap_or(path)
                .split('/')
                .filter(|segment| *segment != ".")
                .collect();
            format!(
                "{}/{}{tail}",
                base.strip_suffix('/').unwrap_or(base),
                segments.join("/")
            )
        }
    };
    if let Some(fragment) = fragment {
        if url.contains('#') {
            return Err(ErrorKind::InvalidDidUrl.because(
                "the service's URL has a fragment already, so the DID URL may have none",
            ));
        }
        url.extend(["#", fragment]);
    }
    Ok(Some(utf8_percent_encode(&url, UNSAFE).to_string()))
}
