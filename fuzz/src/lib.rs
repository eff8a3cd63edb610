//! A fuzz target for each parser that we wrote. `make fuzz` runs them under libFuzzer, and `make
//! test` runs each on a few seeded mutations of its samples.

mod samples;

use std::convert::Infallible;
use std::io::Write;

pub use samples::samples;
use sidelight_archive::Proof;
use sidelight_cas::{CarReader, Walk};
use sidelight_devnet::Devnet;
use sidelight_ledger::{Header, fuzzing};
use sidelight_protocol::files::{BatchReader, Fetched, write_batch};
use sidelight_protocol::json::Json;
use sidelight_protocol::{AnchorString, Did, LockId, Submission, sha256, typed};
use sidelight_resolver::{Absence, Media, Options, Query};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 12] = [
    ("script", fuzzing::script),
    ("block", fuzzing::block),
    ("wire", fuzzing::wire),
    ("undo", fuzzing::undo),
    ("block-files", block_files),
    ("json", json),
    ("batch", batch),
    ("request", request),
    ("ipfs", ipfs),
    ("did-url", did_url),
    ("archive", archive),
    ("proof", proof),
];

/// The same bytes serve as the block file and as the undo file.
fn block_files(bytes: &[u8]) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    ["blk00000.dat", "rev00000.dat"]
        .into_iter()
        .for_each(|name| std::fs::write(folder.path().join(name), bytes).expect("room"));
    let header = bytes.get(8..).and_then(<[u8]>::first_chunk).copied();
    fuzzing::block_files(folder.path(), Header(header.unwrap_or([0; 80])));
}

/// Agrees with `serde_json` wherever that has an opinion, and canonical form is a fixed point
/// within any limit.
fn json(bytes: &[u8]) {
    _ = typed::saved(bytes);
    let text = String::from_utf8_lossy(bytes);
    let theirs = serde_json::from_str::<serde_json::Value>(&text);
    let Ok(ours) = Json::parse(&text) else {
        return assert!(theirs.is_err());
    };
    assert!(serde_json::from_str::<&serde_json::value::RawValue>(&text).is_ok());
    if let Ok(twice) = Json::parse(&format!("[{text},{text}]")) {
        assert!(
            twice
                .items()
                .expect("it is a list")
                .map(Json::text)
                .eq([ours.text(); 2])
        );
    }
    let canonical = ours.canonical(usize::MAX).expect("there is no limit");
    let (once, length) = (canonical.as_str(), canonical.as_str().len());
    assert_eq!(
        Json::parse(once)
            .ok()
            .and_then(|again| again.canonical(length))
            .expect("it is JSON")
            .as_str(),
        once
    );
    assert_eq!(ours.canonical(length).expect("it fits").as_str(), once);
    assert!(ours.canonical(length - 1).is_none());
    // Another spelling of the same value, with other escapes and another order, has the same
    // canonical form.
    if let Ok(theirs) = theirs {
        assert_eq!(
            Json::parse(&format!("{theirs:#}"))
                .ok()
                .and_then(|json| json.canonical(length))
                .expect("it fits")
                .as_str(),
            once
        );
    }
}

/// The files, inflated, in the order in which they are read and with a zero byte between them.
fn batch(bytes: &[u8]) {
    let mut files = bytes.split(|byte| *byte == 0).map(|text| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::none());
        encoder
            .write_all(text)
            .and_then(|()| encoder.finish())
            .map_or(Fetched::Missing, Fetched::File)
    });
    let reader = || BatchReader::new(AnchorString { count: 9, uri: "" }, None);
    let Ok(batch) =
        reader().read_all(|_, _| Ok::<_, Infallible>(files.next().unwrap_or(Fetched::Missing)));
    let dids: std::collections::HashSet<_> =
        batch.operations.iter().map(|(suffix, _)| suffix).collect();
    assert!(dids.len() == batch.operations.len() && dids.len() <= 9);
    _ = (
        reader().feed(Fetched::File(bytes.to_vec())),
        LockId::parse(&String::from_utf8_lossy(bytes)),
    );
}

/// Whatever the writer accepts reads back from a batch as the same operation.
fn request(bytes: &[u8]) {
    let Ok(Submission { request, operation }) = Submission::read(bytes) else {
        return;
    };
    let mut files = Vec::new();
    let Ok(uri) = write_batch(std::slice::from_ref(&request), None, |file| {
        files.push(file.bytes);
        Ok::<_, Infallible>((files.len() - 1).to_string())
    });
    let fetch = |_, uri: &str| {
        uri.parse::<usize>()
            .map(|at| Fetched::File(files[at].clone()))
    };
    let batch = BatchReader::new(
        AnchorString {
            count: 1,
            uri: &uri,
        },
        None,
    )
    .read_all(fetch)
    .expect("it names its own files");
    assert_eq!(
        (batch.verdict.reason, batch.operations),
        (None, vec![(request.suffix(), operation)])
    );
}

/// As a CAR file, as a URI, and as the block behind every link of a graph.
fn ipfs(bytes: &[u8]) {
    CarReader::new(bytes)
        .into_iter()
        .flatten()
        .take_while(Result::is_ok)
        .for_each(drop);
    _ = Walk::new(&String::from_utf8_lossy(bytes), 1000).read(|_| Ok::<_, Infallible>(None));
    let (root, mut blocks) = (sidelight_cas::import(b"").0.to_string(), 0..20);
    _ = Walk::new(&root, 1000)
        .advance(|_| Ok::<_, Infallible>(blocks.next().map(|_| bytes.to_vec())));
}

/// A DID URL, and on a second line an `Accept` header. Every answer is JSON, and every location
/// fits a header.
fn did_url(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let (url, accept) = text.split_once('\n').unwrap_or((&text, ""));
    _ = Did::parse(url, "ion");
    let answer = Query::parse(url, Options::default(), "ion").and_then(|query| {
        query.answer(
            Err(Absence::default()),
            query.negotiate(Some(accept))?,
            None,
        )
    });
    let answer = answer
        .unwrap_or_else(|error| sidelight_resolver::w3c_error(&error, Some(accept), false, None));
    match answer.location {
        Some(location) => {
            assert!(
                answer.media == Media::UriList
                    && location.bytes().all(|byte| byte.is_ascii_graphic())
            )
        }
        None => assert!(Json::parse(&answer.body).is_ok()),
    }
}

/// It is sealed with a true checksum, so that a change meets the checks behind that one.
fn archive(bytes: &[u8]) {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let (data_dir, sealed) = (folder.path().join("data"), [bytes, &sha256(bytes)].concat());
    let restore = sidelight_archive::Restore {
        source: "an archive",
        data_dir: &data_dir,
        network: &Devnet::small_network(),
        may_replace: false,
    };
    let restored = restore.from(&sealed[..], &mut |_, _| true);
    assert_eq!(restored.is_ok(), data_dir.exists());
}

fn proof(bytes: &[u8]) {
    _ = Proof::parse(&String::from_utf8_lossy(bytes))
        .and_then(|proof| proof.check(Some(&Devnet::small_network())));
}

#[cfg(test)]
mod tests {
    use super::*;

    fn mutate(sample: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
        const TELLING: &[u8] = b"\0\x01\x4c\x4e\x6a\x7f\x80\xfd\xff\"\\{}[],:%.0e-/#?&";
        let mut bytes = sample.to_vec();
        for _ in 0..random.usize(1..4) {
            let start = random.usize(..=bytes.len());
            let end = (start + random.usize(..4).pow(3)).min(bytes.len());
            let from = random.usize(..sample.len());
            let new = match random.u32(..5) {
                0 => Vec::new(),
                1 => sample[from..sample.len().min(from + random.usize(..60))].to_vec(),
                2 => vec![TELLING[random.usize(..TELLING.len())]],
                _ => (start..end).map(|_| random.u8(..)).collect(),
            };
            bytes.splice(start..end, new);
        }
        bytes
    }

    #[test]
    fn every_parser_holds_on_seeded_mutations() {
        for (name, target) in TARGETS {
            let (samples, mut random) = (samples(name), fastrand::Rng::with_seed(9));
            assert!(!samples.is_empty(), "{name}");
            samples.iter().for_each(|sample| target(sample));
            for sample in samples
                .iter()
                .cycle()
                .take(if name == "archive" { 40 } else { 3000 })
            {
                let bytes = mutate(sample, &mut random);
                assert!(
                    std::panic::catch_unwind(|| target(&bytes)).is_ok(),
                    "{name}: {}",
                    bytes.escape_ascii()
                );
            }
        }
    }
}
