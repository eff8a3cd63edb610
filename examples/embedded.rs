//! Runs a node inside this program, and prints a DID's keys once it has caught up.
//!
//! `cargo run --example embedded -- sidelight.toml did:ion:…`

use sidelight::{Config, Node, Options};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, config, did]: [String; 3] = std::env::args()
        .collect::<Vec<_>>()
        .try_into()
        .map_err(|_| "usage: embedded CONFIG DID")?;
    let node = Node::start(Config::load(config)?).await?;
    node.synced().await?;

    match node.resolver().resolve(&did, &Options::new())?.document {
        Some(document) => document
            .verification_methods
            .iter()
            .for_each(|key| println!("{} {}", key.id, key.public_key_jwk)),
        None => println!("{did} is deactivated"),
    }
    Ok(node.stop().await?)
}
