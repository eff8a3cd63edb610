//! HTTP to one source: its address and credentials, the proxy, and redirects.

use std::fmt;
use std::sync::OnceLock;
use std::time::Duration;

use reqwest::header::{ACCEPT, HeaderMap, LOCATION};
use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Proxy, RequestBuilder, Response};
use sidelight_base::is_private;
use url::Url;

use crate::private::{PRIVATE_REDIRECT, PublicOnly, has_private_host};
use crate::window::LARGE_BLOCKS_WINDOW;

const MAX_REDIRECTS: usize = 3;
const RAW_BLOCK: &str = "application/vnd.ipld.raw";
/// What an HTTP/2 server may send of an answer that is not being read.
const STREAM_WINDOW: u32 = 128 << 10;
/// More than all streams' windows together, so that answers that wait cannot block the others.
const CONNECTION_WINDOW: u32 = 32 << 20;

/// What a source speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    /// The RPC of an IPFS daemon.
    Kubo,
    /// A trustless gateway's `/ipfs/CID?format=raw`.
    Gateway,
}

/// Where a source is, and what each request to it carries.
#[derive(Clone, Debug)]
pub struct Endpoint {
    pub protocol: Protocol,
    pub url: Url,
    pub headers: HeaderMap,
    /// A stranger named it, so its name may lead only to public addresses.
    pub is_public_only: bool,
}

impl fmt::Display for Endpoint {
    /// Without credentials or a path, either of which may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.url.origin().ascii_serialization())
    }
}

/// What all sources' connections have in common.
#[derive(Clone, Debug)]
pub struct HttpSettings {
    pub connect_timeout: Duration,
    pub proxy: Option<Url>,
}

/// The settings that every HTTP client of the node starts from. It reads no proxy variable, and
/// follows no redirect.
pub fn client_builder(connect_timeout: Duration) -> ClientBuilder {
    Client::builder()
        .user_agent(concat!("sidelight/", env!("CARGO_PKG_VERSION")))
        .no_proxy()
        .referer(false)
        .redirect(Policy::none())
        .connect_timeout(connect_timeout)
        // Bitcoin Core closes a connection after 30 idle seconds, and Node.js after 5.
        .pool_idle_timeout(Duration::from_secs(4))
}

/// The innermost cause, which unlike the error itself never holds the URL.
pub fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
        cause.source()
    });
    causes.last().map(ToString::to_string).unwrap_or_default()
}

/// The connections to one source.
#[derive(Debug)]
pub(crate) struct Http {
    pub endpoint: Endpoint,
    settings: HttpSettings,
    own: Client,
    /// For redirects, made when the first comes. Loading the system's certificates takes longer
    /// than all the rest of starting, so a source on plain HTTP goes without them until then.
    to_anywhere: OnceLock<reqwest::Result<Client>>,
    to_public_only: OnceLock<reqwest::Result<Client>>,
}

impl Http {
    pub fn new(endpoint: Endpoint, settings: &HttpSettings) -> reqwest::Result<Http> {
        let mut settings = settings.clone();
        // A daemon is as a rule the operator's own, where a proxy such as Tor could not reach it.
        if endpoint.protocol == Protocol::Kubo && has_private_host(&endpoint.url) {
            settings.proxy = None;
        }
        let mut own = source_client(&settings)?;
        if endpoint.is_public_only && settings.proxy.is_none() {
            own = own.dns_resolver(PublicOnly);
        }
        if std::iter::once(&endpoint.url)
            .chain(&settings.proxy)
            .all(|url| url.scheme() != "https")
        {
            own = own.tls_certs_only([]);
        }
        Ok(Http {
            endpoint,
            settings,
            own: own.build()?,
            to_anywhere: OnceLock::new(),
            to_public_only: OnceLock::new(),
        })
    }

    fn url(&self, path: &str) -> String {
        format!(
            "{}/{path}",
            self.endpoint.url.as_str().trim_end_matches('/')
        )
    }

    /// A call to a daemon. `command` may end in a query.
    pub fn rpc(&self, command: &str) -> RequestBuilder {
        self.own
            .post(self.url(&format!("api/v0/{command}")))
            .headers(self.endpoint.headers.clone())
    }

    /// Any other route of the same server. No redirect is followed.
    pub fn get(&self, path: &str) -> RequestBuilder {
        self.own
            .get(self.url(path))
            .headers(self.endpoint.headers.clone())
    }

    /// Asks a gateway for a block, and follows its redirects. An error is the cause in words.
    pub async fn get_block(&self, cid: &str) -> Result<Response, String> {
        let mut request = self.get(&format!("ipfs/{cid}?format=raw"));
        for _ in 0..=MAX_REDIRECTS {
            let response = request
                .header(ACCEPT, RAW_BLOCK)
                .send()
                .await
                .map_err(cause)?;
            let Some(target) = redirect_target(&response) else {
                return Ok(response);
            };
            // Behind a proxy, the address of the connection is the proxy's.
            let is_from_public = match response.remote_addr() {
                Some(address) if self.settings.proxy.is_none() => !is_private(address.ip()),
                _ => !has_private_host(response.url()),
            };
            request = self.redirected(target, is_from_public)?;
        }
        Err(format!("it redirects more than {MAX_REDIRECTS} times"))
    }

    /// A public server must not be able to aim the node at the operator's own network.
    fn redirected(&self, mut target: Url, is_from_public: bool) -> Result<RequestBuilder, String> {
        if is_from_public && has_private_host(&target) {
            return Err(PRIVATE_REDIRECT.into());
        }
        let client = if is_from_public && self.settings.proxy.is_none() {
            self.to_public_only.get_or_init(|| {
                source_client(&self.settings)?
                    .dns_resolver(PublicOnly)
                    .build()
            })
        } else {
            self.to_anywhere
                .get_or_init(|| source_client(&self.settings)?.build())
        };
        let client = client
            .as_ref()
            .map_err(|error| format!("HTTPS cannot be set up for its redirect ({error})"))?;
        let own = &self.endpoint.url;
        if !may_see_credentials(own, &target) {
            return Ok(client.get(target));
        }
        _ = target.set_username(own.username());
        _ = target.set_password(own.password());
        Ok(client.get(target).headers(self.endpoint.headers.clone()))
    }
}

fn source_client(settings: &HttpSettings) -> reqwest::Result<ClientBuilder> {
    let builder = client_builder(settings.connect_timeout)
        .pool_max_idle_per_host(LARGE_BLOCKS_WINDOW)
        .http2_initial_stream_window_size(STREAM_WINDOW)
        .http2_initial_connection_window_size(CONNECTION_WINDOW)
        // Every request shares one connection, which must not stay in use after it has died in
        // silence.
        .http2_keep_alive_interval(Duration::from_secs(10))
        .http2_keep_alive_timeout(Duration::from_secs(20));
    match &settings.proxy {
        Some(proxy) => Ok(builder.proxy(Proxy::all(proxy.clone())?)),
        None => Ok(builder),
    }
}

fn redirect_target(response: &Response) -> Option<Url> {
    let location = response
        .headers()
        .get(LOCATION)
        .filter(|_| response.status().is_redirection())?;
    let target = response.url().join(location.to_str().ok()?).ok()?;
    ["http", "https"]
        .contains(&target.scheme())
        .then_some(target)
}

/// Credentials go only to the server that they were given for, or to its host's HTTPS.
fn may_see_credentials(own: &Url, target: &Url) -> bool {
    let is_upgrade =
        (own.scheme(), target.scheme()) == ("http", "https") && own.host() == target.host();
    own.origin() == target.origin() || is_upgrade
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        Url::parse(text).unwrap()
    }

    #[test]
    fn credentials_stay_with_their_host_and_never_leave_https() {
        for (own, target, expected) in [
            ("https://a.example/", "https://a.example/other", true),
            ("http://a.example/", "https://a.example/", true),
            ("https://a.example/", "http://a.example/", false),
            ("https://a.example/", "https://a.example:8443/", false),
            ("https://a.example/", "https://cid.ipfs.a.example/", false),
        ] {
            assert_eq!(
                may_see_credentials(&url(own), &url(target)),
                expected,
                "{own} to {target}"
            );
        }
    }
}
