//! The cells that describe a key or a service.

use sidelight_protocol::json::JsonText;
use sidelight_protocol::{Entry, Key, Purpose, Service};
use url::{Host, Url};

use super::{Cell, optional, text};

/// The text of a JSON string, or null for any other value.
fn string(json: &JsonText) -> Cell {
    optional(json.json().string().ok())
}

pub(super) fn key_row(did: &str, key: &Key) -> Vec<Cell> {
    let mut cells = vec![text(did), text(&key.id), string(&key.kind), text(&key.jwk)];
    cells.extend(Purpose::ALL.map(|purpose| Cell::Boolean(key.purposes.contains(&purpose))));
    cells.extend([optional(key.thumbprint()), optional(key.curve())]);
    cells
}

pub(super) fn service_row(did: &str, Service { id, kind, endpoint }: &Service) -> Vec<Cell> {
    let object = endpoint.json().is_object().then_some(endpoint);
    vec![
        text(did),
        text(id),
        string(kind),
        string(endpoint),
        optional(object),
    ]
}

/// Other strings with a colon and no `//`, such as `key:value`, are seldom URLs.
const SCHEMES_WITHOUT_HOST: [&str; 6] = ["data", "did", "geo", "mailto", "tel", "urn"];

/// As a browser would look it up, whatever the scheme. What follows `ipfs://` is no host.
fn host_of(url: &str) -> Option<String> {
    let url = Url::parse(url)
        .ok()
        .filter(|url| !matches!(url.scheme(), "ipfs" | "ipns"))?;
    Some(Host::parse(url.host_str()?).ok()?.to_string())
}

/// A row for each different string in the endpoint, at any depth, that is an absolute URL.
pub(super) fn endpoint_rows(did: &str, Service { id, kind, endpoint }: &Service) -> Vec<Vec<Cell>> {
    let mut strings = endpoint.json().strings();
    strings.sort_unstable();
    strings.dedup();
    let mut rows = Vec::new();
    for written in strings {
        let Some((scheme, rest)) = written.trim().split_once(':') else {
            continue;
        };
        let scheme = scheme.to_ascii_lowercase();
        let is_url = rest.starts_with("//") || SCHEMES_WITHOUT_HOST.contains(&&*scheme);
        // With a space before the colon, or no scheme at all, it is prose or a path.
        if is_url && Url::parse(&format!("{scheme}://a")).is_ok_and(|url| url.scheme() == scheme) {
            let host = optional(host_of(&written));
            rows.push(vec![
                text(did),
                text(id),
                string(kind),
                text(written),
                text(scheme),
                host,
            ]);
        }
    }
    rows
}

/// One side of a change: the type, the value, the thumbprint and the purposes.
pub(super) fn side(entry: Option<&Entry>) -> [Cell; 4] {
    match entry {
        Some(Entry::Key(key)) => {
            let purposes = Purpose::ALL
                .into_iter()
                .filter(|one| key.purposes.contains(one));
            let purposes: Vec<_> = purposes.map(Purpose::name).collect();
            [
                string(&key.kind),
                text(&key.jwk),
                optional(key.thumbprint()),
                text(purposes.join(" ")),
            ]
        }
        Some(Entry::Service(Service { kind, endpoint, .. })) => {
            let value = endpoint
                .json()
                .string()
                .map_or_else(|_| text(endpoint), text);
            [string(kind), value, Cell::Null, Cell::Null]
        }
        None => [const { Cell::Null }; 4],
    }
}
