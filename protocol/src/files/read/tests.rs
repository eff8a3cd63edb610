use std::convert::Infallible;

use super::{Batch, BatchReader, Fetched, Step, Terms};
use crate::files::FileKind::{self, *};
use crate::files::gzip::deflate;
use crate::testing::*;
use crate::{AnchorString, Outcome, Reason, Writer};

fn reader(count: u32, terms: Option<Terms>) -> Box<BatchReader> {
    BatchReader::new(AnchorString { count, uri: "ci" }, terms)
}

fn file(text: &str) -> Fetched {
    Fetched::File(deflate(text))
}

fn read(reader: Box<BatchReader>, fetch: impl Fn(FileKind) -> Fetched) -> Batch {
    let Ok(batch) = reader.read_all(|kind, _| Ok::<_, Infallible>(fetch(kind)));
    batch
}

/// Reads the valid batch with `instead` in the place of one file.
fn read_with(replaced: FileKind, instead: Fetched) -> Batch {
    let files = batch_files(&deltas());
    read(reader(4, None), |kind| match kind == replaced {
        true => instead.clone(),
        false => file(&files[kind as usize]),
    })
}

/// The create, the recover, the update and the deactivate, as far as they are known.
fn operations(batch: Batch) -> String {
    join(
        batch
            .operations
            .iter()
            .map(|(_, operation)| describe(operation)),
    )
}

#[test]
fn a_missing_or_invalid_file_leaves_what_the_core_files_give() {
    let yields = |kind, instead| {
        let batch = read_with(kind, instead);
        let (outcome, counts) = (batch.verdict.outcome(), batch.verdict.counts);
        let counts = [
            counts.create,
            counts.recover,
            counts.update,
            counts.deactivate,
        ];
        let operations = batch
            .operations
            .iter()
            .map(|(_, operation)| describe(operation));
        (
            outcome,
            counts,
            join(operations.filter(|one| !one.starts_with("no "))),
        )
    };
    let nothing = |outcome| (outcome, [0; 4], String::new());
    let core = |outcome, flaw| {
        (
            outcome,
            [1, 1, 0, 1],
            format!("empty recover ({flaw}),deactivate"),
        )
    };
    let pending = || core(Outcome::Pending, "FileMissing");
    let partial = || core(Outcome::Partial, "FileInvalid");
    let all = (
        Outcome::Indexed,
        [1; 4],
        "create,recover,update,deactivate".to_owned(),
    );
    table! { yields;
        "every file": Chunk, file(&batch_files(&deltas())[4]) => all;
        "core index missing": CoreIndex, Fetched::Missing => nothing(Outcome::Pending);
        "core index invalid": CoreIndex, file("1") => nothing(Outcome::Rejected);
        "core proof missing": CoreProof, Fetched::Missing => nothing(Outcome::Pending);
        "core proof invalid": CoreProof, file("1") => nothing(Outcome::Rejected);
        "provisional index missing": ProvisionalIndex, Fetched::Missing => pending();
        "provisional index invalid": ProvisionalIndex, file("1") => partial();
        "provisional proof missing": ProvisionalProof, Fetched::Missing => pending();
        "provisional proof invalid": ProvisionalProof, file("1") => partial();
        "chunk missing": Chunk, Fetched::Missing => pending();
        "chunk invalid": Chunk, file("1") => partial();
        "chunk a directory": Chunk, Fetched::Invalid("a directory".into()) => partial();
    }
}

#[test]
fn a_flawed_operation_leaves_the_others_alone() {
    let files = batch_files(&deltas());
    let edit = |kind: FileKind, path: &str, value: &str| {
        operations(read_with(
            kind,
            file(&set(&files[kind as usize], path, value)),
        ))
    };
    let recover = format!(
        r#"{{"signedData":{}}}"#,
        jws(1, &recover_payload(&deltas()[1]))
    );
    let forged = jws(2, &update_payload(&deltas()[2]));
    table! { edit;
        "the create's delta differs": Chunk, "deltas.0", &delta("")
            => "empty create (WrongDelta),recover,update,deactivate";
        "the recover's delta differs": Chunk, "deltas.1", &delta("")
            => "create,empty recover (WrongDelta),update,deactivate";
        "the update's delta differs": Chunk, "deltas.2", &delta("")
            => "create,recover,no update (WrongDelta),deactivate";
        "another signer": ProvisionalProof, "operations.update.0.signedData", &forged
            => "create,recover,no update (BadSignature),deactivate";
        "another reveal value": CoreIndex, "operations.recover.0.revealValue", &quoted(hash(""))
            => "create,no recover (WrongRevealValue),update,deactivate";
        "no proof": CoreProof, "operations", &format!(r#"{{"recover":[{recover},{recover}]}}"#)
            => "create,recover,update,no deactivate (NoProof)";
        "a suffix that no DID has":
            CoreIndex, "operations.recover.0.didSuffix", &quoted(respelled(&hash("recovered")))
            => "create,update,deactivate";
    }
    let extreme = |at: usize| {
        let mut deltas = deltas();
        deltas[at] = delta_with("k", "1e+21");
        let files = batch_files(&deltas);
        operations(read(reader(4, None), |kind| {
            file(&files[kind as usize].replace("1e+21", "1e21"))
        }))
    };
    table! { extreme;
        "1e21 in the create": 0 => "no create (ExtremeNumber),recover,update,deactivate";
        "1e21 in the recover": 1 => "create,no recover (ExtremeNumber),update,deactivate";
        "1e21 in the update": 2 => "create,recover,no update (ExtremeNumber),deactivate";
    }
}

/// Whether the batch is whole with these bytes for one file. No other file may take the blame.
fn accepts(kind: FileKind, stored: Vec<u8>) -> bool {
    match read_with(kind, Fetched::File(stored)).verdict.reason {
        None => true,
        Some(Reason::Invalid { file, .. }) if file == kind => false,
        Some(other) => panic!("{other}"),
    }
}

#[test]
fn each_file_has_a_stored_and_an_inflated_limit() {
    let files = batch_files(&deltas());
    let stored = |kind: FileKind, bytes| {
        let mut padded = deflate(&files[kind as usize]);
        padded.resize(bytes, 0);
        accepts(kind, padded)
    };
    table! { |kind, bytes| [stored(kind, bytes), stored(kind, bytes + 1)];
        "core index stored": CoreIndex, 1_000_000 => [true, false];
        "core proof stored": CoreProof, 2_500_000 => [true, false];
        "provisional index stored": ProvisionalIndex, 1_000_000 => [true, false];
        "provisional proof stored": ProvisionalProof, 2_500_000 => [true, false];
        "chunk stored": Chunk, 10_000_000 => [true, false];
    }
    let inflated = |kind: FileKind, bytes: usize| {
        let text = &files[kind as usize];
        accepts(kind, deflate(&(" ".repeat(bytes - text.len()) + text)))
    };
    table! { |kind, bytes| [inflated(kind, bytes), inflated(kind, bytes + 1)];
        "core index inflated": CoreIndex, 3_000_000 => [true, false];
        "core proof inflated": CoreProof, 7_500_000 => [true, false];
        "provisional index inflated": ProvisionalIndex, 3_000_000 => [true, false];
        "provisional proof inflated": ProvisionalProof, 7_500_000 => [true, false];
        "chunk inflated": Chunk, 30_000_000 => [true, false];
    }
}

#[test]
fn a_files_bytes_are_read_as_node_reads_them() {
    let [_, proof, ..] = batch_files(&deltas());
    let with = |value| accepts(CoreProof, deflate(&set(&proof, "extra", value)));
    table! { with;
        "an unsigned exponent": "1e2" => true;
        "a signed exponent": "1e+2" => false;
    }
    table! { |start: &str| accepts(CoreProof, deflate(&format!("{start}{proof}")));
        "a line break first": "\n" => true;
        "a byte-order mark": "\u{feff}" => false;
    }
    table! { |bytes: &[u8]| crate::files::text(bytes).into_owned();
        "UTF-8": b"a\xc3\xa9" => "aé";
        "stray bytes": b"a\xff\xfeb" => "a\u{fffd}\u{fffd}b";
    }
}

#[test]
fn a_batch_that_lacks_its_lock_yields_nothing() {
    let files = batch_files(&deltas());
    let terms = Terms {
        writer: Writer([0; 20]),
        lock_duration: 150,
        locks: Vec::new(),
    };
    let yields = |count, terms| {
        let batch = read(reader(count, terms), |kind| file(&files[kind as usize]));
        (
            batch.verdict.reason.map(|reason| reason.code()),
            batch.operations.len(),
        )
    };
    table! { yields;
        "a count of 100": 100, Some(terms.clone()) => (None, 4);
        "a count of 101, though it holds 4": 101, Some(terms.clone()) => (Some("lock"), 0);
        "no terms to hold it to": 101, None => (None, 4);
    }
}

#[test]
fn a_file_is_known_from_when_it_is_named_until_it_is_read() {
    let known = |files: &[&String]| {
        let mut reader = reader(4, None);
        for text in files {
            match reader.feed(file(text)) {
                Step::More(next) => reader = next,
                Step::Done(batch) => return batch.verdict.outcome().name().to_owned(),
            }
        }
        let known = reader.known_files();
        assert_eq!(reader.wants(), (known[0].0, known[0].1.as_str()));
        join(known.iter().map(|(kind, uri)| format!("{kind} {uri}")))
    };
    let [ci, cp, pi, pp, ch] = &batch_files(&deltas());
    let only_index = &r#"{"provisionalIndexFileUri":"pi"}"#.to_owned();
    let only_chunk = &r#"{"chunks":[{"chunkFileUri":"ch"}]}"#.to_owned();
    table! { known;
        "at the start": &[] => "core index ci";
        "after the core index": &[ci] => "core proof cp,provisional index pi";
        "after the core proof": &[ci, cp] => "provisional index pi";
        "after the provisional index": &[ci, cp, pi] => "provisional proof pp,chunk ch";
        "after the provisional proof": &[ci, cp, pi, pp] => "chunk ch";
        "after the chunk": &[ci, cp, pi, pp, ch] => "indexed";
        "no core proof named": &[only_index] => "provisional index pi";
        "no provisional proof named": &[ci, cp, only_chunk] => "chunk ch";
        "nothing named": &[&"{}".to_owned()] => "indexed";
        "after an invalid file": &[ci, pi] => "rejected";
    }
}
