//! Keeps a redirect from leading to this machine or its own network.

use std::net::SocketAddr;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use sidelight_base::is_private;
use url::{Host, Url};

/// Why [`PublicOnly`] refuses a name.
pub const PRIVATE_REDIRECT: &str = "it redirects to a private address, which is not followed";

/// Whether the URL alone shows that it leads to this machine or its own network.
pub fn has_private_host(url: &Url) -> bool {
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

/// Resolves a name to its public addresses alone. The connection is made to one of those, so the
/// name cannot change its meaning after the check.
pub struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Vec<SocketAddr> =
                found.filter(|address| !is_private(address.ip())).collect();
            if public.is_empty() {
                return Err(PRIVATE_REDIRECT.into());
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
}
