//! A helper of `benches/run.mjs`. It serves a simulated network, and takes commands on standard
//! input, one on each line. The first line that it prints holds the network's settings, and each
//! later one answers a command.

mod bare_nats;
mod block_files;
mod generate;
mod peers;
mod signatures;

use anyhow::{Result, bail};
use generate::Generator;
use serde_json::{Value, json};
use sidelight_devnet::Devnet;
use sidelight_protocol::Network;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> Result<()> {
    let devnet = Devnet::start(Network {
        fee_window: 100,
        fee_max_change: 0.00001,
        lock_duration: 4500,
        ..Devnet::small_network()
    })?;
    let mut generator = Generator::new(&devnet);
    let settings = devnet
        .settings()
        .into_iter()
        .chain([("ipfs.api".to_owned(), devnet.ipfs.url.clone())]);
    println!("{}", settings.collect::<Value>());
    for line in std::io::stdin().lines() {
        let mut answer = match line?.split(' ').collect::<Vec<_>>()[..] {
            ["grow", dids, sample] => generator.grow(dids.parse()?, sample)?,
            ["update", name, times] => generator.update(name, times.parse()?),
            ["bury", name, times] => generator.bury(name, times.parse()?),
            ["strain", anchors] => generator.strain(anchors.parse()?),
            ["mainnet", blocks, anchors] => {
                generator.like_mainnet(blocks.parse()?, anchors.parse()?)
            }
            ["traffic"] => {
                json!({"requests": devnet.ipfs.requests(), "refused": devnet.ipfs.link.traffic().refused})
            }
            ["peers", folder, empty, full, kind] => {
                let served = peers::serve(&devnet, folder, empty.parse()?, full.parse()?, kind)?;
                println!("{served}");
                continue;
            }
            ["relink", source, count, target] => {
                block_files::relink(&devnet, source, count.parse()?, target)?
            }
            ["search", files, folder] => block_files::search(&devnet, files.parse()?, folder)?,
            ["swell", name, times] => generator.swell(name, times.parse()?),
            ["loop", name] => generator.anchor_a_loop(name),
            ["fork"] => {
                devnet.chain().rewind(1);
                devnet.chain().mine_empty(2);
                json!({})
            }
            ["fill"] => generator.fill_a_block(),
            ["mine"] => {
                devnet.mine();
                json!({})
            }
            ["verify", count] => signatures::verify(count.parse()?)?,
            ["publish", data_dir, url] => bare_nats::publish(data_dir, url)?,
            _ => bail!("no such command"),
        };
        answer["hash"] = devnet.chain().tip_hash().to_string().into();
        println!("{answer}");
    }
    Ok(())
}
