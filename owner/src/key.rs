//! Keys as Sidetree names them, and JWKs from elsewhere.

use std::path::Path;

use serde_json::{Map, Value};
use sidelight_jwk::{Algorithm, PublicKey, SecretKey};
use sidelight_protocol::json::Json;
use sidelight_protocol::{Hash, encoding, sha256};

use crate::{Error, disk};

/// The form that is hashed and signed (RFC 8785).
pub(crate) fn canonical(value: &Value) -> String {
    let text = value.to_string();
    let canonical = Json::parse(&text).ok();
    match canonical.and_then(|json| json.canonical(usize::MAX)) {
        Some(canonical) => canonical.as_str().to_owned(),
        // The check of the whole request then says what is wrong with it.
        None => text,
    }
}

pub(crate) fn reveal_value(key: &PublicKey) -> String {
    Hash::of(canonical(&key.jwk())).to_string()
}

pub(crate) fn commitment(key: &PublicKey) -> String {
    Hash::of(sha256(canonical(&key.jwk()))).to_string()
}

pub(crate) fn generate(algorithm: Algorithm) -> Result<SecretKey, Error> {
    SecretKey::generate(algorithm).map_err(Error::Unavailable)
}

/// Reads a file that holds one JWK.
pub fn read_jwk(path: &Path) -> Result<Value, Error> {
    disk::read_json(path)
        .map_err(|cause| Error::Invalid(format!("{} must hold a JWK, but {cause}", path.display())))
}

/// Only the members that define the public key, so that no secret can pass under any name. An error
/// is the cause in words.
pub(crate) fn public_part(jwk: &Value) -> Result<Value, String> {
    let (kty, curve) = (jwk["kty"].as_str(), jwk["crv"].as_str());
    if curve.and_then(Algorithm::of_curve).is_some() {
        if !jwk["d"].is_null() {
            SecretKey::from_jwk(jwk)?;
        }
        return Ok(PublicKey::from_jwk(jwk)?.jwk());
    }
    let members: &[&str] = match kty {
        Some("EC") => &["kty", "crv", "x", "y"],
        Some("OKP") => &["kty", "crv", "x"],
        Some("RSA") => &["kty", "n", "e"],
        Some("oct") => return Err("it is a symmetric key, which has no public part".into()),
        _ => return Err("it is no JWK: one is an object whose kty is EC, OKP or RSA".into()),
    };
    let mut public = Map::new();
    for name in members {
        let value = (jwk[name].as_str())
            .filter(|text| encoding::is_base64url(text))
            .ok_or_else(|| format!("the key's {name} must be a string of base64url characters"))?;
        public.insert(name.to_string(), value.into());
    }
    Ok(public.into())
}
