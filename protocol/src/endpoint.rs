//! Which strings ION's URI parser refuses as a service endpoint. It knows a few schemes and lets
//! all else pass.

use crate::Violation;
use crate::violation::expect;

pub(crate) fn check(uri: &str) -> Result<(), Violation> {
    let Some((scheme, rest)) = uri.split_once(':') else {
        return Ok(());
    };
    let rest = before(rest, &['#']);
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (host, path) = split_authority(rest);
    let is = |name: &str| scheme.eq_ignore_ascii_case(name);
    if is("http") || is("https") {
        expect(
            !host.is_empty(),
            "a URI with a host, such as https://example.com/",
        )
    } else if is("urn") {
        urn(&normalize(path))
    } else if is("mailto") {
        mailto(&normalize(path), &normalize(query))
    } else {
        Ok(())
    }
}

fn before<'a>(text: &'a str, ends: &[char]) -> &'a str {
    text.split(ends).next().unwrap_or(text)
}

/// The host and the path. Whatever follows a port's digits counts as the path.
fn split_authority(rest: &str) -> (&str, &str) {
    let Some(mut rest) = rest.strip_prefix("//") else {
        return ("", rest);
    };
    if let Some((_, after)) = rest.split_once('@').filter(|(user, _)| !user.contains('/')) {
        rest = after;
    }
    let bracketed = before(rest, &['/'])
        .find(']')
        .filter(|&end| end > 1 && rest.starts_with('['));
    let (host, rest) =
        rest.split_at(bracketed.map_or_else(|| before(rest, &['/', ':']).len(), |end| end + 1));
    (
        host,
        rest.strip_prefix(':').map_or(rest, |port| {
            port.trim_start_matches(|digit: char| digit.is_ascii_digit())
        }),
    )
}

/// The parser decodes unreserved characters before it looks at a path.
fn normalize(text: &str) -> String {
    let mut pieces = text.split('%');
    let mut normal = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let decoded = piece
            .split_at_checked(2)
            .and_then(|(digits, rest)| Some((hex::decode(digits).ok()?.pop()?, rest)));
        match decoded {
            Some((byte, rest)) if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) => {
                normal.push(byte.into());
                normal.push_str(rest);
            }
            _ => normal.extend(["%", piece]),
        }
    }
    normal
}

fn urn(path: &str) -> Result<(), Violation> {
    let (namespace, name) = path.split_once(':').unwrap_or_default();
    expect(!namespace.is_empty(), "a URN of the form urn:NID:NSS")?;
    if namespace.eq_ignore_ascii_case("uuid") {
        let groups = name.split('-').map(|group| {
            group
                .bytes()
                .all(|byte| byte.is_ascii_hexdigit())
                .then_some(group.len())
        });
        expect(
            groups.eq([8, 4, 4, 4, 12].map(Some)),
            "a UUID after urn:uuid:",
        )?;
    }
    Ok(())
}

fn mailto(path: &str, query: &str) -> Result<(), Violation> {
    let headers = query
        .split('&')
        .filter(|header| before(header, &['=']) == "to");
    let lists = headers.map(|header| header.split('=').nth(1).unwrap_or_default());
    let mut addresses = (!path.is_empty())
        .then_some(path)
        .into_iter()
        .chain(lists)
        .flat_map(|list| list.split(','));
    expect(
        addresses.all(|address| address.contains('@')),
        "a mailto: URI whose every address has an @",
    )
}
