//! Fetching from sources that are slow, limited and lossy.

use std::time::Duration;

use crate::support::*;

/// Each in a batch of its own, of three files.
fn many_created(devnet: &Devnet, count: usize) -> Vec<Controller> {
    let owners: Vec<_> = (0..count)
        .map(|at| Controller::new(&format!("one of many {at}")))
        .collect();
    for block in owners.chunks(250) {
        for owner in block {
            devnet.anchor(&[owner.create()], &Anchoring::default());
        }
        devnet.mine();
    }
    owners
}

/// A create whose core index is withheld. Returns its owner, its transaction and that file's CID.
fn late(devnet: &Devnet, name: &str) -> (Controller, String, String) {
    let owner = Controller::new(name);
    let (txid, batch) = devnet.anchor(&[owner.create()], &withholding(FileKind::CoreIndex));
    (
        owner,
        txid.to_string(),
        batch.uri(FileKind::CoreIndex).to_owned(),
    )
}

fn latency(milliseconds: u64) -> Conditions {
    let latency = Duration::from_millis(milliseconds);
    Conditions {
        latency: latency..=latency,
        ..Conditions::default()
    }
}

fn without_retries(setup: Setup) -> Setup {
    setup
        .with("ipfs.retry_after", "1h")
        .with("ipfs.max_retry_after", "1h")
}

fn by_gateway(devnet: &Devnet) -> Setup {
    Setup::new(devnet)
        .without("ipfs.api")
        .with("ipfs.gateways", &devnet.ipfs.url)
}

fn attempts(node: &Running, txid: &str) -> u64 {
    node.json(&format!("/anchors/{txid}"))["missing"]["attempts"]
        .as_u64()
        .unwrap()
}

#[test]
fn an_anchor_is_not_tried_until_a_source_that_rests_has_had_its_chance() {
    let by_rate = Conditions {
        max_per_second: Some(60),
        ..Conditions::default()
    };
    let by_open_requests = Conditions {
        max_open: Some(20),
        ..latency(100)
    };
    for (limits, is_first) in [(by_rate, false), (by_open_requests, true)] {
        let devnet = devnet();
        many_created(&devnet, 80);
        let empty = devnet.another_source().unwrap();
        empty.set_fault(Fault::Empty);
        devnet.ipfs.link.set(limits);
        let gateways = if is_first {
            [&devnet.ipfs.url, &empty.url]
        } else {
            [&empty.url, &devnet.ipfs.url]
        };
        let setup = without_retries(Setup::new(&devnet)).without("ipfs.api");
        let setup = setup.with("ipfs.gateways", format!("{},{}", gateways[0], gateways[1]));
        assert_eq!(setup.synced(&devnet).status()["dids"], 80);
        let refused = devnet.ipfs.link.traffic().refused;
        assert!(
            (1..240).contains(&refused),
            "{refused} refusals for 240 blocks"
        );
    }
}

#[test]
fn no_block_is_asked_for_twice_because_it_is_slow() {
    let devnet = devnet();
    many_created(&devnet, 600);
    devnet.ipfs.link.set(latency(1200));
    assert_eq!(by_gateway(&devnet).synced(&devnet).status()["dids"], 600);
    assert_eq!(devnet.ipfs.requests(), 3 * 600);
}

#[test]
fn a_time_out_in_a_sources_queue_costs_no_anchor_its_try() {
    let devnet = devnet();
    many_created(&devnet, 250);
    devnet.ipfs.link.set(Conditions {
        queue_pace: Duration::from_millis(20),
        ..Conditions::default()
    });
    let setup = without_retries(by_gateway(&devnet)).with("ipfs.timeout", "3s");
    assert_eq!(setup.synced(&devnet).status()["dids"], 250);
}

#[test]
fn a_source_that_turns_one_block_away_is_still_a_working_source() {
    for fault in [Fault::Deferring, Fault::ListedOnly] {
        let devnet = devnet();
        created(&devnet, "served");
        let (_, txid, _) = late(&devnet, "turned away");
        devnet.mine();
        devnet.ipfs.set_fault(fault);
        let node = without_retries(by_gateway(&devnet)).synced(&devnet);
        assert_eq!(attempts(&node, &txid), 1, "{fault:?}");
        until("readiness", || node.get("/ready").status == 200);
        assert!(devnet.ipfs.requests() < 16, "{fault:?}");
    }
}

#[test]
fn a_proxy_that_has_just_lost_its_server_earns_no_file_a_wait() {
    let devnet = devnet();
    created(&devnet, "before");
    let node = without_retries(by_gateway(&devnet)).synced(&devnet);
    devnet.ipfs.set_fault(Fault::BadGateway);
    let owner = created(&devnet, "during");
    until("the try", || node.status()["waiting"].is_string());
    devnet.ipfs.set_fault(Fault::None);
    until("the DID", || node.resolve(&owner.did()).status == 200);
}

#[test]
fn a_source_that_takes_several_times_the_timeout_is_waited_for_in_the_end() {
    let devnet = devnet();
    let owner = created(&devnet, "owner");
    devnet.ipfs.link.set(latency(600));
    let setup = Setup::new(&devnet).with("ipfs.timeout", "100ms");
    let node = setup.start();
    until("the DID", || node.resolve(&owner.did()).status == 200);
}

#[test]
fn slow_graphs_neither_keep_the_node_unready_nor_stop_its_retries() {
    let devnet = devnet();
    for at in 0..70 {
        let leaf = graph_node(&devnet, &[], &[at], 2);
        let (_, root) = (0..2000).fold(leaf, |(below, _), _| graph_node(&devnet, &[below], &[], 2));
        devnet.write(&format!("1.{root}"), &Anchoring::default());
    }
    let (owner, _, uri) = late(&devnet, "honest");
    devnet.mine();
    devnet.ipfs.link.set(latency(150));
    let setup = Setup::new(&devnet).with("ipfs.timeout", "200ms");
    let node = setup.synced(&devnet);
    until("readiness", || node.get("/ready").status == 200);
    devnet.publish(&uri);
    until("the late file", || node.resolve(&owner.did()).status == 200);
    assert_eq!(node.status()["pending"], 70);
}

#[test]
fn a_large_file_comes_over_a_thin_line_and_a_kill_loses_none_of_its_blocks() {
    let devnet = devnet();
    let mut noise = vec![0; 950_000];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let txid = devnet.write(
        &format!("1.{}", devnet.add_file(&noise)),
        &Anchoring::default(),
    );
    let last_leaf = sidelight_cas::import(&noise[3 << 18..]).0.to_string();
    let first_leaf = sidelight_cas::import(&noise[..1 << 18]).0.to_string();
    devnet.mine();
    devnet.withhold(&last_leaf);
    devnet.ipfs.set_fault(Fault::Searching);
    devnet.ipfs.link.set(Conditions {
        bytes_per_second: Some(500_000),
        ..Conditions::default()
    });
    let setup = Setup::new(&devnet).with("ipfs.timeout", "1h");
    let node = setup.start();
    until("the first leaf", || {
        node.get(&format!("/ipfs/{first_leaf}?format=raw")).status == 200
    });
    assert_eq!(node.status()["untried"], 1);
    drop(node);

    devnet.withhold(&first_leaf);
    devnet.publish(&last_leaf);
    assert_has(
        setup.synced(&devnet).json(&format!("/anchors/{txid}"))["reason"]
            .as_str()
            .unwrap(),
        "gzip",
    );
}

#[test]
fn latency_and_loss_on_every_link_change_no_answer() {
    let mut world = World::after(71, 30);
    let lossy = Conditions {
        loss: 0.1,
        latency: Duration::ZERO..=Duration::from_millis(20),
        ..Conditions::default()
    };
    world.devnet.ipfs.link.set(lossy.clone());
    world.devnet.ledger_link.set(Conditions {
        loss: 0.02,
        ..lossy
    });
    let setup = Setup::new(&world.devnet);
    let node = setup.start();
    for _ in 0..3 {
        (0..10).for_each(|_| world.step());
        world.settle(&node);
    }
    for link in [&world.devnet.ipfs.link, &world.devnet.ledger_link] {
        assert!(link.traffic().lost > 0);
        link.set(Conditions::default());
    }
    assert_eq!(
        node.everything(),
        Setup::new(&world.devnet).synced(&world.devnet).everything()
    );
    setup.cli(&["verify"]).ok();
}

#[test]
fn by_default_a_lost_file_comes_to_wait_for_more_than_a_day() {
    let devnet = devnet();
    late(&devnet, "lost");
    devnet.mine();
    // As long as the wait has grown to after a week.
    let setup = Setup::new(&devnet)
        .without("ipfs.max_retry_after")
        .with("ipfs.retry_after", "7days");
    setup.cli(&["sync"]).ok();
    let missing: Value =
        serde_json::from_str(&setup.cli(&["files", "missing", "--json"]).ok()).unwrap();
    let next_try = humantime::parse_rfc3339(missing["nextTry"].as_str().unwrap()).unwrap();
    assert!(next_try > std::time::SystemTime::now() + Duration::from_secs(86_400));
}

#[test]
fn imported_blocks_wake_only_the_anchors_that_want_them() {
    let devnet = devnet();
    let [(_, lost, _), (owner, _, uri)] = ["lost", "found"].map(|name| late(&devnet, name));
    devnet.mine();
    let setup = without_retries(Setup::new(&devnet)).with("ipfs.timeout", "1h");
    let node = setup.synced(&devnet);
    // This one is in the middle of a try that would never end.
    devnet.ipfs.set_fault(Fault::Searching);
    let asked = devnet.ipfs.requests();
    let (searched, _, searched_uri) = late(&devnet, "searched for");
    devnet.mine();
    until("the search", || devnet.ipfs.requests() > asked);

    for (owner, uri) in [(owner, uri), (searched, searched_uri)] {
        std::fs::write(setup.path("block"), devnet.block(&uri).unwrap()).unwrap();
        setup.cli(&["files", "import", "block"]).ok();
        until("the imported file", || {
            node.resolve(&owner.did()).status == 200
        });
    }
    assert_eq!(
        (attempts(&node, &lost), devnet.ipfs.requests()),
        (1, asked + 5)
    );
}

#[test]
fn sync_makes_the_retries_that_are_due_and_says_if_it_could_not() {
    let devnet = devnet();
    let uris: Vec<_> = (0..100)
        .map(|at| late(&devnet, &format!("late {at}")).2)
        .collect();
    devnet.mine();
    let setup = Setup::new(&devnet).with("ipfs.retry_after", "1ms");
    assert_has(setup.cli(&["sync"]).ok(), "0 DIDs");

    devnet.ipfs.set_fault(Fault::Down);
    assert_has(
        setup.cli(&["sync"]).err,
        "100 batches waiting for a file could not be tried again",
    );
    devnet.ipfs.set_fault(Fault::None);
    devnet.ipfs.link.set(latency(100));
    uris[1..].iter().for_each(|uri| devnet.publish(uri));
    let done = setup.cli(&["sync"]);
    assert!(!done.err.contains("could not be tried"), "{done:?}");
    assert_has(done.ok(), "99 DIDs, 1 batch waiting");
}

#[test]
fn a_pin_that_fails_is_made_later_even_after_a_restart() {
    let devnet = devnet();
    devnet.ipfs.set_fault(Fault::NoPins);
    let (_, batch) = devnet.anchor(
        &[Controller::new("pinned late").create()],
        &Anchoring::default(),
    );
    devnet.mine();
    let setup = Setup::new(&devnet).with("ipfs.pin", true);
    let node = setup.start();
    until("the failure", || {
        node.log().contains("no space left on device")
    });
    devnet.ipfs.set_fault(Fault::None);
    let (_, later) = devnet.anchor(
        &[Controller::new("pinned at once").create()],
        &Anchoring::default(),
    );
    devnet.mine();
    until("the later pins", || {
        later.files.iter().all(|(_, uri)| devnet.is_pinned(uri))
    });
    drop(node);
    let _node = setup.start();
    until("the pins", || {
        batch.files.iter().all(|(_, uri)| devnet.is_pinned(uri))
    });
}
