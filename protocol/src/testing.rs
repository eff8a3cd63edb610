//! The table macro, and builders of valid JSON for rows to alter.

use std::fmt::{Debug, Display};
use std::panic::{AssertUnwindSafe, catch_unwind};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use secp256k1::{Message, SecretKey, ecdsa};
use sha2::{Digest, Sha256};

use crate::json::Json;
use crate::{Document, Operation, Violation};

/// `table! { function; "name": arguments => result; … }` runs every row, and names all that fail.
macro_rules! table {
    ($run:expr; $($name:literal: $($input:expr),+ => $wanted:expr;)+) => {{
        let rows = [$($crate::testing::row($name, &|| $run($($input),+), $wanted)),+];
        let failures: Vec<String> = rows.into_iter().flatten().collect();
        assert!(failures.is_empty(), "\n{}", failures.join("\n"));
    }};
}
pub(crate) use table;

/// What is wrong with a row, if anything.
pub fn row<T, W>(name: &str, run: &dyn Fn() -> T, wanted: W) -> Option<String>
where
    T: PartialEq<W> + Debug,
    W: Debug,
{
    match catch_unwind(AssertUnwindSafe(run)) {
        Ok(got) if got == wanted => None,
        Ok(got) => Some(format!("row {name:?}: got {got:?}, wanted {wanted:?}")),
        Err(_) => Some(format!("row {name:?}: panicked")),
    }
}

/// `ok`, or `bad` and the place, so that no row passes because of some other fault.
pub fn judge<T>(result: Result<T, Violation>) -> String {
    match result {
        Ok(_) => "ok".into(),
        Err(violation) => format!("bad {}", violation.path()).trim_end().into(),
    }
}

pub fn json(text: &str) -> Json<'_> {
    Json::parse(text).unwrap()
}

/// The value that makes [`set`] remove a property.
pub const ABSENT: &str = "";

/// `text` with `value` at a path such as `patches.0.action`. A new name or position is appended,
/// and the empty path is the whole text.
pub fn set(text: &str, path: &str, value: &str) -> String {
    if path.is_empty() {
        return value.into();
    }
    let (step, rest) = path.split_once('.').unwrap_or((path, ""));
    let parent = json(text);
    let mut children: Vec<(String, String)> = match parent.items() {
        Ok(items) => items
            .enumerate()
            .map(|(at, item)| (at.to_string(), item.text().into()))
            .collect(),
        Err(_) => {
            let members = parent.members().unwrap();
            members
                .map(|(name, one)| (name.into(), one.text().into()))
                .collect()
        }
    };
    match children.iter_mut().find(|(name, _)| name == step) {
        Some((_, child)) => *child = set(child, rest, value),
        None => {
            assert!(rest.is_empty() && value != ABSENT, "there is no {step}");
            children.push((step.into(), value.into()));
        }
    }
    let kept = children.iter().filter(|(_, child)| child != ABSENT);
    if parent.is_list() {
        return format!("[{}]", join(kept.map(|(_, child)| child)));
    }
    let members = kept.map(|(name, child)| format!(r#""{name}":{child}"#));
    format!("{{{}}}", join(members))
}

pub fn join(items: impl IntoIterator<Item = impl Display>) -> String {
    let texts: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    texts.join(",")
}

pub fn quoted(text: impl Display) -> String {
    format!("\"{text}\"")
}

/// A JSON string of `piece`, `times` over.
pub fn long(piece: &str, times: usize) -> String {
    quoted(piece.repeat(times))
}

pub fn b64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// A hash as Sidetree spells it, made without the code under test.
pub fn hash(bytes: impl AsRef<[u8]>) -> String {
    b64([&[0x12, 32], &Sha256::digest(bytes)[..]].concat())
}

/// The same bytes as `hash`, with a spare bit of the last character set.
pub fn respelled(hash: &str) -> String {
    format!("{}{}", &hash[..45], char::from(hash.as_bytes()[45] + 1))
}

fn secret(key: u8) -> SecretKey {
    SecretKey::from_secret_bytes([key; 32]).unwrap()
}

/// The canonical JWK of the key with this number, which starts at 1.
pub fn jwk(key: u8) -> String {
    let point = secret(key).public_key().serialize_uncompressed();
    let (x, y) = (b64(&point[1..33]), b64(&point[33..]));
    format!(r#"{{"crv":"secp256k1","kty":"EC","x":"{x}","y":"{y}"}}"#)
}

pub fn commitment(key: u8) -> String {
    hash(Sha256::digest(jwk(key)))
}

pub const HEADER: &str = r#"{"alg":"ES256K"}"#;

pub fn signature(key: u8, signed: &str) -> [u8; 64] {
    let message = Message::from_digest(Sha256::digest(signed).into());
    ecdsa::sign(message, &secret(key)).serialize_compact()
}

/// A compact JWS, as a JSON string.
pub fn jws(key: u8, payload: &str) -> String {
    let signed = format!("{}.{}", b64(HEADER), b64(payload));
    quoted(format!("{signed}.{}", b64(signature(key, &signed))))
}

/// This and the next two payloads reveal key 1.
pub fn update_payload(delta: &str) -> String {
    format!(
        r#"{{"updateKey":{},"deltaHash":"{}"}}"#,
        jwk(1),
        hash(delta)
    )
}

pub fn recover_payload(delta: &str) -> String {
    let (key, delta, next) = (jwk(1), hash(delta), commitment(3));
    format!(r#"{{"recoveryKey":{key},"deltaHash":"{delta}","recoveryCommitment":"{next}"}}"#)
}

pub fn deactivate_payload(suffix: &str) -> String {
    format!(r#"{{"recoveryKey":{},"didSuffix":"{suffix}"}}"#, jwk(1))
}

/// Names the DID whose suffix is the hash of `did`, and reveals key 1.
pub fn reference(did: &str) -> String {
    format!(
        r#"{{"didSuffix":"{}","revealValue":"{}"}}"#,
        hash(did),
        hash(jwk(1))
    )
}

/// A delta that commits to key 2. It is canonical if its patches are.
pub fn delta(patches: &str) -> String {
    format!(
        r#"{{"patches":[{patches}],"updateCommitment":"{}"}}"#,
        commitment(2)
    )
}

/// A delta that adds the key `id`, whose JWK holds `value` as `n`.
pub fn delta_with(id: &str, value: &str) -> String {
    let key = format!(r#"{{"id":"{id}","publicKeyJwk":{{"n":{value}}},"type":"T"}}"#);
    delta(&format!(
        r#"{{"action":"add-public-keys","publicKeys":[{key}]}}"#
    ))
}

/// A canonical delta of exactly this length.
pub fn delta_of(bytes: usize) -> String {
    delta_with("k", &long("x", bytes - delta_with("k", "\"\"").len()))
}

pub fn suffix_data(delta: &str) -> String {
    let (delta, recovery) = (hash(delta), commitment(1));
    format!(r#"{{"deltaHash":"{delta}","recoveryCommitment":"{recovery}"}}"#)
}

pub fn key_ids(document: &Document) -> String {
    join(document.keys.iter().map(|key| &key.id))
}

/// An operation's kind, with the flaw of the whole or of its delta.
pub fn describe(operation: &Operation) -> String {
    let kind = operation.kind().name();
    match (operation, operation.delta()) {
        (Operation::Unusable { flaw, .. }, _) => format!("no {kind} ({flaw:?})"),
        (_, Some(Err(flaw))) => format!("empty {kind} ({flaw:?})"),
        _ => kind.into(),
    }
}

/// The files of a valid batch: a create, a recover, an update and a deactivate, in the order of
/// `FileKind`. The first three operations carry `deltas`.
pub fn batch_files(deltas: &[String; 3]) -> [String; 5] {
    let data = suffix_data(&deltas[0]);
    let [recovered, updated, ended] = ["recovered", "updated", "ended"].map(reference);
    let [recover, update, deactivate] = [
        recover_payload(&deltas[1]),
        update_payload(&deltas[2]),
        deactivate_payload(&hash("ended")),
    ]
    .map(|payload| format!(r#"[{{"signedData":{}}}]"#, jws(1, &payload)));
    [
        format!(
            r#"{{"coreProofFileUri":"cp","provisionalIndexFileUri":"pi","operations":{{
                "create":[{{"suffixData":{data}}}],
                "recover":[{recovered}],"deactivate":[{ended}]}}}}"#
        ),
        format!(r#"{{"operations":{{"recover":{recover},"deactivate":{deactivate}}}}}"#),
        format!(
            r#"{{"chunks":[{{"chunkFileUri":"ch"}}],"provisionalProofFileUri":"pp",
                "operations":{{"update":[{updated}]}}}}"#
        ),
        format!(r#"{{"operations":{{"update":{update}}}}}"#),
        format!(r#"{{"deltas":[{}]}}"#, join(deltas)),
    ]
}

/// Three deltas that differ, so that one in another's place is noticed.
pub fn deltas() -> [String; 3] {
    ["c", "r", "u"].map(|id| delta_with(id, "1"))
}
