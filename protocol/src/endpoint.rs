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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::table;

    #[test]
    fn any_string_passes_but_a_broken_uri_of_a_known_scheme() {
        let uuid = "urn:uuid:01234567-89ab-cdef-0123-456789abcdef";
        table! { |uri: &str| check(uri).is_ok();
            "empty": "" => true;
            "no scheme": "some words" => true;
            "another scheme without a host": "ftp://" => true;
            "a DID": "did:ion:abc" => true;
            "https": "https://a.example/b?c#d" => true;
            "user and port": "http://me@a.example:80" => true;
            "an IPv6 host": "http://[2001:db8::1]/" => true;
            "http without a host": "http://" => false;
            "https without a host": "https:///path" => false;
            "a scheme in capitals": "HTTP://" => false;
            "no slashes": "https:a.example" => false;
            "only a port": "https://:443" => false;
            "only a user": "https://me@" => false;
            "only a query": "https://?a" => false;
            "only a fragment": "https://#a" => false;
            "a URN": "urn:example:a" => true;
            "a URN of one part": "urn:example" => false;
            "a URN without a namespace": "urn::a" => false;
            "a UUID": uuid => true;
            "a UUID in capitals": &uuid.to_uppercase() => true;
            "a UUID a digit short": &uuid[..uuid.len() - 1] => false;
            "a UUID a digit long": &format!("{uuid}0") => false;
            "a UUID that is not hex": &uuid.replace('f', "g") => false;
            "a UUID without dashes": &uuid.replace('-', "") => false;
            "an address": "mailto:me@a.example" => true;
            "an address without an @": "mailto:me" => false;
            "a second address without an @": "mailto:me@a.example,you" => false;
            "an @ only in the subject": "mailto:me?subject=@" => false;
        }
    }
}
