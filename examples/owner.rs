//! Takes a new DID through its whole life. Try it with the address that `sidelight demo` prints.
//!
//! `cargo run --example owner -- keys http://127.0.0.1:3000`

use sidelight::{Changes, Curve, Owner, Relationship};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let [_, keys, node]: [String; 3] = std::env::args()
        .collect::<Vec<_>>()
        .try_into()
        .map_err(|_| "usage: owner KEY_FOLDER NODE_URL")?;
    let owner = Owner::new(keys, &node)?;

    let document = Changes::new()
        .new_key("login", Curve::Ed25519, &[Relationship::Authentication])
        .service("home", "LinkedDomains", "https://example.com/");
    let mut create = owner.create(&document).await?;
    create.wait().await?;
    let did = create.did();
    println!("created {did}");

    let changes = Changes::new().remove_service("home").service(
        "shop",
        "LinkedDomains",
        "https://shop.example/",
    );
    owner.update(did, &changes).await?.wait().await?;
    println!("updated");

    owner.recover(did, &document).await?.wait().await?;
    println!("recovered");

    owner.deactivate(did).await?.wait().await?;
    println!("deactivated");
    Ok(())
}
