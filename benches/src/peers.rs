//! Simulated peers that serve real mainnet blocks over and over.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use sidelight_devnet::{Conditions, Devnet, FixedChain, PeerFault};

const LATENCY: Duration = Duration::from_millis(100);
const BYTES_PER_SECOND: u64 = 25_000_000 / 8;

/// Four peers of a chain with `empty` blocks, and then `full` ones that have the transactions of
/// the raw blocks in `folder`. If `kind` is `far`, each is at the end of a slow link, and one of
/// them stalls.
pub fn serve(
    devnet: &Devnet,
    folder: &str,
    empty: usize,
    full: usize,
    kind: &str,
) -> Result<Value> {
    let mut paths: Vec<_> = std::fs::read_dir(folder)?
        .flatten()
        .map(|entry| entry.path())
        .collect();
    paths.sort();
    let mut blocks = paths
        .iter()
        .map(std::fs::read)
        .collect::<Result<Vec<_>, _>>()?;
    let real = blocks.len();
    ensure!(real > 0, "{folder} has no blocks");
    devnet.mine();
    blocks.extend(devnet.chain().raw_blocks().pop());
    let choices = std::iter::repeat_n(real, empty).chain((0..real).cycle().take(full));
    let chain = Arc::new(FixedChain::repeating(&blocks, choices));
    let mut addresses = Vec::new();
    for at in 0..4 {
        let peer = devnet.peer_of(chain.clone())?;
        if kind == "far" {
            peer.link.set(Conditions {
                latency: LATENCY..=LATENCY,
                bytes_per_second: Some(BYTES_PER_SECOND),
                ..Conditions::default()
            });
            if at == 0 {
                peer.set_fault(PeerFault::Stalling);
            }
        }
        addresses.push(peer.address.clone());
    }
    Ok(json!({
        "peers": addresses.join(","),
        "hash": chain.tip_hash().to_string(),
        "bytes": chain.size(),
        "linkBytesPerSecond": BYTES_PER_SECOND,
    }))
}
