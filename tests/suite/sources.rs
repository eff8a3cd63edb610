//! Sources of files that fail in every way, and files that come by other roads.

use std::fs;

use crate::support::*;

#[test]
fn no_faulty_source_causes_a_verdict_or_a_flood() {
    for (fault, counts) in [
        (Fault::Down, false),
        (Fault::RateLimited, false),
        (Fault::Silent, true),
        (Fault::Endless, true),
        (Fault::CutOff, true),
        (Fault::Lying, true),
    ] {
        let devnet = devnet();
        let owners: Vec<_> = (0..5)
            .map(|at| created(&devnet, &format!("owner {at}")))
            .collect();
        devnet.ipfs.set_fault(fault);
        let setup = Setup::new(&devnet).with("ipfs.timeout", "400ms");
        let node = setup.start();
        until("a few tries", || devnet.ipfs.requests() > 6);
        if counts {
            node.catch_up(&devnet);
        }
        let status = node.status();
        assert_eq!(
            (&status["pending"], &status["synced"]),
            (&json!(5), &json!(counts)),
            "{fault:?}"
        );
        devnet.ipfs.set_fault(Fault::None);
        until("the files", || {
            owners
                .iter()
                .all(|owner| node.resolve(&owner.did()).status == 200)
        });
        assert!(node.stop().matches("WARN").count() <= 2, "{fault:?}");
    }
}

#[test]
fn a_source_that_lies_is_named_and_tried_last() {
    let devnet = devnet();
    let liar = devnet.another_source().unwrap();
    liar.set_fault(Fault::Lying);
    created(&devnet, "first");
    let setup = Setup::new(&devnet)
        .with("ipfs.api", &liar.url)
        .with("ipfs.gateways", &devnet.ipfs.url);
    let node = setup.synced(&devnet);
    let (asked, second) = (liar.requests(), created(&devnet, "second"));
    node.catch_up(&devnet);
    assert_eq!(
        (node.resolve(&second.did()).status, liar.requests()),
        (200, asked)
    );
    assert_has(
        node.get("/metrics").text(),
        format!(r#"kind="lied",source="{}"}} 1"#, liar.url),
    );
    assert_has(
        node.stop(),
        format!("{} sent bytes that do not match", liar.url),
    );
}

#[test]
fn a_file_that_never_comes_holds_up_nothing() {
    let devnet = devnet();
    devnet.ipfs.set_fault(Fault::Searching);
    let setup = Setup::new(&devnet).with("ipfs.timeout", "1h");
    let node = setup.synced(&devnet);
    for at in 0..250 {
        devnet.anchor(
            &[Controller::new(&format!("never {at}")).create()],
            &withholding(FileKind::CoreIndex),
        );
    }
    let (same_block, later) = (created(&devnet, "same block"), created(&devnet, "later"));
    until("the others", || {
        [&same_block, &later]
            .iter()
            .all(|owner| node.resolve(&owner.did()).status == 200)
    });
    assert_eq!(
        (node.status()["pending"].take(), node.get("/ready").status),
        (json!(250), 200)
    );
}

#[test]
fn the_back_off_lasts_across_restarts() {
    let devnet = devnet();
    let (txid, _) = devnet.anchor(
        &[Controller::new("slow").create()],
        &withholding(FileKind::Chunk),
    );
    devnet.mine();
    let setup = Setup::new(&devnet)
        .with("ipfs.retry_after", "1h")
        .with("ipfs.max_retry_after", "1day");
    let missing = || setup.synced(&devnet).json(&format!("/anchors/{txid}"))["missing"].take();
    let (first, asked) = (missing(), devnet.ipfs.requests());
    assert_eq!(
        (missing(), devnet.ipfs.requests(), &first["attempts"]),
        (first.clone(), asked, &json!(1))
    );
}

#[test]
fn another_sidelight_is_a_whole_source() {
    let (recording, devnet) = recording("batches");
    recording.play(&devnet, &recording.steps[0]);
    let first = Setup::new(&devnet);
    let original = first.synced(&devnet);
    let second = Setup::new(&devnet)
        .without("ipfs.api")
        .with("ipfs.gateways", format!("{}/ipfs/", original.address()));
    assert_eq!(second.synced(&devnet).everything(), original.everything());
    assert_eq!(
        original
            .get("/ipfs/QmYgSnxekNsHTWCZ2qKDAMG6u9XFJPoQGdEw5eKuEY1YfR?format=raw")
            .status,
        404
    );
    assert_eq!(original.get("/ipfs/nonsense?format=raw").status, 400);
}

#[test]
fn what_is_read_is_pinned_if_asked() {
    let devnet = devnet();
    let (_, batch) = devnet.anchor(&[Controller::new("pinned").create()], &Anchoring::default());
    devnet.mine();
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    assert!(!devnet.is_pinned(batch.uri(FileKind::Chunk)));
    let setup = setup.with("ipfs.pin", true);
    let _node = setup.start();
    until("the pins", || {
        batch.files.iter().all(|(_, uri)| devnet.is_pinned(uri))
    });
}

#[test]
fn lost_files_can_be_supplied_from_a_folder_or_a_car_file() {
    let (recording, devnet) = recording("upheaval");
    recording.play(&devnet, &recording.steps[0]);
    let setup = Setup::new(&devnet)
        .with("ipfs.retry_after", "1h")
        .with("ipfs.max_retry_after", "1h");
    setup.cli(&["sync"]).ok();
    let missing = || -> Vec<Value> {
        setup
            .cli(&["files", "missing", "--json"])
            .ok()
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };
    let chunk = missing()
        .into_iter()
        .find(|file| file["file"] == "chunk")
        .unwrap();
    assert_eq!(missing().len(), 4);

    // The file as `ipfs cat` gives it: from its gzip header to the size field that ends its block.
    let block = devnet.block(chunk["cid"].as_str().unwrap()).unwrap();
    let start = block
        .windows(2)
        .position(|pair| pair == [0x1f, 0x8b])
        .unwrap();
    fs::create_dir_all(setup.path("found/deep")).unwrap();
    fs::write(
        setup.path("found/deep/any name"),
        &block[start..block.len() - 3],
    )
    .unwrap();
    assert_has(
        setup.cli(&["files", "import", "found"]).ok(),
        "advanced 1 anchor; 3 still pending",
    );

    let node = setup.synced(&devnet);
    let car = repository().join("tests/crosscheck/recordings/upheaval/files.car");
    let bytes = fs::read(&car).unwrap();
    fs::write(setup.path("cut.car"), &bytes[..100]).unwrap();
    assert_has(
        setup.cli(&["files", "import", "cut.car"]).failure(),
        "cut short",
    );
    assert_has(
        setup.cli(&["files", "import", car.to_str().unwrap()]).ok(),
        "running node",
    );
    until("the imported files", || node.status()["pending"] == 0);
}
