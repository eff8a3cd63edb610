//! The network as a whole: its servers, and what a test or the demo does to it.

use std::convert::Infallible;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use axum::Router;
use axum::serve::ListenerExt;
use bitcoin::p2p::Magic;
use bytes::Bytes;
use sidelight_cas::{Block, import, parse_cid};
use sidelight_ledger::Key;
use sidelight_protocol::files::{FileKind, write_batch};
use sidelight_protocol::{Height, LedgerHash, LockId, Network, Preset, Request, sha256};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

use crate::link::{self, Link};
use crate::served::Served;
use crate::state::Shared;
use crate::{Chain, Core, Electrum, FixedChain, Peer, Source, ipfs, node};

/// It serves from threads of its own until it is dropped.
pub struct Devnet {
    pub network: Network,
    pub ledger_url: String,
    /// The way to the Bitcoin node.
    pub ledger_link: Arc<Link>,
    pub ipfs: Arc<Source>,
    pub(crate) shared: Arc<Shared>,
    runtime: Option<Runtime>,
}

/// A batch whose files are stored.
#[derive(Clone, Debug)]
pub struct Batch {
    /// The anchor string, without the prefix.
    pub anchor: String,
    pub files: Vec<(FileKind, String)>,
}

impl Batch {
    pub fn uri(&self, kind: FileKind) -> &str {
        self.files
            .iter()
            .find(|(file, _)| *file == kind)
            .map_or("", |(_, uri)| uri)
    }
}

/// How a batch is anchored. By default a new writer pays well, and every file is there.
#[derive(Clone, Debug, Default)]
pub struct Anchoring<'a> {
    pub writer: Option<&'a str>,
    pub fee: Option<u64>,
    pub lock: Option<&'a LockId>,
    pub withhold: Option<FileKind>,
}

pub(crate) fn multihash(uri: &str) -> Vec<u8> {
    parse_cid(uri)
        .map(|cid| cid.hash().to_bytes())
        .unwrap_or_default()
}

fn bind(runtime: &Runtime) -> io::Result<TcpListener> {
    let _inside = runtime.enter();
    let socket = tokio::net::TcpSocket::new_v4()?;
    socket.bind(([127, 0, 0, 1], 0).into())?;
    socket.listen(1024)
}

fn serve<T>(
    runtime: &Runtime,
    make: impl FnOnce(String, Arc<Link>) -> (T, Router),
) -> io::Result<T> {
    let listener = bind(runtime)?;
    let link = Link::new();
    let (made, router) = make(format!("http://{}", listener.local_addr()?), link.clone());
    let router = router.layer(axum::middleware::from_fn_with_state(link, link::pass));
    runtime.spawn(
        axum::serve(
            listener.tap_io(|stream| _ = stream.set_nodelay(true)),
            router,
        )
        .into_future(),
    );
    Ok(made)
}

fn source(runtime: &Runtime, shared: &Arc<Shared>) -> io::Result<Arc<Source>> {
    serve(runtime, |url, link| {
        let source = Arc::new(Source {
            url,
            link,
            shared: shared.clone(),
            fault: Mutex::default(),
            requests: 0.into(),
        });
        (source.clone(), ipfs::router(source))
    })
}

impl Devnet {
    /// A small network: it begins at block 1, and its fees and locks turn over within a few blocks.
    pub fn small_network() -> Network {
        Network {
            genesis_height: Height(1),
            initial_fee: 1000,
            fee_window: 5,
            fee_max_change: 0.01,
            lock_duration: 20,
            ..Preset::Regtest.network()
        }
    }

    pub fn start(network: Network) -> io::Result<Devnet> {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("devnet")
            .enable_all()
            .build()?;
        let shared = Arc::new(Shared::new());
        let (ledger_url, ledger_link) = serve(&runtime, |url, link| {
            ((url, link), node::router(shared.clone()))
        })?;
        Ok(Devnet {
            network,
            ledger_url,
            ledger_link,
            ipfs: source(&runtime, &shared)?,
            shared,
            runtime: Some(runtime),
        })
    }

    /// One more server of the same files.
    pub fn another_source(&self) -> io::Result<Arc<Source>> {
        source(
            self.runtime.as_ref().ok_or(io::ErrorKind::NotConnected)?,
            &self.shared,
        )
    }

    /// One more Bitcoin peer that serves this network's chain.
    pub fn peer(&self) -> io::Result<Arc<Peer>> {
        self.peer_serving(self.shared.clone())
    }

    /// A Bitcoin peer that serves another chain.
    pub fn peer_of(&self, chain: Arc<FixedChain>) -> io::Result<Arc<Peer>> {
        self.peer_serving(chain)
    }

    fn peer_serving(&self, chain: Arc<dyn Served>) -> io::Result<Arc<Peer>> {
        let magic = match self.network.preset {
            Preset::Mainnet => Magic::BITCOIN,
            Preset::Testnet3 => Magic::TESTNET3,
            Preset::Testnet4 => Magic::TESTNET4,
            Preset::Regtest => Magic::REGTEST,
        };
        let make = |address| Peer {
            address,
            link: Link::new(),
            magic,
            chain,
            state: Mutex::default(),
        };
        self.listen(make, Peer::serve)
    }

    /// One more Electrum server of this network's transactions.
    pub fn electrum(&self) -> io::Result<Arc<Electrum>> {
        let make = |address| Electrum {
            url: format!("tcp://{address}"),
            link: Link::new(),
            shared: self.shared.clone(),
            state: Mutex::default(),
        };
        self.listen(make, Electrum::serve)
    }

    /// Makes a server from its address, and hands it each connection.
    fn listen<T: Send + Sync + 'static, F: Future<Output: Send> + Send + 'static>(
        &self,
        make: impl FnOnce(String) -> T,
        serve: fn(Arc<T>, TcpStream) -> F,
    ) -> io::Result<Arc<T>> {
        let runtime = self.runtime.as_ref().ok_or(io::ErrorKind::NotConnected)?;
        let listener = bind(runtime)?;
        let server = Arc::new(make(listener.local_addr()?.to_string()));
        let own = server.clone();
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                _ = stream.set_nodelay(true);
                tokio::spawn(serve(own.clone(), stream));
            }
        });
        Ok(server)
    }

    /// The node answers nobody while this is held, so several steps appear as one.
    pub fn chain(&self) -> MutexGuard<'_, Chain> {
        self.shared.chain()
    }

    pub fn core(&self) -> MutexGuard<'_, Core> {
        self.shared.core()
    }

    pub fn mine(&self) {
        self.chain().mine();
    }

    /// The key that goes by this name.
    pub fn key(name: &str) -> Key {
        Key::from_secret(sha256(name), Preset::Regtest).expect("a hash is a key")
    }

    pub fn add_block(&self, block: Block) {
        self.shared.files().add(block);
    }

    /// Returns the file's CID.
    pub fn add_file(&self, bytes: &[u8]) -> String {
        let (cid, blocks) = import(bytes);
        blocks.into_iter().for_each(|block| self.add_block(block));
        cid.to_string()
    }

    /// A block, even one that is withheld.
    pub fn block(&self, uri: &str) -> Option<Bytes> {
        self.shared.files().blocks.get(&multihash(uri)).cloned()
    }

    /// How many times a block has been added.
    pub fn users(&self, uri: &str) -> u32 {
        self.shared
            .files()
            .additions
            .get(&multihash(uri))
            .copied()
            .unwrap_or(0)
    }

    pub fn withhold(&self, uri: &str) {
        self.shared.files().withheld.insert(multihash(uri));
    }

    pub fn publish(&self, uri: &str) {
        self.shared.files().withheld.remove(&multihash(uri));
    }

    pub fn is_pinned(&self, uri: &str) -> bool {
        self.shared.files().pinned.contains(&multihash(uri))
    }

    pub fn store(&self, requests: &[Request], lock: Option<&LockId>) -> Batch {
        let mut files = Vec::new();
        let Ok(uri) = write_batch(requests, lock.map(LockId::encode).as_deref(), |file| {
            let uri = self.add_file(&file.bytes);
            files.push((file.kind, uri.clone()));
            Ok::<_, Infallible>(uri)
        });
        Batch {
            anchor: format!("{}.{uri}", requests.len()),
            files,
        }
    }

    /// Puts an anchor string into the next block, and returns its transaction's id.
    pub fn write(&self, anchor: &str, how: &Anchoring<'_>) -> LedgerHash {
        let mut chain = self.chain();
        let writer = Devnet::key(
            &how.writer
                .map_or_else(|| format!("writer {}", chain.nonce), str::to_owned),
        );
        chain.write(
            &writer,
            &format!("{}{anchor}", self.network.prefix),
            how.fee.unwrap_or(20_000),
        )
    }

    /// Stores a batch and puts its anchor into the next block.
    pub fn anchor(&self, requests: &[Request], how: &Anchoring<'_>) -> (LedgerHash, Batch) {
        let batch = self.store(requests, how.lock);
        how.withhold
            .into_iter()
            .for_each(|kind| self.withhold(batch.uri(kind)));
        (self.write(&batch.anchor, how), batch)
    }

    /// The `[network]` and `[bitcoin]` settings for a node on this network, by their dotted names.
    pub fn settings(&self) -> Vec<(String, String)> {
        let credentials = self.core().credentials.clone();
        let (user, password) = credentials.split_once(':').unwrap_or_default();
        let network = self
            .network
            .settings()
            .map(|(name, value)| (format!("network.{name}"), value));
        let ledger = [
            ("url", self.ledger_url.as_str()),
            ("user", user),
            ("password", password),
        ];
        network
            .into_iter()
            .chain(ledger.map(|(name, value)| (format!("bitcoin.{name}"), value.to_owned())))
            .collect()
    }
}

impl Drop for Devnet {
    fn drop(&mut self) {
        self.runtime
            .take()
            .into_iter()
            .for_each(Runtime::shutdown_background);
    }
}
