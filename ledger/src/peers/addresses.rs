//! Whom to dial, and when: the configured peers, or else those from seeds, gossip and earlier runs.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use sidelight_base::is_private;
use sidelight_protocol::Preset;
use tokio::time::Instant;

use super::dial::HostPort;
use super::params::{default_port, dns_seeds};
use super::peer::{Blame, Fault};

/// The most addresses that are known at once, and that are kept for the next run.
const MAX_KNOWN: usize = 4096;
const MAX_SAVED: usize = 512;
/// A found address that has failed this often in a row is forgotten.
const MAX_FAILURES: u32 = 3;
/// A connection that has lasted this long makes up for earlier failures.
const FORGIVEN_AFTER: Duration = Duration::from_secs(600);

/// Looks a name up.
pub type Resolver =
    Arc<dyn Fn(HostPort) -> BoxFuture<'static, io::Result<Vec<SocketAddr>>> + Send + Sync>;

/// Names that resolve to peers.
#[derive(Clone)]
pub struct Seeds {
    pub names: Vec<HostPort>,
    pub resolver: Resolver,
}

impl Seeds {
    /// The chain's DNS seeds, through the system's resolver.
    pub fn of(preset: Preset) -> Seeds {
        let name = |host: &&str| HostPort {
            host: (*host).to_owned(),
            port: default_port(preset),
        };
        let resolve = |seed: HostPort| {
            async move {
                Ok(tokio::net::lookup_host((seed.host, seed.port))
                    .await?
                    .collect())
            }
            .boxed()
        };
        Seeds {
            names: dns_seeds(preset).iter().map(name).collect(),
            resolver: Arc::new(resolve),
        }
    }
}

/// Where an address came from. Those of an earlier variant are dialled first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Origin {
    Configured,
    /// It has served us before.
    Remembered,
    Seed,
    Gossip,
}

#[derive(Debug)]
struct Entry {
    origin: Origin,
    is_in_use: bool,
    /// How often in a row its connection has failed, and how often it was to blame for the end of
    /// one.
    failures: u32,
    offences: u32,
    retry_at: Instant,
    /// Why its last connection ended.
    last_fault: Option<String>,
}

#[derive(Debug)]
pub(super) struct AddressBook {
    entries: BTreeMap<HostPort, Entry>,
    /// Only the configured peers may be dialled.
    pub is_closed: bool,
}

impl AddressBook {
    pub fn new(configured: &[HostPort]) -> AddressBook {
        let mut book = AddressBook {
            entries: BTreeMap::new(),
            is_closed: false,
        };
        for address in configured {
            book.add(address.clone(), Origin::Configured);
        }
        book.is_closed = !configured.is_empty();
        book
    }

    pub fn add(&mut self, address: HostPort, origin: Origin) {
        // Gossip leaves room for the seeds, so that it cannot fill the book with its own kind.
        let room = if origin == Origin::Gossip {
            MAX_KNOWN / 2
        } else {
            MAX_KNOWN
        };
        if !self.is_closed && self.entries.len() < room {
            let entry = Entry {
                origin,
                is_in_use: false,
                failures: 0,
                offences: 0,
                retry_at: Instant::now(),
                last_fault: None,
            };
            self.entries.entry(address).or_insert(entry);
        }
    }

    /// A stranger must not be able to aim the node at the operator's own network, or at the port of
    /// some other service.
    pub fn add_gossip(&mut self, address: SocketAddr) {
        if !is_private(address.ip()) && address.port() >= 1024 {
            self.add(address.into(), Origin::Gossip);
        }
    }

    /// An address to dial now, which counts as in use until [`AddressBook::release`]. Found peers
    /// are chosen at random, and from different networks, so that one party cannot easily supply
    /// them all.
    pub fn take(&mut self) -> Option<HostPort> {
        let now = Instant::now();
        let in_use = self.entries.iter().filter(|(_, entry)| entry.is_in_use);
        let taken_groups: Vec<_> = in_use
            .filter_map(|(address, _)| network_group(address))
            .collect();
        let is_free = |address: &HostPort, entry: &Entry| {
            let is_diverse = self.is_closed
                || network_group(address).is_none_or(|own| !taken_groups.contains(&own));
            !entry.is_in_use && entry.retry_at <= now && is_diverse
        };
        let free = self
            .entries
            .iter()
            .filter(|(address, entry)| is_free(address, entry));
        let chosen = free
            .min_by_key(|(_, entry)| {
                (
                    entry.failures + entry.offences,
                    entry.origin,
                    fastrand::u32(..),
                )
            })?
            .0
            .clone();
        self.entries.get_mut(&chosen)?.is_in_use = true;
        Some(chosen)
    }

    /// Notes that the peer at this address has served headers.
    pub fn remember(&mut self, address: &HostPort) {
        if let Some(entry) = self.entries.get_mut(address) {
            entry.origin = entry.origin.min(Origin::Remembered);
            entry.last_fault = None;
        }
    }

    /// Notes why a connection has ended, and after how long.
    pub fn release(&mut self, address: &HostPort, fault: &Fault, lasted: Duration) {
        let Some(entry) = self.entries.get_mut(address) else {
            return;
        };
        entry.is_in_use = false;
        if lasted >= FORGIVEN_AFTER {
            entry.failures = 0;
            entry.offences = 0;
        }
        let count = match fault.blame {
            Blame::None => &mut entry.failures,
            Blame::Useless | Blame::Lied => &mut entry.offences,
        };
        *count += 1;
        let doublings = (*count - 1).min(16);
        entry.last_fault = Some(fault.cause.clone());
        // The first wait and the longest, in seconds. The operator's own peers may be all there is.
        let (first, longest) = match (fault.blame, self.is_closed) {
            (Blame::None, true) => (0.25, 4.0),
            (Blame::Useless, true) => (4.0, 600.0),
            (Blame::Lied, true) => (10.0, 3600.0),
            (Blame::None, false) => (10.0, 600.0),
            (Blame::Useless, false) => (600.0, 3600.0),
            (Blame::Lied, false) => (86_400.0, 86_400.0),
        };
        let seconds = f64::min(first * f64::from(1 << doublings), longest);
        entry.retry_at = Instant::now() + Duration::from_secs_f64(seconds);
        if self.is_closed {
            return;
        }
        if fault.blame != Blame::None {
            entry.origin = Origin::Gossip;
        } else if entry.failures >= MAX_FAILURES && entry.origin != Origin::Remembered {
            self.entries.remove(address);
        }
    }

    pub fn has_offended_again(&self, address: &HostPort) -> bool {
        self.entries
            .get(address)
            .is_some_and(|entry| entry.offences > 1)
    }

    /// The latest faults of a few peers that are not connected.
    pub fn faults(&self) -> Vec<(HostPort, String)> {
        let faults = self
            .entries
            .iter()
            .filter_map(|(address, entry)| Some((address.clone(), entry.last_fault.clone()?)));
        faults.take(8).collect()
    }

    /// Adds the addresses that [`AddressBook::to_text`] wrote to a file. Any line that is not a
    /// public address is passed over.
    pub fn load(&mut self, path: &Path) {
        let bytes = std::fs::read(path).unwrap_or_default();
        for line in String::from_utf8_lossy(&bytes).lines() {
            if let Ok(address) = line.trim().parse::<SocketAddr>()
                && !is_private(address.ip())
            {
                self.add(address.into(), Origin::Remembered);
            }
        }
    }

    /// The public peers that have served us, one on each line.
    pub fn to_text(&self) -> String {
        let mut remembered: Vec<_> = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.origin == Origin::Remembered)
            .collect();
        remembered.retain(|(address, _)| address.ip().is_some_and(|ip| !is_private(ip)));
        remembered.sort_by_key(|(_, entry)| entry.failures);
        remembered
            .iter()
            .take(MAX_SAVED)
            .map(|(address, _)| format!("{address}\n"))
            .collect()
    }
}

/// The /16 of a public IPv4 address, or the /32 of an IPv6 one.
fn network_group(address: &HostPort) -> Option<Vec<u8>> {
    match address.ip().filter(|ip| !is_private(*ip))? {
        IpAddr::V4(ip) => Some(ip.octets()[..2].to_vec()),
        IpAddr::V6(ip) => Some(ip.octets()[..4].to_vec()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn take_all(book: &mut AddressBook) -> Vec<String> {
        let mut taken: Vec<_> = std::iter::from_fn(|| book.take())
            .map(|address| address.to_string())
            .collect();
        taken.sort();
        taken
    }

    #[test]
    fn gossip_gives_only_public_addresses_and_one_of_each_network_at_a_time() {
        let mut book = AddressBook::new(&[]);
        for gossip in [
            "127.0.0.1:8333",
            "10.0.0.1:8333",
            "[::ffff:192.168.0.1]:8333",
            "[fe80::1]:8333",
            "198.51.100.1:25",
            "192.0.2.1:8333",
        ] {
            book.add_gossip(gossip.parse().unwrap());
        }
        assert_eq!(take_all(&mut book), ["192.0.2.1:8333"]);
        book.add_gossip("192.0.2.2:8333".parse().unwrap());
        book.add_gossip("203.0.113.1:8333".parse().unwrap());
        assert_eq!(take_all(&mut book), ["203.0.113.1:8333"]);
    }

    #[test]
    fn peers_that_served_us_are_remembered_and_go_first() {
        let [served, lied, unheard] = ["192.0.2.1:8333", "198.51.100.1:8333", "203.0.113.1:8333"]
            .map(|text| HostPort::parse(text, 0).unwrap());
        let mut book = AddressBook::new(&[]);
        for address in [&served, &lied] {
            book.add(address.clone(), Origin::Seed);
            book.remember(address);
        }
        book.release(&lied, &Fault::new(Blame::Lied, "it lied"), Duration::ZERO);
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, book.to_text() + "10.0.0.1:8333\nnonsense\n").unwrap();

        let mut next = AddressBook::new(&[]);
        next.add(unheard.clone(), Origin::Seed);
        next.load(file.path());
        assert_eq!(
            [next.take(), next.take(), next.take()],
            [Some(served), Some(unheard), None]
        );
    }

    #[test]
    fn with_configured_peers_no_other_is_dialled() {
        let mut book = AddressBook::new(&[HostPort::parse("127.0.0.1:1", 0).unwrap()]);
        book.add_gossip("192.0.2.1:8333".parse().unwrap());
        book.add(HostPort::parse("192.0.2.2:8333", 0).unwrap(), Origin::Seed);
        assert_eq!(take_all(&mut book), ["127.0.0.1:1"]);
    }
}
