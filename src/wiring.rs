//! Makes the parts of a node from its settings.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sidelight_cas::{Endpoint, HttpSettings, Protocol, Sources, client_builder};
use sidelight_index::{Folder, Index};
use sidelight_ledger::{BitcoinCore, Header, Peers, PeersSettings};
use sidelight_protocol::{Height, typed};
use sidelight_writer::{Dependencies, Writer, guard_key, read_key};
use tokio::net::{TcpListener, TcpSocket};

use crate::Error;
use crate::config::{Settings, WriterSettings};

const REDIRECTS: usize = 3;

/// Shorter than a source's time-out, so that a host that never answers counts as not reached.
fn connect_timeout(settings: &Settings) -> Duration {
    settings.ipfs_timeout.min(Duration::from_secs(10))
}

fn install_tls() {
    #[allow(
        deprecated,
        reason = "ring lacks post-quantum key exchange, but it builds quickly and all we fetch is public"
    )]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
}

pub(crate) fn tls_failed(error: reqwest::Error) -> Error {
    Error::config(format!(
        "HTTPS cannot be set up; is the package ca-certificates installed? ({error})"
    ))
}

/// A client for Bitcoin Core, or for the server at `also`. With `follow` it follows redirects.
pub fn http_client(
    settings: &Settings,
    also: Option<&url::Url>,
    follow: bool,
) -> Result<reqwest::Client, Error> {
    install_tls();
    let mut builder = client_builder(connect_timeout(settings)).http1_only();
    if follow {
        builder = builder.redirect(reqwest::redirect::Policy::limited(REDIRECTS));
    }
    // Loading the system's certificates takes longer than all the rest of starting.
    if std::iter::once(&settings.bitcoin.url)
        .chain(also)
        .all(|url| url.scheme() == "http")
    {
        builder = builder.tls_certs_only([]);
    }
    builder.build().map_err(tls_failed)
}

/// A client for a URL that the operator has typed. It goes through the proxy, and follows
/// redirects.
pub fn download_client(settings: &Settings, silence: Duration) -> Result<reqwest::Client, Error> {
    install_tls();
    let mut builder = client_builder(connect_timeout(settings))
        .read_timeout(silence)
        .redirect(reqwest::redirect::Policy::limited(REDIRECTS));
    if let Some(proxy) = &settings.proxy {
        builder = builder.proxy(reqwest::Proxy::all(proxy.clone()).map_err(Error::config)?);
    }
    builder.build().map_err(tls_failed)
}

/// The node that a DID's owner writes through.
pub fn owners_node(url: &str, proxy: Option<&url::Url>) -> Result<sidelight_owner::Node, Error> {
    install_tls();
    sidelight_owner::Node::new(url, proxy).map_err(Error::config)
}

pub fn ledger(settings: &Settings, http: &reqwest::Client) -> Arc<BitcoinCore> {
    Arc::new(BitcoinCore::new(http.clone(), settings.bitcoin.clone()))
}

/// Bitcoin's peer-to-peer network, from where the index stands. It reads all of the index's
/// headers.
pub(crate) fn peers(
    settings: PeersSettings,
    data_dir: &Path,
    index: &Index,
) -> Result<Peers, Error> {
    let view = index.view();
    let mut fault = None;
    let scanned = view.blocks(Height(0)).map_while(|row| {
        let (_, block) = row.map_err(|error| fault = Some(error)).ok()?;
        block.header.try_into().ok().map(Header)
    });
    let own_index = index.clone();
    let scanned_tip = Arc::new(move || own_index.totals().tip.map(|tip| (tip.height, tip.hash)));
    let peers = Peers::new(
        settings,
        index.network(),
        data_dir.to_owned(),
        scanned,
        scanned_tip,
    );
    match fault {
        Some(error) => Err(Error::storing(error)),
        None => peers
            .map_err(|error| Error::observing(sidelight_ledger::Error::HeaderFile(error).into())),
    }
}

/// Every source of files, daemons first.
pub fn sources(settings: &Settings) -> Result<Arc<Sources>, Error> {
    let daemons = settings.ipfs_api.iter().map(|url| (Protocol::Kubo, url));
    let gateways = settings.gateways.iter().map(|url| (Protocol::Gateway, url));
    sources_at(settings, daemons.chain(gateways))
}

/// A configured source, with its headers.
pub fn endpoint(settings: &Settings, protocol: Protocol, url: &url::Url) -> Endpoint {
    let own_headers = settings
        .ipfs_headers
        .iter()
        .filter(|header| header.origin == url.origin());
    let headers = own_headers
        .map(|header| (header.name.clone(), header.value.clone()))
        .collect();
    Endpoint {
        protocol,
        url: url.clone(),
        headers,
        is_public_only: false,
    }
}

fn sources_at<'a>(
    settings: &Settings,
    urls: impl Iterator<Item = (Protocol, &'a url::Url)>,
) -> Result<Arc<Sources>, Error> {
    install_tls();
    let http = HttpSettings {
        connect_timeout: connect_timeout(settings),
        proxy: settings.proxy.clone(),
    };
    Sources::new(
        urls.map(|(protocol, url)| endpoint(settings, protocol, url))
            .collect(),
        &http,
    )
    .map(Arc::new)
    .map_err(tls_failed)
}

pub(crate) fn writer(
    settings: &Settings,
    own: &WriterSettings,
    index: &Index,
    ledger: &Arc<BitcoinCore>,
) -> Result<Arc<Writer>, Error> {
    let key = read_key(&own.key_file, settings.network.preset).map_err(Error::writing)?;
    guard_key(&own.key_file);
    let read_back = sources_at(
        settings,
        settings
            .ipfs_api
            .iter()
            .take(1)
            .map(|url| (Protocol::Kubo, url)),
    )?;
    let kubo = read_back.all().first().and_then(|source| source.daemon());
    let kubo = kubo.ok_or_else(|| Error::config("[writer] needs an IPFS daemon in ipfs.api"))?;
    let dependencies = Dependencies {
        key,
        index: index.clone(),
        ledger: ledger.clone(),
        kubo,
        read_back,
        ipfs_timeout: settings.ipfs_timeout,
    };
    Writer::open(&settings.data_dir, own.batching.clone(), dependencies).map_err(Error::writing)
}

/// The bearer token that the writer asks for. Whoever can reach a writer spends its money, so it
/// needs one, or the operator's word, to listen beyond loopback.
pub fn token(settings: &Settings) -> Result<Option<String>, Error> {
    let Some(writer) = &settings.writer else {
        return Ok(None);
    };
    match &writer.token_file {
        Some(path) => read_token(path).map(Some).map_err(|cause| {
            Error::config(format!("writer.token_file {}: {cause}", path.display()))
        }),
        None if writer.allow_anonymous || settings.listen.ip().is_loopback() => Ok(None),
        None => Err(Error::config(format!(
            "the writer would take operations from anyone who can reach {}, and pay for them; \
             set writer.token_file, or say that this is meant with writer.allow_anonymous = true",
            settings.listen
        ))),
    }
}

/// The one token in a file.
pub fn read_token(path: &Path) -> Result<String, Box<dyn std::error::Error>> {
    let token = typed::saved(&std::fs::read(path)?)?.trim().to_owned();
    let usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
    if usable {
        Ok(token)
    } else {
        Err("it must hold one token of visible ASCII characters".into())
    }
}

pub fn bind(address: SocketAddr) -> Result<TcpListener, Error> {
    bind_setting(address, "`listen` or --listen")
}

pub fn bind_metrics(settings: &Settings) -> Result<Option<TcpListener>, Error> {
    let bind = |address| bind_setting(address, "`metrics_listen`");
    let listener = settings.metrics_listen.map(bind).transpose()?;
    if let Some(Ok(address)) = listener.as_ref().map(TcpListener::local_addr) {
        tracing::info!("metrics are at http://{address}/metrics");
    }
    Ok(listener)
}

fn bind_setting(address: SocketAddr, setting: &str) -> Result<TcpListener, Error> {
    let listen = || {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(4096)
    };
    listen().map_err(|error| {
        Error::config(format!(
            "cannot listen on {address}: {error}; choose another address with {setting}"
        ))
    })
}

/// Opens the data folder for reading, and refuses it if it is of another network than the one
/// given.
pub fn open_beside(settings: &Settings) -> Result<Index, Error> {
    check_network(settings)
        .and_then(|()| Index::open_beside(&settings.data_dir))
        .map_err(Error::storing)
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
