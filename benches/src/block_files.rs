//! Block files: with real blocks in them, and as many as mainnet has.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use sidelight_devnet::Devnet;
use sidelight_ledger::{Auth, BitcoinCore, CoreSettings};
use sidelight_protocol::LedgerHash;

const BLOCKS_PER_FILE: u32 = 100;
const BLOCK_SECONDS: u32 = 600;
/// Where a header has its time.
const TIME: std::ops::Range<usize> = 68..72;

fn record(block: &[u8]) -> Vec<u8> {
    [
        &[0xfa, 0xbf, 0xb5, 0xda],
        &(block.len() as u32).to_le_bytes(),
        block,
    ]
    .concat()
}

fn write(folder: &Path, number: usize, records: &[Vec<u8>]) -> Result<()> {
    Ok(fs::write(
        folder.join(format!("blk{number:05}.dat")),
        records.concat(),
    )?)
}

/// Mines `count` blocks that have the transactions of the raw blocks in `source` in turn, and
/// writes them to `target` too. It leaves out those with an anchor, whose spent outputs are not
/// known.
pub fn relink(devnet: &Devnet, source: &str, count: usize, target: &str) -> Result<Value> {
    let mut paths = fs::read_dir(source)?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>>>()?;
    paths.sort();
    let mut real = paths.iter().map(fs::read).collect::<Result<Vec<_>, _>>()?;
    real.retain(|block| !block.windows(4).any(|bytes| bytes == b"ion:"));
    ensure!(!real.is_empty(), "{source} has no blocks");
    let mut chain = devnet.chain();
    let mut records: Vec<_> = chain
        .raw_blocks()
        .iter()
        .map(|block| record(block))
        .collect();
    let mut hashes = Vec::new();
    for block in real.iter().cycle().take(count) {
        records.push(record(&chain.mine_like(block)));
        hashes.push(chain.tip_hash().to_string());
    }
    for (number, records) in records.chunks(BLOCKS_PER_FILE as usize).enumerate() {
        write(target.as_ref(), number, records)?;
    }
    Ok(json!({"bytes": records.iter().map(Vec::len).sum::<usize>(), "hashes": hashes}))
}

/// Fills `folder` with files of small made-up blocks in the order of time, and one real one in the
/// middle. Returns the seconds that a new client needs for that block, for one that the files lack,
/// and for one whose time the node does not know, which makes it list every file.
pub fn search(devnet: &Devnet, files: u32, folder: &str) -> Result<Value> {
    let [held, lacking] = [(); 2].map(|()| {
        devnet.mine();
        devnet.chain().tip_hash()
    });
    let blocks = devnet.chain().raw_blocks();
    let block = &blocks[blocks.len() - 2];
    let middle = files / 2;
    let first_time =
        u32::from_le_bytes(block[TIME].try_into()?) - middle * BLOCKS_PER_FILE * BLOCK_SECONDS;
    for file in 0..files {
        let made_up = |place: u32| {
            let time = first_time + (file * BLOCKS_PER_FILE + place) * BLOCK_SECONDS;
            let mut bytes = vec![1; 1000];
            bytes[TIME].copy_from_slice(&time.to_le_bytes());
            record(&bytes)
        };
        let mut records: Vec<_> = (0..BLOCKS_PER_FILE).map(made_up).collect();
        records.extend((file == middle).then(|| record(block)));
        write(folder.as_ref(), file as usize, &records)?;
    }
    let [first, miss, all] = [(held, true), (lacking, false), (LedgerHash([7; 32]), false)]
        .map(|(hash, is_held)| time_probe(devnet, folder, hash, is_held));
    Ok(json!({"first": first?, "miss": miss?, "all": all?}))
}

fn time_probe(devnet: &Devnet, folder: &str, hash: LedgerHash, is_held: bool) -> Result<f64> {
    #[allow(deprecated, reason = "the node uses ring too")]
    let provider = rustls::crypto::ring::default_provider();
    _ = provider.install_default();
    let credentials = devnet.core().credentials.clone();
    let (user, password) = credentials.split_once(':').context("credentials")?;
    let settings = CoreSettings {
        url: devnet.ledger_url.parse()?,
        auth: Auth::Password {
            user: user.into(),
            password: password.into(),
        },
        blocks_dir: Some(folder.into()),
    };
    let http = sidelight_cas::client_builder(Duration::from_secs(5)).tls_certs_only([]);
    let core = BitcoinCore::new(http.build()?, settings);
    let runtime = tokio::runtime::Runtime::new()?;
    let started = Instant::now();
    let found = runtime.block_on(core.probe_files(hash)).transpose()?;
    ensure!(found == Some(is_held), "the files gave the wrong answer");
    Ok(started.elapsed().as_secs_f64())
}
