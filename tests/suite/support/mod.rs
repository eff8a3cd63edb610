mod forgery;
mod graphs;
mod http;
mod node;
mod provider;
mod proxy;
mod site;
mod world;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use forgery::{StatedBlock, forged, relayed, spoiled_archives};
pub use graphs::{graph_node, gzip};
pub use http::{Client, Response};
pub use node::{Output, Running, Setup, sidelight};
pub use provider::{Asked, provider, refusal};
pub use proxy::Proxy;
pub use serde_json::{Value, json};
pub use sidelight_devnet::{
    Anchoring, Conditions, Controller, Devnet, Electrum, ElectrumFault, Fault, FixedChain, Peer,
    PeerFault, Recording, add_service, to_json,
};
pub use sidelight_protocol::files::FileKind;
use sidelight_protocol::{LedgerHash, Request};
pub use site::WebSite;
pub use world::{Folded, World};

pub fn devnet() -> Devnet {
    let devnet = Devnet::start(Devnet::small_network()).unwrap();
    devnet.mine();
    devnet
}

/// Anchors one batch in a block of its own.
pub fn anchor(devnet: &Devnet, requests: &[Request]) -> LedgerHash {
    let (txid, _) = devnet.anchor(requests, &Anchoring::default());
    devnet.mine();
    txid
}

/// A new DID, anchored in a block of its own.
pub fn created(devnet: &Devnet, name: &str) -> Controller {
    let owner = Controller::new(name);
    anchor(devnet, &[owner.create()]);
    owner
}

pub fn withholding(kind: FileKind) -> Anchoring<'static> {
    Anchoring {
        withhold: Some(kind),
        ..Anchoring::default()
    }
}

/// The limit is only there so that a failure ends; no test depends on how fast anything is.
#[track_caller]
pub fn eventually<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(
            start.elapsed() < Duration::from_secs(90),
            "gave up waiting for {what}"
        );
        std::thread::sleep(Duration::from_millis(15));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

#[track_caller]
pub fn assert_has(text: impl AsRef<str>, part: impl AsRef<str>) {
    assert!(
        text.as_ref().contains(part.as_ref()),
        "{:?} is not in:\n{}",
        part.as_ref(),
        text.as_ref()
    );
}

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A path in other people's data. A test that calls this is `#[ignore]`d, and `make test` runs it
/// if the data is there.
pub fn public(name: &str) -> PathBuf {
    let path = repository().join("../shared/public").join(name);
    assert!(path.exists(), "../shared/public/{name} is not there");
    path
}

pub fn recording(name: &str) -> (Recording, Devnet) {
    Recording::load(&repository().join("tests/crosscheck/recordings").join(name)).unwrap()
}

/// How many times to repeat a seeded test. `make endurance` raises it through `variable`.
pub fn rounds(variable: &str, quick: u64) -> u64 {
    std::env::var(variable).map_or(quick, |count| count.parse().unwrap())
}

/// Every file under `folder`, with its bytes.
pub fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = Vec::new();
    for path in std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.is_dir() {
            files.extend(contents(&path))
        } else {
            files.push((path.clone(), std::fs::read(path).unwrap()))
        }
    }
    files.sort();
    files
}

pub fn copy_folder(from: &Path, to: &Path) {
    for (path, bytes) in contents(from) {
        let target = to.join(path.strip_prefix(from).unwrap());
        std::fs::create_dir_all(target.parent().unwrap()).unwrap();
        std::fs::write(target, bytes).unwrap();
    }
}

pub fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .to_string()
}
