//! The domain of a consortium or a member, and where it may send a client.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use sidelight_cas::has_private_host;
use sidelight_protocol::typed;
use url::{Host, Url};

/// A host, and perhaps a port. Spellings of the same one are equal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Domain {
    /// Boxed, since many errors carry a domain.
    origin: Box<Url>,
}

impl Domain {
    /// Reads `host` or `host:port`. The colon may be `%3A`, as in a DID, and the scheme that the
    /// domain uses may stand before it.
    pub fn parse(text: &str) -> Option<Domain> {
        let text = typed::pasted(text).to_lowercase().replace("%3a", ":");
        let (scheme, rest) = match text.split_once("://") {
            Some((scheme, rest)) => (Some(scheme), rest),
            None => (None, text.as_str()),
        };
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        if !rest
            .chars()
            .all(|letter| letter.is_alphanumeric() || "-._:[]".contains(letter))
        {
            return None;
        }
        let mut origin = Url::parse(&format!("https://{rest}")).ok()?;
        if let Some(name) = origin.domain() {
            let name = name.strip_suffix('.').unwrap_or(name).to_owned();
            if name.len() > 253 || name.split('.').any(str::is_empty) {
                return None;
            }
            origin.set_host(Some(&name)).ok()?;
        }
        if is_loopback(&origin) {
            let host = origin.host_str()?.to_owned();
            origin = Url::parse(&format!("http://{rest}")).ok()?;
            origin.set_host(Some(&host)).ok()?;
        }
        let is_valid =
            origin.port() != Some(0) && scheme.is_none_or(|scheme| scheme == origin.scheme());
        is_valid.then(|| Domain {
            origin: Box::new(origin),
        })
    }

    /// Whether it is this machine. Only such a domain uses `http`, or may name private addresses.
    pub fn is_loopback(&self) -> bool {
        is_loopback(&self.origin)
    }

    /// Whether one party holds both. Ports tell parties apart only on loopback.
    pub(crate) fn is_same_party(&self, other: &Domain) -> bool {
        self == other || (!self.is_loopback() && self.origin.host() == other.origin.host())
    }

    /// The address of a file under `/.well-known/`.
    pub(crate) fn well_known(&self, path: &str) -> Url {
        let mut url = Url::clone(&self.origin);
        url.set_path(&format!("/.well-known/{path}"));
        url
    }

    /// Where this domain's own file is, under `/.well-known/`.
    pub(crate) fn file(&self) -> String {
        format!("did-trustbloc/{self}.json")
    }

    /// Refuses an address to which this domain may not send a client.
    pub(crate) fn may_name(&self, url: &Url) -> Result<(), String> {
        let fault = match url.scheme() {
            "http" | "https" if self.is_loopback() => return Ok(()),
            "http" | "https" if has_private_host(url) => {
                "is a private address, which only a loopback domain may name"
            }
            "https" => return Ok(()),
            "http" => "is not https, which only a loopback domain may do without",
            _ => "is not an https address",
        };
        Err(format!("{url} {fault}"))
    }
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.origin.authority())
    }
}

impl std::str::FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Domain, String> {
        Domain::parse(text).ok_or_else(|| {
            format!("{text:?} is not a domain, such as example.org or example.org:8443")
        })
    }
}

impl Serialize for Domain {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Domain {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Domain, D::Error> {
        let text = String::deserialize(source)?;
        text.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn domain(text: &str) -> Domain {
        text.parse().unwrap()
    }

    #[test]
    fn spellings_of_a_domain_lead_to_one_origin() {
        for (text, origin) in [
            ("A.Example.", "https://a.example/"),
            ("https://a.example:443/", "https://a.example/"),
            ("a.example%3A8443", "https://a.example:8443/"),
            ("localhost.example", "https://localhost.example/"),
            ("localhost:443", "http://localhost:443/"),
            ("127.1:81", "http://127.0.0.1:81/"),
            ("[::1]:81", "http://[::1]:81/"),
        ] {
            assert_eq!(domain(text).origin.as_str(), origin);
        }
        for text in [
            "",
            "..",
            "a/b",
            "a@b",
            "a?b",
            "a b",
            "a:0",
            "a:b",
            "http://a.example",
        ] {
            assert_eq!(Domain::parse(text), None, "{text}");
        }
    }

    #[test]
    fn another_port_is_another_party_only_on_loopback() {
        assert!(domain("a.example").is_same_party(&domain("a.example:8443")));
        assert!(!domain("a.example").is_same_party(&domain("b.example")));
        assert!(!domain("localhost:1").is_same_party(&domain("localhost:2")));
    }

    #[test]
    fn only_a_loopback_domain_names_http_or_private_addresses() {
        let may = |by: &str, url: &str| domain(by).may_name(&url.parse().unwrap()).is_ok();
        for url in ["http://b.example", "https://127.0.0.1", "https://10.0.0.1"] {
            assert!(!may("a.example", url), "{url}");
            assert!(may("localhost", url), "{url}");
        }
        assert!(may("a.example", "https://b.example/ion"));
        assert!(!may("localhost", "file:///a"));
    }
}
