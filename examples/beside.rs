//! Reads the data folder of a node that may be running, and prints every version of a DID's
//! document.
//!
//! `cargo run --example beside -- DATA_DIR did:ion:…`

use sidelight::{Options, Resolver};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, data_dir, did]: [String; 3] = std::env::args()
        .collect::<Vec<_>>()
        .try_into()
        .map_err(|_| "usage: beside DATA_DIR DID")?;
    let resolver = Resolver::open(data_dir)?;
    let created = resolver
        .resolve(&did, &Options::new())?
        .metadata
        .created
        .ok_or("the DID is not published")?;

    let mut next = Some(Options::new().version_time(created));
    while let Some(options) = next {
        let version = resolver.resolve_representation(&did, &options)?;
        println!(
            "{} {}",
            version.metadata.version_id.unwrap_or_default(),
            version.json.as_deref().unwrap_or("deactivated")
        );
        next = version
            .metadata
            .next_version_id
            .map(|id| Options::new().version_id(id));
    }
    Ok(())
}
