//! Decides who may hand the writer an operation, and so spend its budget.

use std::net::IpAddr;

use axum::http::header::{AUTHORIZATION, FORWARDED, HOST, ORIGIN, VIA};
use axum::http::{HeaderMap, StatusCode};
use sidelight_protocol::sha256;
use url::{Host, Url};

use crate::reply::Problem;

/// The settings in `[writer]` of the same names.
#[derive(Clone, Default)]
pub struct Guard {
    pub token: Option<String>,
    pub allow_anonymous: bool,
    /// Each as a browser writes it, or `*` for all.
    pub allowed_origins: Vec<String>,
}

fn is_loopback(host: &Host<&str>) -> bool {
    match host {
        Host::Domain(name) => name.trim_end_matches('.').rsplit('.').next() == Some("localhost"),
        Host::Ipv4(address) => address.is_loopback(),
        Host::Ipv6(address) => IpAddr::V6(*address).to_canonical().is_loopback(),
    }
}

/// Hashes are compared, so that the time taken says nothing of the token.
fn bears(headers: &HeaderMap, token: &str) -> bool {
    let given = headers
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '));
    given.is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case("bearer") && sha256(given.trim()) == sha256(token)
    })
}

fn foreign(code: &'static str, header: &str) -> Problem {
    let message = format!(
        "this writer has no token, so it takes no operation with a foreign {header}; its operator \
         can set writer.token_file, or name the site in writer.allowed_origins"
    );
    Problem::new(StatusCode::FORBIDDEN, code, message)
}

impl Guard {
    pub(crate) fn check(&self, headers: &HeaderMap) -> Result<(), Problem> {
        if let Some(token) = &self.token {
            let message = "this writer needs the header Authorization: Bearer TOKEN";
            let refusal = Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", message);
            return bears(headers, token).then_some(()).ok_or(refusal);
        }
        if self.allowed_origins.iter().any(|origin| origin == "*") {
            return Ok(());
        }
        let texts = |name| {
            let values = headers.get_all(name).into_iter();
            values.map(|value| value.to_str().unwrap_or_default())
        };
        if !texts(ORIGIN).all(|origin| self.allows_origin(origin)) {
            return Err(foreign("foreign_origin", "Origin"));
        }
        // A writer that is open to all is meant to be reached by any name.
        if !self.allow_anonymous && !texts(HOST).all(|host| self.allows_host(host)) {
            return Err(foreign("foreign_host", "Host"));
        }
        Ok(())
    }

    fn allows_origin(&self, origin: &str) -> bool {
        let url = Url::parse(origin).ok();
        self.allowed_origins.iter().any(|allowed| allowed == origin)
            || url.is_some_and(|url| url.host().is_some_and(|host| is_loopback(&host)))
    }

    /// A site can point its own name at this machine. It cannot do so with an IP address.
    fn allows_host(&self, host: &str) -> bool {
        let Ok(url) = Url::parse(&format!("http://{host}")) else {
            return false;
        };
        let is_named = |allowed: &String| {
            Url::parse(allowed).is_ok_and(|allowed| allowed.host() == url.host())
        };
        match url.host() {
            Some(host @ Host::Domain(_)) => {
                is_loopback(&host) || self.allowed_origins.iter().any(is_named)
            }
            address => address.is_some(),
        }
    }

    /// Whether a request came through a proxy, though the operator has not opened the writer to
    /// all.
    pub(crate) fn is_exposed_by(&self, headers: &HeaderMap) -> bool {
        let is_sign = |name: &axum::http::HeaderName| {
            [FORWARDED, VIA].contains(name)
                || name.as_str().starts_with("x-forwarded-")
                || name == "x-real-ip"
        };
        self.token.is_none() && !self.allow_anonymous && headers.keys().any(is_sign)
    }
}
