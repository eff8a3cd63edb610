//! Keys as JWKs, and the three signature algorithms.
//!
//! This crate is internal to sidelight. Only the `sidelight` crate is a public API.

use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, ED25519, EcdsaKeyPair,
    Ed25519KeyPair, KeyPair, UnparsedPublicKey,
};
use secp256k1::Message;
use secp256k1::ecdsa::Signature;
use serde_json::{Value, json};
use sidelight_protocol::{encoding, sha256};

/// SEC 1's first byte for a point with both coordinates.
const UNCOMPRESSED: u8 = 4;
/// In DER, an `ECPrivateKey`'s version and the start of its 32 secret bytes (RFC 5915).
const BEFORE_SECRET: [u8; 5] = [0x02, 0x01, 0x01, 0x04, 0x20];
const NO_RANDOMNESS: &str = "the system gives no random numbers";

/// A JWS algorithm. Each has one curve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    EdDsa,
    Es256,
    Es256k,
}

impl Algorithm {
    const ALL: [Algorithm; 3] = [Algorithm::EdDsa, Algorithm::Es256, Algorithm::Es256k];

    /// Its `alg` in a JWS header.
    pub fn name(self) -> &'static str {
        match self {
            Algorithm::EdDsa => "EdDSA",
            Algorithm::Es256 => "ES256",
            Algorithm::Es256k => "ES256K",
        }
    }

    /// The algorithm of the curve with this name, in any case.
    pub fn of_curve(name: &str) -> Option<Algorithm> {
        Algorithm::ALL
            .into_iter()
            .find(|algorithm| algorithm.curve().1.eq_ignore_ascii_case(name))
    }

    /// Its `kty` and `crv` in a JWK.
    fn curve(self) -> (&'static str, &'static str) {
        match self {
            Algorithm::EdDsa => ("OKP", "Ed25519"),
            Algorithm::Es256 => ("EC", "P-256"),
            Algorithm::Es256k => ("EC", "secp256k1"),
        }
    }
}

impl std::str::FromStr for Algorithm {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Algorithm, Self::Err> {
        Algorithm::ALL
            .into_iter()
            .find(|algorithm| algorithm.name().eq_ignore_ascii_case(text))
            .ok_or("the algorithms are EdDSA, ES256 and ES256K")
    }
}

/// A public key. Two are equal however their JWKs are spelt.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey {
    algorithm: Algorithm,
    point: Vec<u8>,
}

impl PublicKey {
    /// An error is the cause in words.
    pub fn from_jwk(jwk: &Value) -> Result<PublicKey, String> {
        let algorithm = Algorithm::ALL
            .into_iter()
            .find(|algorithm| {
                let (kty, crv) = algorithm.curve();
                jwk["kty"] == kty && jwk["crv"] == crv
            })
            .ok_or("the key is not a JWK of Ed25519, P-256 or secp256k1")?;
        let x = number(jwk, "x")?;
        let point = match algorithm {
            Algorithm::EdDsa => x.to_vec(),
            _ => [&[UNCOMPRESSED][..], &x, &number(jwk, "y")?].concat(),
        };
        Ok(PublicKey { algorithm, point })
    }

    /// With only the members that define the key.
    pub fn jwk(&self) -> Value {
        let (kty, crv) = self.algorithm.curve();
        match self.algorithm {
            Algorithm::EdDsa => json!({"kty": kty, "crv": crv, "x": encoding::encode(&self.point)}),
            _ => {
                let (x, y) = self.point[1..].split_at(32);
                json!({"kty": kty, "crv": crv, "x": encoding::encode(x), "y": encoding::encode(y)})
            }
        }
    }

    /// The one algorithm that it signs with.
    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    /// Whether this key signed the message.
    pub fn verifies(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = match self.algorithm {
            Algorithm::EdDsa => UnparsedPublicKey::new(&ED25519, &self.point),
            Algorithm::Es256 => UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &self.point),
            Algorithm::Es256k => return verify_es256k(&self.point, message, signature).is_ok(),
        };
        key.verify(message, signature).is_ok()
    }
}

fn verify_es256k(point: &[u8], message: &[u8], signature: &[u8]) -> Result<(), secp256k1::Error> {
    let mut signature = Signature::from_compact(signature)?;
    // JOSE allows the high S that Bitcoin forbids.
    signature.normalize_s();
    let key = secp256k1::PublicKey::from_slice(point)?;
    signature.verify(Message::from_digest(sha256(message)), &key)
}

fn number(jwk: &Value, name: &str) -> Result<[u8; 32], String> {
    jwk[name]
        .as_str()
        .filter(|text| encoding::is_base64url(text))
        .and_then(|text| encoding::decode(text).try_into().ok())
        .ok_or_else(|| format!("the key's {name} must be 32 bytes in base64url"))
}

/// A key that can sign.
pub struct SecretKey {
    secret: [u8; 32],
    public: PublicKey,
}

impl SecretKey {
    /// A new key, from the system's random numbers.
    pub fn generate(algorithm: Algorithm) -> Result<SecretKey, String> {
        let generate = || {
            let mut secret = [0; 32];
            SystemRandom::new().fill(&mut secret).ok()?;
            let point = match algorithm {
                Algorithm::EdDsa => {
                    let pair = Ed25519KeyPair::from_seed_unchecked(&secret).ok()?;
                    pair.public_key().as_ref().to_vec()
                }
                Algorithm::Es256 => return generate_p256(),
                Algorithm::Es256k => {
                    let key = secp256k1::SecretKey::from_secret_bytes(secret).ok()?;
                    key.public_key().serialize_uncompressed().to_vec()
                }
            };
            Some((secret, point))
        };
        let (secret, point) = generate().ok_or(NO_RANDOMNESS)?;
        let public = PublicKey { algorithm, point };
        Ok(SecretKey { secret, public })
    }

    /// An error is the cause in words, and never holds the secret.
    pub fn from_jwk(jwk: &Value) -> Result<SecretKey, String> {
        let public = PublicKey::from_jwk(jwk)?;
        if jwk["d"].is_null() {
            return Err("the key has no d, so it is a public key and cannot sign".into());
        }
        let secret = number(jwk, "d")?;
        let key = SecretKey { secret, public };
        match key.sign(b"") {
            Ok(signature) if key.public.verifies(b"", &signature) => Ok(key),
            _ => Err("the key's d does not belong to its public part".into()),
        }
    }

    /// With the secret.
    pub fn jwk(&self) -> Value {
        let mut jwk = self.public.jwk();
        jwk["d"] = encoding::encode(self.secret).into();
        jwk
    }

    /// The part that may be published.
    pub fn public(&self) -> &PublicKey {
        &self.public
    }

    /// A signature as a JWS holds it, before it is encoded.
    pub fn sign(&self, message: &[u8]) -> Result<Vec<u8>, String> {
        let sign = || match self.public.algorithm {
            Algorithm::EdDsa => {
                let pair = Ed25519KeyPair::from_seed_unchecked(&self.secret).ok()?;
                Some(pair.sign(message).as_ref().to_vec())
            }
            Algorithm::Es256 => {
                let random = SystemRandom::new();
                let pair = EcdsaKeyPair::from_private_key_and_public_key(
                    &ECDSA_P256_SHA256_FIXED_SIGNING,
                    &self.secret,
                    &self.public.point,
                    &random,
                );
                Some(pair.ok()?.sign(&random, message).ok()?.as_ref().to_vec())
            }
            Algorithm::Es256k => {
                let key = secp256k1::SecretKey::from_secret_bytes(self.secret).ok()?;
                let signature = key.sign_ecdsa(Message::from_digest(sha256(message)));
                Some(signature.serialize_compact().to_vec())
            }
        };
        sign().ok_or_else(|| "the key cannot sign".into())
    }
}

/// The secret and the point. `ring` gives a new secret only inside a PKCS #8 document.
fn generate_p256() -> Option<([u8; 32], Vec<u8>)> {
    let (algorithm, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
    let document = EcdsaKeyPair::generate_pkcs8(algorithm, &random).ok()?;
    let document = document.as_ref();
    let pair = EcdsaKeyPair::from_pkcs8(algorithm, document, &random).ok()?;
    let secret = document
        .windows(BEFORE_SECRET.len() + 32)
        .find_map(|window| window.strip_prefix(&BEFORE_SECRET))?;
    Some((secret.try_into().ok()?, pair.public_key().as_ref().to_vec()))
}
