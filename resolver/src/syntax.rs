//! The grammar of DIDs and DID URLs in DID Core.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::{Error, ErrorKind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DidUrl<'a> {
    pub did: &'a str,
    pub path: &'a str,
    pub query: Option<&'a str>,
    pub fragment: Option<&'a str>,
}

impl<'a> DidUrl<'a> {
    pub fn parse(text: &'a str) -> Result<DidUrl<'a>, Error> {
        let split = |text: &'a str, at| {
            text.split_once(at)
                .map_or((text, None), |(before, after)| (before, Some(after)))
        };
        let (rest, fragment) = split(text, '#');
        let (rest, query) = split(rest, '?');
        let (did, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        if !is_did(did) {
            let kind = if did.len() == text.len() {
                ErrorKind::InvalidDid
            } else {
                ErrorKind::InvalidDidUrl
            };
            return Err(kind
                .because("a DID is did:METHOD:ID, with a lower-case method and an id of letters, digits and . - _ :"));
        }
        if ![Some(path), query, fragment]
            .into_iter()
            .flatten()
            .all(|part| consists_of(part, b"-._~!$&'()*+,;=:@/?"))
        {
            return Err(ErrorKind::InvalidDidUrl.because(
                "its path, query or fragment has a character that must be percent-encoded",
            ));
        }
        Ok(DidUrl {
            did,
            path,
            query,
            fragment,
        })
    }
}

fn is_did(text: &str) -> bool {
    text.strip_prefix("did:")
        .and_then(|rest| rest.split_once(':'))
        .is_some_and(|(method, id)| {
            let lower = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit();
            !method.is_empty()
                && method.bytes().all(lower)
                && !id.is_empty()
                && !id.ends_with(':')
                && consists_of(id, b".-_:")
        })
}

/// Letters, digits, `others`, and percent-encoded bytes.
fn consists_of(text: &str, others: &[u8]) -> bool {
    let mut bytes = text.bytes();
    while let Some(byte) = bytes.next() {
        let escape = byte == b'%'
            && (0..2).all(|_| bytes.next().is_some_and(|digit| digit.is_ascii_hexdigit()));
        if !(escape || byte.is_ascii_alphanumeric() || others.contains(&byte)) {
            return false;
        }
    }
    true
}

/// Undoes percent-encoding once. A `+` stays a `+`.
pub fn decode(text: &str) -> Cow<'_, str> {
    if text.contains('%') {
        percent_decode_str(text).decode_utf8_lossy()
    } else {
        text.into()
    }
}

/// The decoded names and values of a query.
pub fn parameters(query: &str) -> impl Iterator<Item = (Cow<'_, str>, Cow<'_, str>)> {
    let pairs = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.map(|(name, value)| (decode(name), decode(value)))
}
