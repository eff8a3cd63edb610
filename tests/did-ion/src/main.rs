//! `life` prints five requests for a new DID, one on each line. `resolve URL DID` prints the DID's
//! document. `submit URL REQUEST` has the crate send a request.

use std::error::Error;

use did_ion::sidetree::{
    DIDStatePatch, DocumentState, Operation, PublicKeyEntry, PublicKeyJwk, Sidetree,
};
use did_ion::{DIDION, ION};
use ssi_dids_core::registration::DIDMethodRegistry;
use ssi_dids_core::{DID, DIDResolver};
use ssi_jwk::JWK;

fn new_document() -> Result<Vec<DIDStatePatch>, Box<dyn Error>> {
    let public_keys = Some(vec![PublicKeyEntry::try_from(ION::generate_key())?]);
    Ok(vec![DIDStatePatch::Replace {
        document: DocumentState {
            public_keys,
            services: None,
        },
    }])
}

/// did-ion puts `typ` in the header of what it signs, and ION allows only `alg`. This signs its
/// payload again without.
fn sign_again(signed_data: &mut String, key: &JWK) -> Result<(), Box<dyn Error>> {
    let (header, payload) = ssi_jws::decode_unverified(signed_data)?;
    *signed_data = ssi_jws::encode_sign(header.algorithm, str::from_utf8(&payload)?, key)?;
    Ok(())
}

/// A create, an update, a recover and a deactivate, and then the update as did-ion signed it.
fn life() -> Result<[Operation; 5], Box<dyn Error>> {
    let (create, update_key, recovery_key) = ION::create(new_document()?)?;
    let Operation::Create(created) = &create else {
        return Err("that was no create".into());
    };
    let suffix = ION::serialize_suffix_data(&created.suffix_data);
    let next = PublicKeyJwk::try_from(ION::generate_key().to_public())?;
    let mut update = ION::update(suffix.clone(), &update_key, &next, new_document()?)?;
    let untouched = Operation::Update(update.clone());
    sign_again(&mut update.signed_data, &update_key)?;
    let (mut recover, _, last_key) = ION::recover(suffix.clone(), &recovery_key, new_document()?)?;
    let Operation::Recover(recovering) = &mut recover else {
        return Err("that was no recover".into());
    };
    sign_again(&mut recovering.signed_data, &recovery_key)?;
    let mut deactivate = ION::deactivate(suffix, last_key.clone())?;
    sign_again(&mut deactivate.signed_data, &last_key)?;
    Ok([
        create,
        Operation::Update(update),
        recover,
        Operation::Deactivate(deactivate),
        untouched,
    ])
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
            let resolved = DIDION::new(Some(url.parse().map_err(|_| "that is no URL")?))
                .resolve(did)
                .await?;
            println!(
                "{}",
                serde_json::to_string(&resolved.document.into_document())?
            );
        }
        [command, url, request] if command == "submit" => {
            let operation: Operation = serde_json::from_str(request)?;
            DIDION::new(Some(url.parse().map_err(|_| "that is no URL")?))
                .submit_transaction(operation.into_transaction())
                .await?;
        }
        _ => {
            return Err("usage: did-ion-client life | resolve URL DID | submit URL REQUEST".into());
        }
    }
    Ok(())
}
