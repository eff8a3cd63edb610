//! JWS (RFC 7515): the general and flattened JSON forms, and the compact form of a JWT.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sidelight_protocol::encoding;

use crate::{Algorithm, PublicKey, SecretKey, json};

const MAX_SIGNATURES: usize = 64;

/// A payload and its signatures. Errors are the cause in words.
#[derive(Clone, Debug)]
pub struct Jws {
    /// In base64url, as it was signed.
    payload: String,
    signatures: Vec<Signature>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Signature {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    protected: String,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    header: Value,
    signature: String,
}

#[derive(Deserialize)]
struct General {
    payload: String,
    signatures: Option<Vec<Signature>>,
}

impl Jws {
    /// With no signature yet.
    pub fn new(payload: &Value) -> Jws {
        Jws {
            payload: encoding::encode(payload.to_string()),
            signatures: Vec::new(),
        }
    }

    /// Reads either JSON form.
    pub fn read(bytes: &[u8]) -> Result<Jws, String> {
        let read = || {
            let General {
                payload,
                signatures,
            } = json::read(bytes)?;
            let signatures = match signatures {
                Some(signatures) => signatures,
                None => vec![json::read(bytes)?],
            };
            if !encoding::is_base64url(&payload) {
                return Err("its payload is not base64url".into());
            }
            if signatures.len() > MAX_SIGNATURES {
                return Err(format!("it has more than {MAX_SIGNATURES} signatures"));
            }
            Ok(Jws {
                payload,
                signatures,
            })
        };
        read().map_err(|cause: String| format!("a JWS in JSON form was expected, but {cause}"))
    }

    pub(crate) fn read_compact(text: &str) -> Option<Jws> {
        let [protected, payload, signature] = text.split('.').collect::<Vec<_>>()[..] else {
            return None;
        };
        Some(Jws {
            payload: payload.into(),
            signatures: vec![Signature {
                protected: protected.into(),
                header: Value::Null,
                signature: signature.into(),
            }],
        })
    }

    /// The general JSON form.
    pub fn to_bytes(&self) -> Vec<u8> {
        json::pretty(&json!({"payload": self.payload, "signatures": self.signatures}))
    }

    /// The compact form, with the first signature.
    pub(crate) fn to_compact(&self) -> Option<String> {
        let first = self.signatures.first()?;
        Some([&*first.protected, &self.payload, &first.signature].join("."))
    }

    /// What was signed.
    pub fn payload(&self) -> Vec<u8> {
        encoding::decode(&self.payload)
    }

    pub(crate) fn content<T: serde::de::DeserializeOwned>(&self) -> Result<T, String> {
        json::read(&self.payload()).map_err(|cause| format!("in its payload, {cause}"))
    }

    /// Adds a signature, in place of any by this key. `id` becomes its `kid`.
    pub fn sign(&mut self, key: &SecretKey, id: &str) -> Result<(), String> {
        let header = json!({"alg": key.public().algorithm().name(), "kid": id});
        let protected = encoding::encode(header.to_string());
        let signature = key.sign(format!("{protected}.{}", self.payload).as_bytes())?;
        self.signatures
            .retain(|old| !old.is_by(key.public(), &self.payload));
        self.signatures.push(Signature {
            protected,
            header: Value::Null,
            signature: encoding::encode(signature),
        });
        Ok(())
    }

    /// Whether any signature verifies with this key, whatever its `kid` says.
    pub fn is_signed_by(&self, key: &PublicKey) -> bool {
        self.signatures
            .iter()
            .any(|signature| signature.is_by(key, &self.payload))
    }

    pub(crate) fn has_signatures(&self) -> bool {
        !self.signatures.is_empty()
    }

    /// Whether a signature claims to be by the key with this id.
    pub(crate) fn names(&self, id: &str) -> bool {
        self.signatures
            .iter()
            .any(|signature| signature.parameter("kid") == id)
    }
}

impl Signature {
    /// A member of either header, or null.
    fn parameter(&self, name: &str) -> Value {
        let protected: Value = json::read(&encoding::decode(&self.protected)).unwrap_or_default();
        protected.get(name).unwrap_or(&self.header[name]).clone()
    }

    fn is_by(&self, key: &PublicKey, payload: &str) -> bool {
        let (named, algorithm) = (self.parameter("alg"), key.algorithm());
        // RFC 9864 gives EdDSA on this curve a name of its own.
        let fits =
            named == algorithm.name() || (algorithm == Algorithm::EdDsa && named == "Ed25519");
        // No extension is understood, so none may be critical.
        fits && self.parameter("crit").is_null()
            && encoding::is_base64url(&self.signature)
            && key.verifies(
                format!("{}.{payload}", self.protected).as_bytes(),
                &encoding::decode(&self.signature),
            )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn signed_with(header: Value, key: &SecretKey) -> Jws {
        let input = format!("{}.e30", encoding::encode(header.to_string()));
        let signature = encoding::encode(key.sign(input.as_bytes()).unwrap());
        Jws::read_compact(&format!("{input}.{signature}")).unwrap()
    }

    #[test]
    fn a_signature_holds_for_its_own_key_and_payload() {
        for algorithm in [Algorithm::EdDsa, Algorithm::Es256, Algorithm::Es256k] {
            let [key, other] = [(); 2].map(|()| SecretKey::generate(algorithm).unwrap());
            let mut jws = Jws::new(&json!({"a": 1}));
            jws.sign(&SecretKey::from_jwk(&key.jwk()).unwrap(), "#key")
                .unwrap();
            let mut jws = Jws::read(&jws.to_bytes()).unwrap();
            assert!(jws.is_signed_by(key.public()));
            assert!(!jws.is_signed_by(other.public()));
            jws.payload = "e30".into();
            assert!(!jws.is_signed_by(key.public()));

            let mut mixed = key.jwk();
            mixed["d"] = other.jwk()["d"].take();
            assert!(SecretKey::from_jwk(&mixed).is_err());
        }
    }

    #[test]
    fn the_header_must_name_the_keys_algorithm_and_no_extension() {
        let key = SecretKey::generate(Algorithm::EdDsa).unwrap();
        for (header, expected) in [
            (json!({"alg": "EdDSA"}), true),
            (json!({"alg": "Ed25519"}), true),
            (json!({"alg": "ES256"}), false),
            (json!({"alg": "none"}), false),
            (json!({}), false),
            (
                json!({"alg": "EdDSA", "crit": ["b64"], "b64": false}),
                false,
            ),
        ] {
            let jws = signed_with(header.clone(), &key);
            assert_eq!(jws.is_signed_by(key.public()), expected, "{header}");
        }
    }
}
