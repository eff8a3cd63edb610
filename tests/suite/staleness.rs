//! A node that is not current says so everywhere, and why.

use rustix::process::Signal;

use crate::support::*;

/// Waits until every way of asking gives this reason, or none if it is empty.
#[track_caller]
fn says(setup: &Setup, node: &Running, owner: &Controller, code: &str) {
    until(&format!("the reason {code:?}"), || {
        node.stale(&owner.did()) == code
    });
    let (did, unknown, status) = (owner.did(), Controller::new("unknown"), node.status());
    let expected = Some(code).filter(|code| !code.is_empty());
    assert_eq!(
        (status["stale"]["code"].as_str(), &status["current"]),
        (expected, &json!(code.is_empty()))
    );
    for (path, metadata) in [
        (format!("/identifiers/{did}"), "didResolutionMetadata"),
        (
            format!("/identifiers/{did}?versionTime=2030-01-01T00:00:00Z"),
            "didResolutionMetadata",
        ),
        (
            format!("/identifiers/{}", unknown.did()),
            "didResolutionMetadata",
        ),
        (
            format!("/identifiers/{}", unknown.long_form()),
            "didResolutionMetadata",
        ),
        (
            "/identifiers/did:web:example.com".to_owned(),
            "didResolutionMetadata",
        ),
        (format!("/1.0/identifiers/{did}"), "didResolutionMetadata"),
        (
            format!("/1.0/identifiers/{}", unknown.did()),
            "didResolutionMetadata",
        ),
        (
            format!("/1.0/identifiers/{did}%23key-1"),
            "dereferencingMetadata",
        ),
        (format!("/identifiers{did}"), ""),
        (format!("/dids/{did}/proof"), ""),
        ("/dids".to_owned(), ""),
    ] {
        let answer = node.get(&path);
        let height = status["tip"]["height"].as_u64().unwrap_or(0);
        assert_eq!(
            [
                "sidelight-stale",
                "sidelight-height",
                "sidelight-seq",
                "access-control-expose-headers"
            ]
            .map(|name| answer.header(name)),
            [code, &height.to_string(), &status["seq"].to_string(), "*"],
            "{path}"
        );
        assert!(
            metadata.is_empty() || answer.json()[metadata]["stale"]["code"].as_str() == expected,
            "{}",
            answer.text()
        );
    }
    assert_eq!(
        node.get("/ready").status,
        if code.is_empty() { 200 } else { 503 }
    );
    assert_has(
        node.get("/metrics").text(),
        format!("\nsidelight_stale {}\n", u8::from(!code.is_empty())),
    );
    for command in [
        &["resolve", &did][..],
        &["explain", &did],
        &["tail", "--no-follow"],
        &["export", "--out", "out"],
    ] {
        let warning = setup.cli(command).err;
        assert!(
            warning.contains("may be stale") != code.is_empty() && warning.contains(code),
            "{warning}"
        );
    }
    let manifest: Value =
        serde_json::from_slice(&std::fs::read(setup.path("out/manifest.json")).unwrap()).unwrap();
    assert_eq!(
        ["current", "stale", "pending"].map(|name| &manifest[name]),
        ["current", "stale", "pending"].map(|name| &status[name])
    );
    let (doctor, printed) = (setup.cli(&["doctor"]), setup.cli(&["status"]).ok());
    assert!(
        doctor.success == code.is_empty() && doctor.out.contains(code) && printed.contains(code),
        "{doctor:?}{printed}"
    );
}

#[test]
fn each_fault_of_the_bitcoin_node_shows_until_the_node_has_caught_up() {
    let devnet = devnet();
    let owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet);
    devnet.core().down = true;
    let node = setup.start();
    says(&setup, &node, &owner, "ledger_unreachable");
    devnet.core().down = false;
    says(&setup, &node, &owner, "");
    let tag = node
        .get(&format!("/identifiers{}", owner.did()))
        .header("etag")
        .to_owned();

    devnet.core().headers_ahead = 3;
    says(&setup, &node, &owner, "ledger_behind");
    assert_eq!(
        node.get_with(
            &format!("/identifiers{}", owner.did()),
            &[("if-none-match", &tag)]
        )
        .status,
        200
    );
    // The scan goes on meanwhile.
    let meanwhile = created(&devnet, "meanwhile");
    until("the new DID", || {
        node.resolve(&meanwhile.did()).status == 200
    });
    devnet.core().headers_ahead = 2;
    says(&setup, &node, &owner, "");

    *devnet.core() = sidelight_devnet::Core {
        tampers: true,
        ..Default::default()
    };
    anchor(&devnet, &[owner.deactivate()]);
    says(&setup, &node, &owner, "scan_failed");
    devnet.core().tampers = false;
    until("a current answer", || {
        let answer = node.resolve(&owner.did());
        assert!(answer.status == 410 || !answer.header("sidelight-stale").is_empty());
        answer.header("sidelight-stale").is_empty()
    });
}

#[test]
fn a_node_is_stale_until_it_has_tried_the_files_that_it_missed() {
    let devnet = devnet();
    devnet.ipfs.set_fault(Fault::Searching);
    let (setup, owner) = (
        Setup::new(&devnet).with("ipfs.timeout", "1h"),
        Controller::new("owner"),
    );
    for (request, code, after) in [
        (owner.create(), "first_sync", 200),
        (owner.deactivate(), "catching_up", 410),
    ] {
        let (_, batch) = devnet.anchor(&[request], &withholding(FileKind::CoreIndex));
        devnet.mine();
        let node = setup.start();
        until("the scan", || {
            node.status()["untried"] == 1 && node.status()["waiting"].is_null()
        });
        says(&setup, &node, &owner, code);
        devnet.publish(batch.uri(FileKind::CoreIndex));
        says(&setup, &node, &owner, "");
        assert_eq!(node.resolve(&owner.did()).status, after);
    }
}

#[test]
fn a_bitcoin_node_that_hangs_and_a_node_that_is_frozen_are_noticed() {
    let (devnet, other_devnet) = (devnet(), devnet());
    let (setup, other) = (Setup::new(&devnet), Setup::new(&other_devnet));
    let (did, node, frozen) = (
        created(&devnet, "owner").did(),
        setup.synced(&devnet),
        other.synced(&other_devnet),
    );
    frozen.signal(Signal::STOP);
    let hanging = devnet.chain();
    until("the silence", || node.stale(&did) == "ledger_unreachable");
    until("the frozen node", || {
        other.cli(&["status"]).ok().contains("(node_silent)")
    });
    drop(hanging);
    until("the node", || node.stale(&did).is_empty());
    drop(frozen);
    assert_has(other.cli(&["status"]).ok(), "(node_stopped)");
}

#[test]
fn max_staleness_counts_from_when_the_node_was_last_current_across_restarts() {
    let devnet = devnet();
    let owner = created(&devnet, "owner");
    let paths = [
        "/identifiers/DID",
        "/1.0/identifiers/DID",
        "/identifiersDID",
        "/dids/DID/proof",
    ];
    let statuses = |node: &Running| {
        paths.map(|path| node.get(&path.replace("DID", &owner.long_form())).status)
    };
    let setup = Setup::new(&devnet).with("max_staleness", "1h");
    devnet.core().down = true;
    let node = setup.start();
    assert_eq!(statuses(&node), [503; 4]);
    assert_has(
        node.resolve(&owner.did()).text(),
        "not known to have ever been current",
    );
    devnet.core().down = false;
    node.catch_up(&devnet);
    devnet.core().down = true;
    node.waits_because("Loading");
    let last_current = node.status()["stale"]["lastCurrent"].take();
    drop(node);

    let node = setup.start();
    assert_eq!(
        (statuses(&node), &node.status()["stale"]["lastCurrent"]),
        ([200; 4], &last_current)
    );
    drop(node);
    let setup = setup.with("max_staleness", "1ms");
    let node = setup.start();
    assert_eq!(statuses(&node), [503; 4]);
    assert_has(
        setup.cli(&["resolve", &owner.did()]).failure(),
        format!("last current at {}", last_current.as_str().unwrap()),
    );
    assert_eq!(node.get("/status").status, 200);
    devnet.core().down = false;
    node.catch_up(&devnet);
    assert_eq!(statuses(&node), [200; 4]);
    assert_has(
        setup.with("max_staleness", "10").cli(&["status"]).failure(),
        "max_staleness must be a time",
    );
}

#[test]
fn sources_that_do_not_answer_or_have_nothing_are_named() {
    let devnet = devnet();
    let owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet).with("ipfs.max_retry_after", "1h");
    let node = setup.synced(&devnet);
    devnet.ipfs.set_fault(Fault::Down);
    anchor(&devnet, &[owner.deactivate()]);
    node.waits_because("no file source answers");
    says(&setup, &node, &owner, "no_file_source");
    devnet.ipfs.set_fault(Fault::None);
    says(&setup, &node, &owner, "");
    assert_eq!(
        (
            node.status()["waiting"].take(),
            node.status()["warnings"].take()
        ),
        (Value::Null, json!([]))
    );

    (0..3).for_each(|at| _ = created(&devnet, &format!("more {at}")));
    let empty = devnet.another_source().unwrap();
    empty.set_fault(Fault::Empty);
    let setup = Setup::new(&devnet)
        .without("ipfs.api")
        .with("ipfs.gateways", &empty.url);
    assert_has(setup.cli(&["doctor"]).out, "lacks even the empty file");
    assert_has(setup.cli(&["sync"]).err, "5 of the last 5 batches");
    assert_has(
        setup.cli(&["doctor"]).out,
        "FAULT batches        5 of the last 5 batches",
    );
    assert_has(
        setup.start().status()["warnings"][0].as_str().unwrap(),
        "5 of the last 5 batches",
    );

    devnet.ipfs.set_fault(Fault::Isolated);
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    until("the warning", || {
        node.status()["warnings"][0]
            .as_str()
            .is_some_and(|text| text.contains("has no peers"))
    });
    assert_eq!(node.get("/ready").status, 200);
    assert_has(setup.cli(&["doctor"]).ok(), "has no peers");
}

#[test]
fn a_source_that_takes_every_request_and_serves_none_is_no_source() {
    for fault in [Fault::Silent, Fault::BadGateway] {
        let devnet = devnet();
        let owner = created(&devnet, "owner");
        anchor(&devnet, &[owner.deactivate()]);
        devnet.ipfs.set_fault(fault);
        let setup = Setup::new(&devnet)
            .without("ipfs.api")
            .with("ipfs.gateways", &devnet.ipfs.url);
        let setup = setup
            .with("ipfs.timeout", "200ms")
            .with("ipfs.retry_after", "1h")
            .with("ipfs.max_retry_after", "1h");
        let is_marked = |node: &Running| {
            let answer = node.resolve(&owner.long_form());
            assert!(
                answer.status == 410 || !answer.header("sidelight-stale").is_empty(),
                "{fault:?}"
            );
            answer.header("sidelight-stale").to_owned()
        };
        let node = setup.start();
        until("the outage", || {
            is_marked(&node) == "no_file_source" && node.status()["synced"] == true
        });
        assert_has(
            node.status()["waiting"].as_str().unwrap(),
            "no file source answers",
        );
        drop(node);
        let node = setup.synced(&devnet);
        assert_ne!(is_marked(&node), "");
        devnet.ipfs.set_fault(Fault::None);
        until("the files", || is_marked(&node).is_empty());
    }
}

#[test]
fn one_refused_file_does_not_keep_a_node_stale() {
    let devnet = devnet();
    devnet.ipfs.set_fault(Fault::Forbidding);
    devnet.anchor(
        &[Controller::new("forbidden").create()],
        &withholding(FileKind::CoreIndex),
    );
    let owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet)
        .without("ipfs.api")
        .with("ipfs.gateways", &devnet.ipfs.url);
    let node = setup.synced(&devnet);
    assert_eq!(
        (&*node.stale(&owner.did()), node.status()["pending"].take()),
        ("", json!(1))
    );
}
