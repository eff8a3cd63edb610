//! `demo`: the real node, on a simulated network in the same process.

mod story;

use std::fs::{self, File};
use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidelight::{Config, Node};
use sidelight_devnet::Devnet;
use story::Story;

use crate::terminal::{say, stop_signal};

const BLOCK_EVERY: Duration = Duration::from_millis(1500);

// What the demo's folder holds.
const DATA: &str = "data";
const KEY: &str = "writer.key";
const NETWORK: &str = "demo.network";

#[derive(clap::Args)]
pub struct Args {
    /// Keep the network and the node's data in this folder, and go on from there next time
    #[arg(long, value_name = "DIR")]
    keep: Option<PathBuf>,
}

/// Makes the folder, and holds it for this process.
fn claim(folder: &Path) -> Result<File> {
    fs::create_dir_all(folder)?;
    let is_foreign = [DATA, KEY].iter().any(|name| folder.join(name).exists());
    ensure!(
        folder.join(NETWORK).exists() || !is_foreign,
        "it holds a {DATA} or a {KEY} that is not a demo's; choose another folder"
    );
    let claim = File::open(folder)?;
    ensure!(claim.try_lock().is_ok(), "another demo is running there");
    Ok(claim)
}

/// Gives the network its past, and the folder a funded key.
fn prepare<'a>(devnet: &'a Devnet, folder: &Path, is_kept: bool) -> Result<Story<'a>> {
    let (key, network) = (Devnet::key("the demo's writer"), folder.join(NETWORK));
    let story = if network.exists() {
        let resumed = devnet.resume_from(&network);
        resumed.with_context(|| network.display().to_string())?;
        Story::resume(devnet)
    } else {
        devnet.chain().pay(key.script(), 1_000_000_000);
        let story = Story::begin(devnet);
        if is_kept {
            devnet.keep_in(&network)?;
        }
        story
    };
    let mut options = File::options();
    let options = options.write(true).create(true).truncate(true).mode(0o600);
    options
        .open(folder.join(KEY))?
        .write_all(key.to_wif().as_bytes())?;
    Ok(story)
}

pub async fn run(args: Args, listen: SocketAddr) -> Result<()> {
    let stop = stop_signal()?;
    let scratch;
    let (folder, ending) = match &args.keep {
        Some(folder) => (folder.as_path(), "keeps its data for next time"),
        None => {
            scratch = tempfile::Builder::new()
                .prefix("sidelight-demo.")
                .tempdir()?;
            (scratch.path(), "removes its data")
        }
    };
    let _claim = claim(folder)
        .with_context(|| format!("the demo cannot be kept in {}", folder.display()))?;
    let (data_dir, key_file) = (folder.join(DATA), folder.join(KEY));
    let devnet = Devnet::start(Devnet::small_network())?;
    let mut story = prepare(&devnet, folder, args.keep.is_some())?;

    let mut config = Config::default();
    devnet
        .settings()
        .into_iter()
        .try_for_each(|(key, value)| config.set(&key, value).map(drop))?;
    config
        .set("data_dir", data_dir.display())?
        .set("listen", listen)?
        .set("ipfs.api", &devnet.ipfs.url)?;
    config
        .set("ipfs.retry_after", "500ms")?
        .set("ipfs.max_retry_after", "1s")?;
    config
        .set("writer.key_file", key_file.display())?
        .set("writer.batch_timeout", "500ms")?;
    // Its coins are simulated, so anyone may spend them.
    config
        .set("writer.allow_anonymous", true)?
        .set("writer.allowed_origins", "*")?
        .set("writer.daily_budget", 1_000_000_000)?;
    let node = Node::start(config).await?;
    let url = format!("http://{}", node.serve().await?);

    let tell = async {
        node.synced().await?;
        let (did, data) = (story.protagonist(), data_dir.display());
        let program = std::env::args()
            .next()
            .unwrap_or_else(|| "sidelight".into());
        say!("sidelight is following a simulated Bitcoin and IPFS. Ctrl-C stops it, and {ending}.");
        say!();
        say!("Open the explorer:  {url}/");
        say!();
        say!("Or try, in another terminal:");
        say!("  curl {url}/identifiers/{did}");
        say!(
            "  curl -N -H 'Accept: text/event-stream' '{url}/events?after={}'",
            sidelight::internal::index_of(&node).totals().events
        );
        say!("  {program} explain {did} --data-dir {data}");
        say!("  {program} status --data-dir {data}");
        let network = devnet
            .network
            .settings()
            .map(|(name, value)| format!("--set network.{name}={value}"));
        say!("Follow it with a second node, which needs no Bitcoin and no IPFS:");
        say!(
            "  {program} run --from {url} --data-dir {data}-follower --listen 127.0.0.1:0 {}",
            network.join(" ")
        );
        say!("Make a DID of your own, or send any operation to POST {url}/operations:");
        say!("  {program} did create --node {url} --service home=https://example.com/ --wait");
        say!();
        loop {
            tokio::time::sleep(BLOCK_EVERY).await;
            if let Some(news) = story.next_block() {
                say!("block {}  {news}", devnet.chain().height());
            }
        }
    };
    let told: Result<()> = tokio::select! {
        told = tell => told,
        _ = node.failed() => Ok(()),
        () = stop.cancelled() => Ok(()),
    };
    node.stop().await?;
    told
}
