//! The compact JWS that authorizes an update, a recover or a deactivate.

use secp256k1::ecdsa::Signature;
use secp256k1::{Message, PublicKey};

use crate::json::Json;
use crate::violation::expect;
use crate::{Flaw, Hash, Rule, Violation, encoding, sha256};

/// `{"alg":"ES256K"}`, as every known writer spells it.
const USUAL_HEADER: &str = "eyJhbGciOiJFUzI1NksifQ";

/// What the key's owner signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Claim {
    Update {
        delta_hash: Hash,
    },
    Recover {
        delta_hash: Hash,
        recovery_commitment: Hash,
    },
    Deactivate {
        did_suffix: String,
    },
}

/// A well-formed JWS. Its signature is still to be checked.
#[derive(Clone, Debug)]
pub struct SignedData {
    pub claim: Claim,
    /// The hash of the canonical key.
    revealed: [u8; 32],
    point: Option<[u8; 65]>,
    message: [u8; 32],
    signature: Option<[u8; 64]>,
}

impl SignedData {
    pub fn update(json: Json<'_>) -> Result<SignedData, Violation> {
        SignedData::read(json, |payload| {
            let [key, delta_hash] = payload.fields(["updateKey", "deltaHash"])?;
            Ok((
                key.required(jwk)?,
                Claim::Update {
                    delta_hash: delta_hash.required(Hash::read)?,
                },
            ))
        })
    }

    pub fn recover(json: Json<'_>) -> Result<SignedData, Violation> {
        SignedData::read(json, |payload| {
            let [key, delta_hash, next] =
                payload.fields(["recoveryKey", "deltaHash", "recoveryCommitment"])?;
            let (delta_hash, recovery_commitment) =
                (delta_hash.required(Hash::read)?, next.required(Hash::read)?);
            Ok((
                key.required(jwk)?,
                Claim::Recover {
                    delta_hash,
                    recovery_commitment,
                },
            ))
        })
    }

    /// `suffix` is that of the DID which the operation names.
    pub fn deactivate(json: Json<'_>, suffix: Option<&Hash>) -> Result<SignedData, Violation> {
        SignedData::read(json, |payload| {
            let [key, signed] = payload.some_fields(["recoveryKey", "didSuffix"])?;
            let did_suffix = match suffix.map(Hash::to_string) {
                Some(suffix) => {
                    payload.fields(["recoveryKey", "didSuffix"])?;
                    signed.required(|signed| {
                        expect(signed.string()? == suffix, "that of the DID to deactivate")
                    })?;
                    suffix
                }
                // For a proof beyond the last deactivate, ION compares with `undefined` and counts
                // two properties.
                None => {
                    let mut others = payload
                        .members()?
                        .map(|(name, _)| name)
                        .filter(|name| name != "recoveryKey");
                    let one_other = others
                        .next()
                        .is_some_and(|first| others.all(|name| name == first));
                    expect(
                        signed.value.is_none() && one_other,
                        "the proof of a deactivate in the core index",
                    )?;
                    String::new()
                }
            };
            Ok((key.required(jwk)?, Claim::Deactivate { did_suffix }))
        })
    }

    fn read(
        json: Json<'_>,
        read_payload: impl FnOnce(Json<'_>) -> Result<(RevealedKey, Claim), Violation>,
    ) -> Result<SignedData, Violation> {
        let jws = json.string()?;
        let parts = jws
            .rsplit_once('.')
            .and_then(|(signed, signature)| Some((signed, signed.split_once('.')?, signature)));
        let (signed, (header, payload), signature) = parts
            .filter(|(_, (header, payload), signature)| {
                [header, payload, signature]
                    .iter()
                    .all(|part| encoding::is_base64url(part))
            })
            .ok_or(Rule::Expected(
                "a compact JWS: three base64url parts without padding, joined by dots",
            ))?;
        if header != USUAL_HEADER {
            check_header(&String::from_utf8_lossy(&encoding::decode(header)))
                .map_err(|error| error.within("header"))?;
        }
        let payload = encoding::decode(payload);
        let (key, claim) = Json::parse_file(&crate::files::text(&payload))
            .map_err(Violation::from)
            .and_then(read_payload)
            .map_err(|error| error.within("payload"))?;
        Ok(SignedData {
            claim,
            revealed: key.hash,
            point: key.point,
            message: sha256(signed),
            signature: encoding::decode(signature).try_into().ok(),
        })
    }

    /// The value under which the operation is filed.
    pub fn commit_value(&self) -> [u8; 32] {
        sha256(self.revealed)
    }

    /// Checks that the operation reveals the signed key, and that this key signed it.
    pub fn verify(&self, reveal_value: &Hash) -> Result<(), Flaw> {
        if reveal_value.digest() != Some(&self.revealed) {
            return Err(Flaw::WrongRevealValue);
        }
        self.check_signature(self.message).ok_or(Flaw::BadSignature)
    }

    /// Whether the right key signed the hash of the hash, which is a fault of some clients.
    pub(crate) fn is_hashed_twice(&self) -> bool {
        self.check_signature(sha256(self.message)).is_some()
    }

    fn check_signature(&self, digest: [u8; 32]) -> Option<()> {
        let key = PublicKey::from_slice(&self.point?).ok()?;
        let mut signature = Signature::from_compact(&self.signature?).ok()?;
        signature.normalize_s();
        signature.verify(Message::from_digest(digest), &key).ok()
    }
}

fn check_header(text: &str) -> Result<(), Violation> {
    let [algorithm] = Json::parse(text)?.fields(["alg"])?;
    algorithm.required(|name| expect(name.string()? == "ES256K", "ES256K"))
}

struct RevealedKey {
    hash: [u8; 32],
    /// Uncompressed, if the coordinates have the right length.
    point: Option<[u8; 65]>,
}

fn jwk(json: Json<'_>) -> Result<RevealedKey, Violation> {
    let [kty, crv, x, y] = json.fields(["kty", "crv", "x", "y"])?;
    kty.required(|kty| expect(kty.string()? == "EC", "EC"))?;
    crv.required(|crv| expect(crv.string()? == "secp256k1", "secp256k1"))?;
    let coordinate = |json: Json<'_>| {
        let text = json.string()?;
        expect(
            text.encode_utf16().count() == 43,
            "43 characters: 32 bytes in base64url, with leading zeros kept",
        )?;
        Ok(encoding::decode(&text))
    };
    let (x, y) = (x.required(coordinate)?, y.required(coordinate)?);
    // Each of the 86 characters takes at most six bytes.
    let canonical = json
        .canonical(600)
        .ok_or(Rule::Expected("a secp256k1 key"))?;
    Ok(RevealedKey {
        hash: sha256(canonical.as_str()),
        point: [&[4], x.as_slice(), &y].concat().try_into().ok(),
    })
}

#[cfg(test)]
mod tests;
