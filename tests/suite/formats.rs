//! What a released format stored must open, whole, in every later release. Never regenerate its
//! folder in `tests/fixtures`; a new format gets a folder of its own from `make_a_fixture`.

use std::fs;
use std::path::Path;

use crate::support::*;

/// The network that the fixture was made on, as it stood then.
fn network() -> World {
    let mut world = World::after(1, 30);
    // An anchor under a lock, one that lacks a file, and a transaction that is no anchor.
    let lock = world
        .devnet
        .chain()
        .lock(&Devnet::key("locker"), 20, 50_000_000);
    let large = world
        .devnet
        .store(&[Controller::new("locked").create()], Some(&lock));
    world.devnet.write(
        &format!("150.{}", large.uri(FileKind::CoreIndex)),
        &Anchoring {
            writer: Some("locker"),
            ..Anchoring::default()
        },
    );
    world.devnet.anchor(
        &[Controller::new("waiting").create()],
        &withholding(FileKind::Chunk),
    );
    world
        .devnet
        .chain()
        .pay([&[0x6a, 5][..], b"ion:x"].concat(), 0);
    world.block();
    world
}

fn answers(node: &Client) -> Value {
    let mut all = node.everything();
    let dids = all["dids"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item["did"].as_str().unwrap());
    all["documents"] = dids.map(|did| node.resolve(did).json()).collect();
    all
}

fn queue(node: &Client) -> Value {
    ["in flight", "queued"]
        .map(|name| node.json(&format!("/operations/{}", Controller::new(name).did())))
        .into_iter()
        .map(|report| {
            json!([
                report["type"],
                report["status"],
                report["txid"],
                report["accepted"]
            ])
        })
        .collect()
}

#[test]
#[ignore = "run by hand, with FIXTURE set to a new folder, when the format changes"]
fn make_a_fixture() {
    let Ok(target) = std::env::var("FIXTURE") else {
        return;
    };
    let (world, target) = (network(), Path::new(&target));
    let setup = Setup::new(&world.devnet).with_writer(&world.devnet);
    let node = setup.synced(&world.devnet);
    crate::writer::submit(&node, &Controller::new("in flight").create());
    until("an anchor", || world.devnet.chain().waiting() > 0);
    crate::writer::submit(&node, &Controller::new("queued").create());
    let expected = json!({"answers": answers(&node), "events": node.events(0, ""), "queue": queue(&node), "indexId": node.status()["indexId"]});
    let proof = node.get(&format!("/dids/{}/proof", Controller::new("locked").did()));
    node.stop();
    setup.cli(&["archive", "create", "data/archive"]).ok();
    fs::write(setup.path("data/proof.json"), proof.bytes).unwrap();
    fs::write(setup.path("data/expected.json"), format!("{expected}\n")).unwrap();
    // RocksDB's own notes name the machine's paths, and it needs none of them.
    let notes = contents(&setup.path("data"))
        .into_iter()
        .filter(|(path, _)| {
            ["LOG", "OPTIONS"].iter().any(|name| {
                path.file_name()
                    .unwrap()
                    .to_str()
                    .unwrap()
                    .starts_with(name)
            })
        });
    notes.for_each(|(path, _)| fs::remove_file(path).unwrap());
    copy_folder(&setup.path("data"), target);
}

/// Later releases may add to an answer, but must keep all that it had.
#[track_caller]
fn assert_keeps(now: &Value, then: &Value) {
    match (now, then) {
        // A page of operations is kept as text.
        (Value::String(now), Value::String(then)) if then.starts_with(r#"{"items":"#) => {
            let [now, then] = [now, then].map(|page| serde_json::from_str(page).unwrap());
            assert_keeps(&now, &then);
        }
        // Reasons are for people, and may be reworded.
        (Value::Object(now), Value::Object(then)) => then
            .iter()
            .filter(|(name, _)| *name != "reason")
            .for_each(|(name, value)| assert_keeps(&now[name], value)),
        (Value::Array(now), Value::Array(then)) if now.len() == then.len() => now
            .iter()
            .zip(then)
            .for_each(|(now, then)| assert_keeps(now, then)),
        _ => assert_eq!(now, then),
    }
}

fn offline(devnet: &Devnet) -> Setup {
    Setup::new(devnet)
        .with_writer(devnet)
        .with("bitcoin.url", free_address())
        .with("ipfs.api", free_address())
}

#[test]
fn format_1_opens_whole() {
    assert_opens_whole("format-1");
}

#[test]
fn format_2_opens_whole() {
    assert_opens_whole("format-2");
}

fn assert_opens_whole(name: &str) {
    let (fixture, devnet) = (repository().join("tests/fixtures").join(name), devnet());
    let expected: Value =
        serde_json::from_slice(&fs::read(fixture.join("expected.json")).unwrap()).unwrap();
    let setup = offline(&devnet);
    copy_folder(&fixture, &setup.path("data"));
    let node = setup.start();
    assert_keeps(
        &json!({"answers": answers(&node), "events": node.events(0, ""), "queue": queue(&node), "indexId": node.status()["indexId"]}),
        &expected,
    );
    let events = node.events(0, "&type=did");
    for item in node.list("/dids?") {
        let last = events.iter().rfind(|event| event["did"] == item["did"]);
        assert_eq!(last.unwrap()["deactivated"], item["deactivated"]);
    }
    assert_has(setup.cli(&["verify"]).ok(), "No difference");
    let label = fs::read_to_string(setup.path("data/sidelight.json")).unwrap();
    assert_has(label, r#""format": 2"#);
    assert_has(
        setup.cli(&["verify-proof", "data/proof.json"]).ok(),
        "The proof holds",
    );

    let restored = offline(&devnet);
    restored
        .cli(&[
            "archive",
            "restore",
            fixture.join("archive").to_str().unwrap(),
        ])
        .ok();
    assert_keeps(&answers(&restored.start()), &expected["answers"]);
}

#[test]
fn a_newer_format_is_refused_untouched() {
    let devnet = devnet();
    for (label, newer, untouched, format) in [
        (
            "sidelight.json",
            r#"{"format": 3, "something": "new"}"#,
            "data",
            3,
        ),
        ("writer/format", "3", "data/writer", 3),
    ] {
        let setup = offline(&devnet);
        copy_folder(
            &repository().join("tests/fixtures/format-1"),
            &setup.path("data"),
        );
        fs::write(setup.path("data").join(label), newer).unwrap();
        let before = contents(&setup.path(untouched));
        assert_has(
            setup.cli(&["run"]).failure(),
            format!("format {format}, from a newer sidelight"),
        );
        assert!(contents(&setup.path(untouched)) == before);
    }
}
