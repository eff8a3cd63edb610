//! Bounded requests to addresses that strangers have named.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use reqwest::header::{ACCEPT, HeaderMap};
use reqwest::{Client, Proxy, StatusCode};
use sidelight_base::lock;
use sidelight_cas::{PRIVATE_REDIRECT, PublicOnly, client_builder, has_private_host};
use url::Url;

use crate::Domain;
use crate::json::{MAX_FILE_BYTES, too_large};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// For a whole request, with its body.
const TIMEOUT: Duration = Duration::from_secs(20);

/// How a connection is made.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Route {
    Direct,
    PublicOnly,
    Proxy,
}

pub(crate) struct Reply {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// The clients of one discovery. Errors are the cause in words.
pub(crate) struct Web {
    proxy: Option<Url>,
    /// By route and by whether they need certificates, which are slow to load.
    clients: Mutex<HashMap<(Route, bool), Client>>,
}

impl Web {
    pub fn new(proxy: Option<Url>) -> Web {
        #[allow(deprecated, reason = "the rest of the node uses ring too")]
        let provider = rustls::crypto::ring::default_provider();
        _ = provider.install_default();
        Web {
            proxy,
            clients: Mutex::default(),
        }
    }

    /// Gets a file under a domain's `/.well-known/`.
    pub async fn file(&self, domain: &Domain, path: &str) -> Result<Vec<u8>, String> {
        let url = domain.well_known(path);
        let reply = self.get(domain, &url, MAX_FILE_BYTES).await;
        match reply.map_err(|cause| format!("{url}: {cause}"))? {
            reply if reply.status == StatusCode::OK => Ok(reply.body),
            reply => Err(format!("{url}: {}", unexpected(reply.status))),
        }
    }

    /// Gets an address on the word of `named_by`, and follows no redirect.
    pub async fn get(&self, named_by: &Domain, url: &Url, limit: usize) -> Result<Reply, String> {
        named_by.may_name(url)?;
        let client = self.client(named_by, url).map_err(cause)?;
        let request = client
            .get(url.clone())
            .header(ACCEPT, "application/json, */*;q=0.1");
        let mut response = request.send().await.map_err(cause)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(cause)? {
            if body.len() + chunk.len() > limit {
                return Err(too_large(limit));
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Reply {
            status: response.status(),
            headers: response.headers().clone(),
            body,
        })
    }

    fn client(&self, named_by: &Domain, url: &Url) -> reqwest::Result<Client> {
        let proxy = self.proxy.as_ref().filter(|_| !has_private_host(url));
        let route = match proxy {
            Some(_) => Route::Proxy,
            None if named_by.is_loopback() => Route::Direct,
            None => Route::PublicOnly,
        };
        let has_tls = std::iter::once(url)
            .chain(proxy)
            .any(|url| url.scheme() == "https");
        let mut clients = lock(&self.clients);
        if let Some(client) = clients.get(&(route, has_tls)) {
            return Ok(client.clone());
        }
        let mut builder = client_builder(CONNECT_TIMEOUT).timeout(TIMEOUT);
        if let Some(proxy) = proxy {
            builder = builder.proxy(Proxy::all(proxy.clone())?);
        }
        if route == Route::PublicOnly {
            builder = builder.dns_resolver(PublicOnly);
        }
        if !has_tls {
            builder = builder.tls_certs_only([]);
        }
        let client = builder.build()?;
        clients.insert((route, has_tls), client.clone());
        Ok(client)
    }
}

pub(crate) fn unexpected(status: StatusCode) -> String {
    if status.is_redirection() {
        return format!("it answers {status}, and redirects are not followed");
    }
    format!("it answers {status}")
}

fn cause(error: reqwest::Error) -> String {
    if error.is_timeout() {
        return "it does not answer in time".into();
    }
    match sidelight_cas::cause(error) {
        cause if cause == PRIVATE_REDIRECT => "its name leads to a private address".into(),
        cause => cause,
    }
}
