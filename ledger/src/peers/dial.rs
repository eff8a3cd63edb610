//! Opens a TCP connection, directly or through the proxy.

use std::fmt;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use base64::Engine;
use percent_encoding::percent_decode_str;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_socks::tcp::Socks5Stream;
use url::{Host, Url};

/// Tor can take this long to reach a server.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_PROXY_ANSWER: usize = 8 << 10;

/// A name or an IP address, and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostPort {
    /// An IPv6 address is without its brackets.
    pub host: String,
    pub port: u16,
}

impl HostPort {
    /// Reads `host`, `host:port` or `[IPv6]:port`.
    pub fn parse(text: &str, default_port: u16) -> Option<HostPort> {
        if let Ok(address) = text.parse::<IpAddr>() {
            return Some(SocketAddr::new(address, default_port).into());
        }
        let url = Url::parse(&format!("tcp://{}", text.trim_start_matches("tcp://"))).ok()?;
        HostPort::of_url(&url, default_port)
    }

    /// Nothing if the URL has more than a host and a port.
    pub(super) fn of_url(url: &Url, default_port: u16) -> Option<HostPort> {
        let is_bare =
            ["", "/"].contains(&url.path()) && url.username().is_empty() && url.query().is_none();
        let port = url.port().unwrap_or(default_port);
        Some(HostPort {
            host: bare_host(url)?,
            port,
        })
        .filter(|_| is_bare && port != 0)
    }

    pub(super) fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

fn bare_host(url: &Url) -> Option<String> {
    match url.host()? {
        Host::Ipv6(address) => Some(address.to_string()),
        other => Some(other.to_string()).filter(|name| !name.is_empty() && !name.contains('%')),
    }
}

impl From<SocketAddr> for HostPort {
    fn from(address: SocketAddr) -> HostPort {
        HostPort {
            host: address.ip().to_canonical().to_string(),
            port: address.port(),
        }
    }
}

impl fmt::Display for HostPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

/// With a proxy, names are resolved there.
pub(super) async fn dial(target: &HostPort, proxy: Option<&Url>) -> io::Result<TcpStream> {
    let connect = async {
        match proxy {
            None => TcpStream::connect((target.host.as_str(), target.port)).await,
            Some(proxy) => through(proxy, target)
                .await
                .map_err(|error| io::Error::other(format!("the proxy failed: {error}"))),
        }
    };
    let stream = tokio::time::timeout(CONNECT_TIMEOUT, connect).await??;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn through(proxy: &Url, target: &HostPort) -> io::Result<TcpStream> {
    const SOCKS_PORT: u16 = 1080;
    let host = bare_host(proxy).unwrap_or_default();
    let stream =
        TcpStream::connect((host, proxy.port_or_known_default().unwrap_or(SOCKS_PORT))).await?;
    let user = percent_decode_str(proxy.username()).decode_utf8_lossy();
    let password = percent_decode_str(proxy.password().unwrap_or_default()).decode_utf8_lossy();
    if proxy.scheme() == "http" {
        let credentials = (!user.is_empty()).then(|| format!("{user}:{password}"));
        return http_tunnel(stream, target, credentials).await;
    }
    let target = (target.host.as_str(), target.port);
    let tunnel = if user.is_empty() {
        Socks5Stream::connect_with_socket(stream, target).await
    } else {
        Socks5Stream::connect_with_password_and_socket(stream, target, &user, &password).await
    };
    tunnel
        .map(Socks5Stream::into_inner)
        .map_err(io::Error::other)
}

async fn http_tunnel(
    mut stream: TcpStream,
    target: &HostPort,
    credentials: Option<String>,
) -> io::Result<TcpStream> {
    let mut request = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n");
    if let Some(credentials) = credentials {
        let encoded = base64::prelude::BASE64_STANDARD.encode(credentials);
        request.push_str(&format!("Proxy-Authorization: Basic {encoded}\r\n"));
    }
    stream
        .write_all(format!("{request}\r\n").as_bytes())
        .await?;
    // It is read byte by byte, since what follows it is the server's.
    let mut answer = Vec::new();
    while !answer.ends_with(b"\r\n\r\n") && answer.len() < MAX_PROXY_ANSWER {
        answer.push(stream.read_u8().await?);
    }
    match String::from_utf8_lossy(&answer)
        .split_whitespace()
        .nth(1)
        .map(str::parse::<u16>)
    {
        Some(Ok(200..=299)) => Ok(stream),
        Some(Ok(status)) => Err(io::Error::other(format!("it answers HTTP {status}"))),
        _ => Err(io::Error::other("it does not speak HTTP")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_lack_its_port() {
        for (text, expected) in [
            ("node.example", Some("node.example:8333")),
            ("tcp://10.0.0.1:18444/", Some("10.0.0.1:18444")),
            ("::1", Some("[::1]:8333")),
            ("[::1]:9", Some("[::1]:9")),
            ("node.example:0", None),
            ("node.example:99999", None),
            ("http://node.example:8332", None),
            ("two words", None),
            ("", None),
        ] {
            let parsed = HostPort::parse(text, 8333).map(|address| address.to_string());
            assert_eq!(parsed.as_deref(), expected, "{text}");
        }
    }
}
