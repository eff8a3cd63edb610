//! Most rows change one value in a file of the valid batch.

use super::{CoreIndex, ProvisionalIndex, chunk, core_proof, provisional_proof};
use crate::testing::*;

/// The JSON text of the value that `names` lead to.
fn get(text: &str, names: &[&'static str]) -> String {
    let step = |parent, name: &&'static str| {
        crate::json::Json::some_fields(parent, [*name]).unwrap()[0]
            .value
            .unwrap()
    };
    names.iter().fold(json(text), step).text().into()
}

fn created() -> String {
    quoted(hash(suffix_data(&deltas()[0])))
}

#[test]
fn a_core_indexs_properties_are_optional() {
    table! { |name, value: &str| judge(CoreIndex::read(json(&set("{}", name, value)), 1));
        "nothing": "", "{}" => "ok";
        "a list": "", "[]" => "bad";
        "unknown property": "extra", "1" => "bad";
        "lock id of 200 bytes": "writerLockId", &long("a", 200) => "ok";
        "lock id of 201 bytes": "writerLockId", &long("a", 201) => "bad writerLockId";
        "lock id of 202 bytes in 101 units": "writerLockId", &long("é", 101) => "bad writerLockId";
        "null lock id": "writerLockId", "null" => "bad writerLockId";
        "URI of 100": "provisionalIndexFileUri", &long("a", 100) => "ok";
        "URI of 101": "provisionalIndexFileUri", &long("a", 101) => "bad provisionalIndexFileUri";
        "null URI": "provisionalIndexFileUri", "null" => "bad provisionalIndexFileUri";
        "nothing to prove": "coreProofFileUri", r#""cp""# => "bad coreProofFileUri";
        "empty lists": "operations", r#"{"create":[],"recover":[],"deactivate":[]}"# => "ok";
        "operations an empty list": "operations", "[]" => "ok";
        "operations a number": "operations", "7" => "ok";
        "operations a boolean": "operations", "true" => "ok";
        "operations an empty string": "operations", r#""""# => "ok";
        "operations another list": "operations", "[1]" => "bad operations";
        "operations another string": "operations", r#""a""# => "bad operations";
        "operations null": "operations", "null" => "bad operations";
        "updates": "operations", r#"{"update":[]}"# => "bad operations";
        "null creates": "operations", r#"{"create":null}"# => "bad operations.create";
    }
}

#[test]
fn a_core_index_names_the_files_that_its_operations_need() {
    let [core, ..] = batch_files(&deltas());
    let (index, proof) = ("provisionalIndexFileUri", "coreProofFileUri");
    let only = |kind, uris: &[&str]| {
        let file = format!(
            r#"{{"operations":{{"{kind}":{}}}}}"#,
            get(&core, &["operations", kind])
        );
        let file = uris
            .iter()
            .fold(file, |file, uri| set(&file, uri, r#""a""#));
        judge(CoreIndex::read(json(&file), 1))
    };
    table! { only;
        "a create": "create", &[index] => "ok";
        "a create without an index": "create", &[] => "bad provisionalIndexFileUri";
        "a create with a proof": "create", &[index, proof] => "bad coreProofFileUri";
        "a recover": "recover", &[index, proof] => "ok";
        "a recover without an index": "recover", &[proof] => "bad provisionalIndexFileUri";
        "a recover without a proof": "recover", &[index] => "bad coreProofFileUri";
        "a deactivate": "deactivate", &[proof] => "ok";
        "a deactivate with an index": "deactivate", &[index, proof] => "ok";
        "a deactivate without a proof": "deactivate", &[] => "bad coreProofFileUri";
    }
}

#[test]
fn a_core_index_holds_count_operations_of_different_dids() {
    let [core, ..] = batch_files(&deltas());
    table! { |count| judge(CoreIndex::read(json(&core), count));
        "fewer than the count": 4 => "ok";
        "as many": 3 => "ok";
        "more": 2 => "bad";
    }
    let edit = |path: &str, value: &str| {
        judge(CoreIndex::read(
            json(&set(&core, &format!("operations.{path}"), value)),
            9,
        ))
    };
    let create = format!(r#"{{"suffixData":{}}}"#, suffix_data(&deltas()[0]));
    table! { edit;
        "another recover": "recover.1", &reference("other") => "ok";
        "recovered twice": "recover.1", &reference("recovered") => "bad operations";
        "recovered and deactivated": "deactivate.0", &reference("recovered") => "bad operations";
        "created twice": "create.1", &create => "bad operations";
        "created and recovered": "recover.0.didSuffix", &created() => "bad operations";
        "a respelled suffix is another":
            "deactivate.0.didSuffix", &quoted(respelled(&hash("recovered"))) => "ok";
        "unknown in a create": "create.0.extra", "1" => "bad operations.create[0]";
        "no suffix data": "create.0", "{}" => "bad operations.create[0].suffixData";
        "unknown in a reference": "recover.0.extra", "1" => "bad operations.recover[0]";
        "a bad suffix": "recover.0.didSuffix", r#""a""# => "bad operations.recover[0].didSuffix";
        "no reveal value":
            "deactivate.0.revealValue", ABSENT => "bad operations.deactivate[0].revealValue";
    }
}

#[test]
fn a_provisional_index_has_one_chunk_and_updates_of_other_dids() {
    let [core, _, file, ..] = batch_files(&deltas());
    let core = CoreIndex::read(json(&core), 3).unwrap();
    let read = |file: &str, count| judge(ProvisionalIndex::read(json(file), &core, count));
    let (uri, proof) = ("chunks.0.chunkFileUri", "provisionalProofFileUri");
    let bare = set(&set(&file, "operations", ABSENT), proof, ABSENT);
    table! { read;
        "the count is reached": &file, 4 => "ok";
        "the count is passed": &file, 3 => "bad";
        "only a chunk": &bare, 3 => "ok";
        "an empty list of updates": &set(&bare, "operations", r#"{"update":[]}"#), 3 => "ok";
    }
    table! { |path, value: &str| read(&set(&file, path, value), 9);
        "unknown property": "extra", "1" => "bad";
        "chunks absent": "chunks", ABSENT => "bad chunks";
        "no chunk": "chunks", "[]" => "bad chunks";
        "two chunks": "chunks.1", r#"{"chunkFileUri":"b"}"# => "bad chunks";
        "unknown in a chunk": "chunks.0.extra", "1" => "bad chunks[0]";
        "chunk URI of 100": uri, &long("a", 100) => "ok";
        "chunk URI of 101": uri, &long("a", 101) => "bad chunks[0].chunkFileUri";
        "proof URI of 101": proof, &long("a", 101) => "bad provisionalProofFileUri";
        "no proof": proof, ABSENT => "bad provisionalProofFileUri";
        "nothing to prove": "operations.update", "[]" => "bad provisionalProofFileUri";
        "operations without updates": "operations", "{}" => "bad operations.update";
        "operations an empty list": "operations", "[]" => "bad operations";
        "unknown in operations": "operations.create", "[]" => "bad operations";
        "another update": "operations.update.1", &reference("other") => "ok";
        "updated twice": "operations.update.1", &reference("updated") => "bad the batch";
        "also deactivated": "operations.update.0", &reference("ended") => "bad the batch";
        "also created": "operations.update.0.didSuffix", &created() => "bad the batch";
    }
}

fn proof(payload: &str) -> String {
    format!(r#"{{"signedData":{}}}"#, jws(1, payload))
}

#[test]
fn a_core_proof_has_as_many_proofs_as_references_in_all() {
    let [core, file, ..] = batch_files(&deltas());
    let read = |core: &str, file: &str| {
        judge(core_proof(
            json(file),
            &CoreIndex::read(json(core), 9).unwrap(),
        ))
    };
    let recover = proof(&recover_payload(""));
    let [ended, other] = ["ended", "other"].map(|did| proof(&deactivate_payload(&hash(did))));
    table! { |path, value: &str| read(&core, &set(&file, path, value));
        "unknown at the top": "extra", "1" => "ok";
        "unknown in operations": "operations.update", "[]" => "bad operations";
        "unknown in a proof": "operations.recover.0.extra", "1" => "bad operations.recover[0]";
        "no operations": "operations", ABSENT => "bad operations";
        "a null list": "operations.recover", "null" => "bad operations.recover";
        "one too few": "operations.recover", "[]" => "bad operations";
        "one too many": "operations.recover.1", &recover => "bad operations";
        "only the total is right":
            "operations", &format!(r#"{{"recover":[{recover},{recover}]}}"#) => "ok";
        "a deactivate's proof for a recover":
            "operations.recover.0", &ended => "bad operations.recover[0].signedData.payload";
    }
    let core = set(&core, "operations.deactivate.1", &reference("other"));
    let signed_did = |at| format!("bad operations.deactivate[{at}].signedData.payload.didSuffix");
    table! { |list: String| read(&core, &set(&file, "operations.deactivate", &list));
        "deactivates in order": format!("[{ended},{other}]") => "ok";
        "deactivates swapped": format!("[{other},{ended}]") => signed_did(0);
        "a deactivate repeated": format!("[{ended},{ended}]") => signed_did(1);
    }
}

#[test]
fn a_provisional_proof_has_one_proof_for_each_update() {
    let [.., file, _] = batch_files(&deltas());
    table! { |path, value: &str| judge(provisional_proof(json(&set(&file, path, value)), 1));
        "unknown at the top": "extra", "1" => "ok";
        "unknown in operations": "operations.recover", "[]" => "bad operations";
        "unknown in a proof": "operations.update.0.extra", "1" => "bad operations.update[0]";
        "no list": "operations", "{}" => "bad operations.update";
        "one too few": "operations.update", "[]" => "bad operations.update";
        "one too many":
            "operations.update.1", &proof(&update_payload("")) => "bad operations.update";
        "no JWS": "operations.update.0.signedData", "{}" => "bad operations.update[0].signedData";
    }
}

#[test]
fn a_chunk_has_one_valid_delta_for_each_operation() {
    let [.., file] = batch_files(&deltas());
    table! { |path, value: &str| judge(chunk(json(&set(&file, path, value)), 3));
        "any valid delta": "deltas.2", &delta_of(1000) => "ok";
        "one too large": "deltas.2", &delta_of(1001) => "bad deltas[2]";
        "one that is null": "deltas.1", "null" => "bad deltas[1]";
        "one too few": "deltas.2", ABSENT => "bad deltas";
        "one too many": "deltas.3", &delta("") => "bad deltas";
        "no list": "deltas", ABSENT => "bad deltas";
        "unknown property": "extra", "1" => "bad";
    }
}
