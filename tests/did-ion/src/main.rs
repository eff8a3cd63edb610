//! `life` prints four requests for a new DID, one on each line. `resolve URL DID` prints the DID's document.

use std::error::Error;

use did_ion::sidetree::{DIDStatePatch, DocumentState, Operation, PublicKeyEntry, PublicKeyJwk, Sidetree};
use did_ion::{DIDION, ION};
use ssi_dids_core::{DID, DIDResolver};

fn new_document() -> Result<Vec<DIDStatePatch>, Box<dyn Error>> {
    let public_keys = Some(vec![PublicKeyEntry::try_from(ION::generate_key())?]);
    Ok(vec![DIDStatePatch::Replace { document: DocumentState { public_keys, services: None } }])
}

fn life() -> Result<[Operation; 4], Box<dyn Error>> {
    let (create, update_key, recovery_key) = ION::create(new_document()?)?;
    let Operation::Create(created) = &create else { return Err("that was no create".into()) };
    let suffix = ION::serialize_suffix_data(&created.suffix_data);
    let next = PublicKeyJwk::try_from(ION::generate_key().to_public())?;
    let update = ION::update(suffix.clone(), &update_key, &next, new_document()?)?;
    let (recover, _, recovery_key) = ION::recover(suffix.clone(), &recovery_key, new_document()?)?;
    Ok([create, Operation::Update(update), recover, Operation::Deactivate(ION::deactivate(suffix, recovery_key)?)])
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [command] if command == "life" => {
            for operation in life()? {
                println!("{}", serde_json::to_string(&operation)?);
            }
        }
        [command, url, did] if command == "resolve" => {
            let did = DID::new(did).map_err(|_| "that is no DID")?;
            let resolved = DIDION::new(Some(url.parse().map_err(|_| "that is no URL")?)).resolve(did).await?;
            println!("{}", serde_json::to_string(&resolved.document.into_document())?);
        }
        _ => return Err("usage: did-ion-client life | resolve URL DID".into()),
    }
    Ok(())
}
