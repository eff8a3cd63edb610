//! `demo`: the real node, on a simulated network in the same process.

mod story;

use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::time::Duration;

use anyhow::Result;
use sidelight::{Config, Node};
use sidelight_devnet::Devnet;
use story::Story;

use crate::terminal::{say, stop_signal};

const BLOCK_EVERY: Duration = Duration::from_millis(1500);

pub async fn run(listen: SocketAddr) -> Result<()> {
    let stop = stop_signal()?;
    let folder = tempfile::Builder::new()
        .prefix("sidelight-demo.")
        .tempdir()?;
    let (data_dir, key_file, key) = (
        folder.path().join("data"),
        folder.path().join("writer.key"),
        Devnet::key("the demo's writer"),
    );
    let devnet = Devnet::start(Devnet::small_network())?;
    let mut file = std::fs::File::options()
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&key_file)?;
    std::io::Write::write_all(&mut file, key.to_wif().as_bytes())?;
    devnet.chain().pay(key.script(), 1_000_000_000);
    let mut story = Story::begin(&devnet);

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
        .set("writer.daily_budget", 1_000_000_000)?;
    let node = Node::start(config).await?;
    let url = format!("http://{}", node.serve().await?);

    let tell = async {
        node.synced().await?;
        let (did, data) = (story.protagonist(), data_dir.display());
        let program = std::env::args()
            .next()
            .unwrap_or_else(|| "sidelight".into());
        say!(
            "sidelight is following a simulated Bitcoin and IPFS. Ctrl-C stops it, and removes its data."
        );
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
        say!("Your own operations go to POST {url}/operations, and resolve a few seconds later.");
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
