//! The floor of ingest: signatures alone, on all cores.

use std::time::Instant;

use anyhow::Result;
use rayon::prelude::*;
use secp256k1::{Message, SecretKey};
use serde_json::{Value, json};
use sidelight_protocol::sha256;

/// Signatures are reused this often, since making them is not what is measured.
const DISTINCT: usize = 1000;

pub fn verify(count: usize) -> Result<Value> {
    let sign = |seed: usize| {
        let digest = sha256(seed.to_be_bytes());
        let (key, message) = (
            SecretKey::from_secret_bytes(digest)?,
            Message::from_digest(digest),
        );
        Ok((key.sign_ecdsa(message), message, key.public_key()))
    };
    let signed = (0..DISTINCT).map(sign).collect::<Result<Vec<_>>>()?;
    let start = Instant::now();
    (0..count)
        .into_par_iter()
        .map(|at| &signed[at % DISTINCT])
        .try_for_each(|(signature, message, key)| signature.verify(*message, key))?;
    Ok(json!({"seconds": start.elapsed().as_secs_f64()}))
}
