//! Makes the parts of a node from its settings.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sidelight_cas::{Endpoint, Kubo, Sources};
use sidelight_index::{Folder, Index};
use sidelight_ledger::Ledger;
use sidelight_protocol::typed;
use sidelight_writer::{Parts, Writer, read_key};
use tokio::net::{TcpListener, TcpSocket};

use crate::config::{Settings, WriterSettings};
use crate::{Error, Node};

const REDIRECTS: usize = 3;

/// One client for the ledger and the file sources. `follow` is for gateways, which may redirect to a subdomain.
pub fn http_client(settings: &Settings, also: Option<&url::Url>, follow: bool) -> Result<reqwest::Client, Error> {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but it builds quickly and all we fetch is public"
    )]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    let policy = if follow { reqwest::redirect::Policy::limited(REDIRECTS) } else { reqwest::redirect::Policy::none() };
    let mut builder = reqwest::Client::builder()
        .user_agent(concat!("sidelight/", env!("CARGO_PKG_VERSION")))
        .no_proxy()
        .redirect(policy)
        // Shorter than a source's time-out, so that a host that never answers counts as not reached.
        .connect_timeout(settings.ipfs_timeout.min(Duration::from_secs(10)))
        // Bitcoin Core closes a connection after 30 idle seconds, and Node.js after 5.
        .pool_idle_timeout(Duration::from_secs(4));
    // Loading the system's certificates takes longer than all the rest of starting.
    let mut urls = settings.ipfs_api.iter().chain(&settings.gateways).chain([&settings.bitcoin.url]).chain(also);
    if urls.all(|url| url.scheme() == "http") {
        builder = builder.tls_certs_only([]);
    }
    builder.build().map_err(|error| {
        Error::config(format!("HTTPS cannot be set up; is the package ca-certificates installed? ({error})"))
    })
}

pub fn ledger(settings: &Settings, http: &reqwest::Client) -> Arc<Ledger> {
    Arc::new(Ledger::new(http.clone(), settings.bitcoin.clone()))
}

pub fn sources(settings: &Settings, http: &reqwest::Client) -> Arc<Sources> {
    let endpoints = settings
        .ipfs_api
        .iter()
        .cloned()
        .map(Endpoint::Kubo)
        .chain(settings.gateways.iter().cloned().map(Endpoint::Gateway));
    Arc::new(Sources::new(http, endpoints.collect(), settings.ipfs_timeout))
}

pub(crate) fn writer(
    settings: &Settings,
    own: &WriterSettings,
    (index, ledger, http): (&Index, &Arc<Ledger>, &reqwest::Client),
) -> Result<Arc<Writer>, Error> {
    let key = read_key(&own.key_file, settings.network.preset).map_err(Error::writing)?;
    let daemon =
        settings.ipfs_api.first().cloned().ok_or_else(|| Error::config("[writer] needs an IPFS daemon in ipfs.api"))?;
    let read_back = Arc::new(Sources::new(http, vec![Endpoint::Kubo(daemon.clone())], settings.ipfs_timeout));
    let parts =
        Parts { key, index: index.clone(), ledger: ledger.clone(), kubo: Kubo::new(http.clone(), daemon), read_back };
    Writer::open(&settings.data_dir, own.batching.clone(), parts).map_err(Error::writing)
}

/// The bearer token that the writer asks for. Whoever can reach a writer spends its money, so it needs one, or the
/// operator's word, to listen beyond loopback.
pub fn token(settings: &Settings) -> Result<Option<String>, Error> {
    let Some(writer) = &settings.writer else { return Ok(None) };
    match &writer.token_file {
        Some(path) => read_token(path)
            .map(Some)
            .map_err(|cause| Error::config(format!("writer.token_file {}: {cause}", path.display()))),
        None if writer.allow_anonymous || settings.listen.ip().is_loopback() => Ok(None),
        None => Err(Error::config(format!(
            "the writer would take operations from anyone who can reach {}, and pay for them; \
             set writer.token_file, or say that this is meant with writer.allow_anonymous = true",
            settings.listen
        ))),
    }
}

fn read_token(path: &Path) -> Result<String, Box<dyn std::error::Error>> {
    let token = typed::saved(&std::fs::read(path)?)?.trim().to_owned();
    let usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    if usable { Ok(token) } else { Err("it must hold one token of visible ASCII characters".into()) }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().map_err(|error| {
        Error::config(format!("cannot listen on {address}: {error}; choose another address with `listen` or --listen"))
    })
}

/// Opens the data folder for reading, and refuses it if it is of another network than the one given.
pub fn open_beside(settings: &Settings) -> Result<Index, Error> {
    check_network(settings).and_then(|()| Index::open_beside(&settings.data_dir)).map_err(Error::storing)
}

/// The same, for work that relies on the whole store. It reads all of it, and fails at any damage.
pub fn open_checked(settings: &Settings) -> Result<Index, Error> {
    let index = check_network(settings).and_then(|()| Index::open_strictly(&settings.data_dir));
    let index = index.map_err(Error::storing)?;
    index.view().check().map_err(Error::storing)?;
    Ok(index)
}

pub fn check_network(settings: &Settings) -> Result<(), sidelight_index::Error> {
    let stored = Folder::network_of(&settings.data_dir)?;
    if settings.network_is_given {
        Folder::require_same(&settings.data_dir, &stored, &settings.network)?;
    }
    Ok(())
}

pub fn index_of(node: &Node) -> &Index {
    &node.index
}
