//! One setting as it was given, and the kinds of value that it can be read as.

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use reqwest::header::{HeaderName, HeaderValue};
use toml::de::DeValue;
use url::{Origin, Url};

use crate::Error;

#[derive(Clone)]
pub(super) enum Value {
    Text(String),
    List(Vec<String>),
    /// A table, a date, or a list of anything but text.
    Other,
}

impl Value {
    pub fn of(value: &DeValue<'_>) -> Value {
        match value {
            DeValue::String(text) => Value::Text(text.to_string()),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .map_or(Value::Other, |number| Value::Text(number.to_string())),
            DeValue::Float(number) => Value::Text(number.as_str().to_owned()),
            DeValue::Boolean(truth) => Value::Text(truth.to_string()),
            DeValue::Array(items) => items
                .iter()
                .map(|item| item.get_ref().as_str().map(str::to_owned))
                .collect::<Option<_>>()
                .map_or(Value::Other, Value::List),
            _ => Value::Other,
        }
    }
}

#[derive(Clone)]
pub(super) struct Given {
    pub key: &'static str,
    pub value: Value,
    /// A file and line, or a variable.
    pub origin: String,
    /// What a relative path is relative to.
    pub base: PathBuf,
}

/// A header for every request to one file source.
#[derive(Clone)]
pub struct SourceHeader {
    pub origin: Origin,
    pub name: HeaderName,
    pub value: HeaderValue,
}

impl SourceHeader {
    /// Reads `URL Name: value`.
    fn parse(text: &str) -> Option<SourceHeader> {
        let (source, header) = text.split_once(char::is_whitespace)?;
        // Without its scheme, a word of a secret could pass for a source, and be shown as one.
        source.split_once("://")?;
        let (name, value) = header.split_once(':')?;
        let mut value = HeaderValue::from_str(value.trim())
            .ok()
            .filter(|value| value.to_str().is_ok())?;
        value.set_sensitive(true);
        Some(SourceHeader {
            origin: url(source, ["http", "https"])?.origin(),
            name: name.trim().parse().ok()?,
            value,
        })
    }
}

pub(super) fn error(origin: &str, message: String) -> Error {
    Error::config(if origin.is_empty() {
        message
    } else {
        format!("{origin}: {message}")
    })
}

/// Puts the home folder in place of a leading `~`.
pub(super) fn expand(path: &Path) -> PathBuf {
    path.strip_prefix("~")
        .ok()
        .and_then(|rest| Some(std::env::home_dir()?.join(rest)))
        .unwrap_or_else(|| path.to_owned())
}

impl Given {
    /// It never repeats the value, which may hold a password.
    pub fn must_be(&self, rule: impl std::fmt::Display) -> Error {
        error(&self.origin, format!("{} must be {rule}", self.key))
    }

    pub fn read<T>(
        &self,
        rule: impl std::fmt::Display,
        read: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, Error> {
        let text = if let Value::Text(text) = &self.value {
            Some(text.trim())
        } else {
            None
        };
        text.and_then(read).ok_or_else(|| self.must_be(rule))
    }

    /// Exactly as given, spaces included.
    pub fn secret(&self) -> Result<String, Error> {
        if let Value::Text(text) = &self.value {
            Ok(text.clone())
        } else {
            Err(self.must_be("text"))
        }
    }

    pub fn flag(&self) -> Result<bool, Error> {
        self.read("true or false", |text| {
            text.to_ascii_lowercase().parse().ok()
        })
    }

    pub fn number<T: FromStr + PartialOrd + std::fmt::Display>(
        &self,
        range: RangeInclusive<T>,
    ) -> Result<T, Error> {
        let whole = if "0.5".parse::<T>().is_ok() {
            ""
        } else {
            "whole "
        };
        let rule = format!("a {whole}number from {} to {}", range.start(), range.end());
        self.read(rule, |text| {
            text.parse().ok().filter(|number| range.contains(number))
        })
    }

    pub fn duration(&self) -> Result<Duration, Error> {
        let year = Duration::from_secs(366 * 86_400);
        let read = |text: &str| {
            humantime::parse_duration(text)
                .ok()
                .filter(|time| (Duration::from_millis(1)..=year).contains(time))
        };
        self.read(
            r#"a time with its unit, such as "500ms", "30s" or "1h", from 1 ms to a year"#,
            read,
        )
    }

    /// A time from nothing on, or `off`.
    pub fn time_limit(&self) -> Result<Option<Duration>, Error> {
        self.read(
            r#"a time with its unit, such as "0s", "10m" or "1h", or "off""#,
            |text| {
                if text.eq_ignore_ascii_case("off") {
                    return Some(None);
                }
                // A bare 0 could mean "at once" or "never".
                humantime::parse_duration(text)
                    .ok()
                    .filter(|_| text != "0")
                    .map(Some)
            },
        )
    }

    pub fn path(&self) -> Result<PathBuf, Error> {
        self.read("a path", |text| {
            (!text.is_empty()).then(|| self.base.join(expand(Path::new(text))))
        })
    }

    pub fn address(&self) -> Result<SocketAddr, Error> {
        self.read(
            r#"an address and a port, such as "127.0.0.1:3000""#,
            |text| {
                let text = text.trim_start_matches("http://").trim_end_matches('/');
                let port_only = text
                    .trim_start_matches(':')
                    .parse()
                    .ok()
                    .map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
                port_only.or_else(|| text.to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6))
            },
        )
    }

    /// A URL with no scheme gets the first of `schemes`.
    pub fn urls(&self, schemes: [&str; 2]) -> Result<Vec<Url>, Error> {
        let wrong = || {
            self.must_be(format_args!(
                "a URL with {0}:// or {1}://, such as \"{0}://127.0.0.1:PORT\"",
                schemes[0], schemes[1]
            ))
        };
        self.items()
            .ok_or_else(wrong)?
            .into_iter()
            .map(|text| url(text, schemes).ok_or_else(wrong))
            .collect()
    }

    /// The items of a list, or of a text that separates them by commas.
    fn items(&self) -> Option<Vec<&str>> {
        let texts: Vec<&str> = match &self.value {
            Value::Text(text) => text.split(',').collect(),
            Value::List(texts) => texts.iter().map(String::as_str).collect(),
            Value::Other => return None,
        };
        Some(
            texts
                .into_iter()
                .map(str::trim)
                .filter(|text| !text.is_empty())
                .collect(),
        )
    }

    pub fn list<T>(&self, rule: &str, read: impl Fn(&str) -> Option<T>) -> Result<Vec<T>, Error> {
        let list = self
            .items()
            .and_then(|items| items.into_iter().map(read).collect());
        list.ok_or_else(|| self.must_be(format_args!("a list of {rule}")))
    }

    /// Each as a browser writes it in `Origin`.
    pub fn origins(&self) -> Result<Vec<String>, Error> {
        self.list(r#"origins such as "https://app.example", or "*""#, |text| {
            if text == "*" {
                return Some(text.to_owned());
            }
            let url = Url::parse(text).ok()?;
            let host = url.host_str().filter(|host| !host.contains('*'))?;
            let port = url
                .port()
                .map(|port| format!(":{port}"))
                .unwrap_or_default();
            let is_bare = ["", "/"].contains(&url.path());
            is_bare.then(|| format!("{}://{host}{port}", url.scheme()))
        })
    }

    pub fn source_headers(&self) -> Result<Vec<SourceHeader>, Error> {
        let rule = r#"a source's URL and a header, such as "https://gateway.example Authorization: Bearer TOKEN""#;
        self.list(rule, SourceHeader::parse)
    }

    /// Nothing if it is empty. A SOCKS proxy resolves names too, so that no look-up goes past it.
    pub fn proxy(&self) -> Result<Option<Url>, Error> {
        let rule = r#"a URL with http://, https:// or socks5://, such as "socks5://127.0.0.1:9050"; percent-encode a password in it"#;
        self.read(rule, |text| {
            if text.is_empty() {
                return Some(None);
            }
            let (scheme, rest) = text.split_once("://")?;
            let proxy = match &*scheme.to_ascii_lowercase() {
                "socks5" | "socks5h" => url(&format!("socks5h://{rest}"), ["socks5h"; 2]),
                _ => url(text, ["http", "https"]),
            };
            proxy.map(Some)
        })
    }

    /// A provider may want its token in the query.
    pub fn rpc_url(&self) -> Result<Url, Error> {
        let read = |text: &str| {
            let (base, query) = text.split_once('?').unzip();
            let mut url = url(base.unwrap_or(text), ["http", "https"])?;
            url.set_query(query);
            // As in a path, these would be the end of a password.
            (!query.is_some_and(|query| query.contains(['@', '#']))).then_some(url)
        };
        self.read(
            r#"a URL with http:// or https://, such as "http://127.0.0.1:8332"; percent-encode a password in it"#,
            read,
        )
    }
}

fn url(text: &str, schemes: [&str; 2]) -> Option<Url> {
    let whole = match text.split('/').collect::<Vec<_>>()[..] {
        // Kubo prints its address as a multiaddr.
        ["", "ip4" | "dns" | "dns4", host, "tcp", port] => {
            format!("{}://{host}:{port}", schemes[0])
        }
        _ if text.contains("://") => text.to_owned(),
        _ if text.starts_with('/') => return None,
        _ => format!("{}://{text}", schemes[0]),
    };
    // An @ after the host means that a password with a slash in it was taken for a path, which
    // could then be shown.
    let plain = |url: &Url| {
        url.has_host()
            && !url.path().contains('@')
            && url.query().is_none()
            && url.fragment().is_none()
    };
    Url::parse(&whole)
        .ok()
        .filter(|url| schemes.contains(&url.scheme()) && plain(url))
}
