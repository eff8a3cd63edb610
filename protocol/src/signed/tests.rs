use secp256k1::SecretKey;

use super::SignedData;
use crate::testing::*;
use crate::{Flaw, Hash};

#[test]
fn a_jws_has_three_plain_parts_and_one_header() {
    let (header, payload) = (b64(HEADER), b64(update_payload("")));
    let parts = |parts: &[&str]| judge(SignedData::update(json(&quoted(parts.join(".")))));
    table! { parts;
        "a signature of the wrong length": &[&header, &payload, "AA"] => "ok";
        "two parts": &[&header, &payload] => "bad";
        "four parts": &[&header, &payload, "AA", "AA"] => "bad";
        "empty header": &["", &payload, "AA"] => "bad";
        "empty payload": &[&header, "", "AA"] => "bad";
        "empty signature": &[&header, &payload, ""] => "bad";
        "padded header": &[&format!("{header}=="), &payload, "AA"] => "bad";
        "padded signature": &[&header, &payload, "AA=="] => "bad";
        "a payload that is no JSON": &[&header, &b64("{"), "AA"] => "bad payload";
    }
    table! { |header| parts(&[&b64(header), &payload, "AA"]);
        "spelled otherwise": r#"{ "alg": "ES256\u004b" }"# => "ok";
        "another algorithm": r#"{"alg":"ES256"}"# => "bad header.alg";
        "no algorithm": "{}" => "bad header.alg";
        "a key id": r#"{"alg":"ES256K","kid":"a"}"# => "bad header";
        "no JSON": "ES256K" => "bad header";
    }
}

#[test]
fn an_update_signs_a_key_and_a_delta_hash() {
    let update = |path: &str, value: &str| {
        judge(SignedData::update(json(&jws(
            1,
            &set(&update_payload(""), path, value),
        ))))
    };
    table! { update;
        "no key": "updateKey", ABSENT => "bad payload.updateKey";
        "no delta hash": "deltaHash", ABSENT => "bad payload.deltaHash";
        "a bad delta hash": "deltaHash", r#""abc""# => "bad payload.deltaHash";
        "unknown property": "extra", "1" => "bad payload";
        "another key type": "updateKey.kty", r#""OKP""# => "bad payload.updateKey.kty";
        "another curve": "updateKey.crv", r#""P-256""# => "bad payload.updateKey.crv";
        "a private part": "updateKey.d", &long("A", 43) => "bad payload.updateKey";
        "x of any 43 characters": "updateKey.x", &long("é", 43) => "ok";
        "x of 42": "updateKey.x", &long("A", 42) => "bad payload.updateKey.x";
        "x of 44": "updateKey.x", &long("A", 44) => "bad payload.updateKey.x";
        "y of 42": "updateKey.y", &long("A", 42) => "bad payload.updateKey.y";
        "no y": "updateKey.y", ABSENT => "bad payload.updateKey.y";
    }
}

#[test]
fn a_recover_also_signs_its_next_commitment() {
    let recover = |path: &str, value: &str| {
        judge(SignedData::recover(json(&jws(
            1,
            &set(&recover_payload(""), path, value),
        ))))
    };
    table! { recover;
        "another commitment": "recoveryCommitment", &quoted(hash("a")) => "ok";
        "no commitment": "recoveryCommitment", ABSENT => "bad payload.recoveryCommitment";
        "a bad commitment": "recoveryCommitment", r#""abc""# => "bad payload.recoveryCommitment";
        "no delta hash": "deltaHash", ABSENT => "bad payload.deltaHash";
        "a bad key": "recoveryKey.crv", ABSENT => "bad payload.recoveryKey.crv";
        "unknown property": "extra", "1" => "bad payload";
    }
}

#[test]
fn a_deactivate_signs_its_did() {
    let did = hash("did");
    let deactivate = |path: &str, value: &str| {
        let jws = jws(1, &set(&deactivate_payload(&did), path, value));
        judge(SignedData::deactivate(json(&jws), Some(&Hash::of("did"))))
    };
    table! { deactivate;
        "its DID": "didSuffix", &quoted(&did) => "ok";
        "another DID": "didSuffix", &quoted(hash("other")) => "bad payload.didSuffix";
        "its DID respelled": "didSuffix", &quoted(respelled(&did)) => "bad payload.didSuffix";
        "no DID": "didSuffix", ABSENT => "bad payload.didSuffix";
        "no key": "recoveryKey", ABSENT => "bad payload.recoveryKey";
        "unknown property": "extra", "1" => "bad payload";
    }
}

/// An update that holds `key`, and whose signature by `signer` went through `alter`.
fn signed(key: &str, signer: u8, alter: fn(&mut Vec<u8>)) -> SignedData {
    let payload = set(&update_payload(""), "updateKey", key);
    let text = format!("{}.{}", b64(HEADER), b64(payload));
    let mut signature = signature(signer, &text).to_vec();
    alter(&mut signature);
    SignedData::update(json(&quoted(format!("{text}.{}", b64(signature))))).unwrap()
}

fn negate_s(signature: &mut Vec<u8>) {
    let s = signature.split_off(32).try_into().unwrap();
    signature.extend(
        SecretKey::from_secret_bytes(s)
            .unwrap()
            .negate()
            .to_secret_bytes(),
    );
}

#[test]
fn the_revealed_key_must_have_signed() {
    let (key, reveal) = (jwk(1), hash(jwk(1)));
    let reordered = set(&set(&key, "crv", ABSENT), "crv", r#""secp256k1""#);
    let off_curve = set(&key, "y", &long("A", 43));
    let (bad, wrong) = (|| Err(Flaw::BadSignature), || Err(Flaw::WrongRevealValue));
    table! { |proof: SignedData, reveal: &str| proof.verify(&Hash::parse(reveal).unwrap());
        "a low S": signed(&key, 1, |_| {}), &reveal => Ok(());
        "a high S": signed(&key, 1, negate_s), &reveal => Ok(());
        "a JWK that is not canonical": signed(&reordered, 1, |_| {}), &reveal => Ok(());
        "another signer": signed(&key, 2, |_| {}), &reveal => bad();
        "a flipped bit": signed(&key, 1, |bytes| bytes[9] ^= 1), &reveal => bad();
        "63 bytes": signed(&key, 1, |bytes| bytes.truncate(63)), &reveal => bad();
        "65 bytes": signed(&key, 1, |bytes| bytes.push(0)), &reveal => bad();
        "a point off the curve": signed(&off_curve, 1, |_| {}), &hash(&off_curve) => bad();
        "another key revealed": signed(&key, 1, |_| {}), &hash(jwk(2)) => wrong();
        "the reveal value respelled": signed(&key, 1, |_| {}), &respelled(&reveal) => wrong();
    }
    table! { |key: &str| Hash::Usual(signed(key, 1, |_| {}).commit_value()).to_string();
        "filed under the hash of the key's digest": &key => commitment(1);
        "whatever the JWK's order": &reordered => commitment(1);
    }
}
