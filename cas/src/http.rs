//! HTTP to one source: its address and credentials, the proxy, and redirects.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::OnceLock;
use std::time::Duration;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::header::{ACCEPT, HeaderMap, LOCATION};
use reqwest::redirect::Policy;
use reqwest::{Client, ClientBuilder, Proxy, RequestBuilder, Response};
use url::{Host, Url};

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

    /// Asks a gateway for a block, and follows its redirects. An error is the cause in words.
    pub async fn get_block(&self, cid: &str) -> Result<Response, String> {
        let mut request = self
            .own
            .get(self.url(&format!("ipfs/{cid}?format=raw")))
            .headers(self.endpoint.headers.clone());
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
            return Err("it redirects to a private address, which is not followed".into());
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

/// Whether the URL alone shows that it leads to this machine or its own network.
fn has_private_host(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => is_private(address.into()),
        Some(Host::Ipv6(address)) => is_private(address.into()),
        Some(Host::Domain(name)) => match name.trim_end_matches('.').rsplit_once('.') {
            Some((_, last_label)) => {
                ["localhost", "local", "internal", "lan", "arpa"].contains(&last_label)
            }
            None => true,
        },
        None => true,
    }
}

/// Whether the address is one that the public internet does not route.
fn is_private(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(address) => {
            let [first, second, ..] = address.octets();
            let is_carrier_nat = first == 100 && (64..128).contains(&second);
            let is_reserved = first == 0 || first >= 224;
            address.is_loopback()
                || address.is_private()
                || address.is_link_local()
                || is_carrier_nat
                || is_reserved
        }
        IpAddr::V6(address) => match address.octets() {
            // NAT64 leads to the IPv4 address in the last four bytes.
            [0, 0x64, 0xff, 0x9b, .., a, b, c, d] => is_private([a, b, c, d].into()),
            // Global unicast is 2000::/3.
            [first, ..] => first & 0xe0 != 0x20,
        },
    }
}

/// Resolves a name to its public addresses alone. The connection is made to one of those, so the
/// name cannot change its meaning after the check.
struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Vec<SocketAddr> =
                found.filter(|address| !is_private(address.ip())).collect();
            if public.is_empty() {
                return Err("it redirects to a private address, which is not followed".into());
            }
            Ok(Box::new(public.into_iter()) as Addrs)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(text: &str) -> Url {
        Url::parse(text).unwrap()
    }

    #[test]
    fn private_hosts_are_known_however_they_are_spelt() {
        let private = "127.0.0.1 127.1 2130706433 0x7f.0.0.1 0.0.0.0 10.1.2.3 172.31.0.1 192.168.0.1 169.254.0.1 100.64.0.1 \
                       [::1] [::] [::ffff:10.0.0.1] [64:ff9b::7f00:1] [fd00::1] [fe80::1] localhost LOCALHOST. a.localhost kubo";
        for host in private.split_whitespace() {
            assert!(has_private_host(&url(&format!("http://{host}/"))), "{host}");
        }
        for host in [
            "203.0.113.1",
            "172.32.0.1",
            "[2001:db8::1]",
            "[64:ff9b::cb00:7101]",
            "localhost.example",
        ] {
            assert!(
                !has_private_host(&url(&format!("http://{host}/"))),
                "{host}"
            );
        }
    }

    #[tokio::test]
    async fn a_name_of_a_private_address_does_not_resolve() {
        let refusal = PublicOnly
            .resolve("localhost".parse().unwrap())
            .await
            .err()
            .unwrap();
        assert!(refusal.to_string().contains("private address"));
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
