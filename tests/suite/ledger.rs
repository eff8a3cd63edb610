//! The Bitcoin node, in all the states that it can be in.

use std::fs;
use std::time::Duration;

use crate::support::*;

#[test]
fn it_waits_for_a_node_that_is_down_or_syncing_and_says_why() {
    let devnet = devnet();
    let owner = created(&devnet, "patient");
    let nowhere = Setup::new(&devnet).with("bitcoin.url", free_address());
    nowhere.start().waits_because("cannot be reached");

    devnet.core().down = true;
    let setup = Setup::new(&devnet);
    let node = setup.start();
    node.waits_because("Loading block index");
    assert_has(node.resolve(&owner.did()).text(), "still syncing");
    assert_eq!(
        (node.get("/health").status, node.get("/ready").status),
        (200, 503)
    );
    *devnet.core() = sidelight_devnet::Core {
        syncing: true,
        headers_ahead: 5,
        ..Default::default()
    };
    node.waits_because("still syncing");
    *devnet.core() = Default::default();
    node.catch_up(&devnet);
    assert_eq!(
        (node.resolve(&owner.did()).status, node.get("/ready").status),
        (200, 200)
    );
    assert_eq!(node.stop().matches("Loading block index").count(), 1);
}

#[test]
fn it_refuses_a_node_on_another_chain() {
    let devnet = devnet();
    assert_has(
        Setup::new(&devnet)
            .with("network.preset", "mainnet")
            .cli(&["run"])
            .failure(),
        r#"on the chain "regtest", and network.preset is mainnet"#,
    );
}

#[test]
fn a_new_cookie_is_read_and_a_wrong_password_is_never_logged() {
    let devnet = devnet();
    let wrong = Setup::new(&devnet)
        .with("bitcoin.password", "hunter2")
        .with("log", "debug");
    let node = wrong.start();
    node.waits_because("refused the credentials");
    assert!(!node.stop().contains("hunter2"));

    let setup = Setup::new(&devnet)
        .without("bitcoin.user")
        .without("bitcoin.password")
        .with("bitcoin.cookie_file", "~/.cookie");
    let node = setup.start();
    node.waits_because("cookie file");
    let utf16: Vec<u8> = "\u{feff}__cookie__:second \r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    for (credentials, file) in [
        ("__cookie__:first", b"__cookie__:first".to_vec()),
        ("__cookie__:second", utf16),
    ] {
        devnet.core().credentials = credentials.into();
        fs::write(setup.path(".cookie"), file).unwrap();
        devnet.mine();
        node.catch_up(&devnet);
    }
}

#[test]
fn a_node_that_is_behind_is_no_fork_but_a_shorter_chain_is() {
    let devnet = devnet();
    let (kept, lost) = (created(&devnet, "kept"), created(&devnet, "lost"));
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    for height in [0, 2] {
        devnet.core().behind_at = Some(height);
        node.waits_because(&format!("at block {height}, behind"));
        assert_eq!(node.resolve(&lost.did()).status, 200);
    }
    devnet.core().behind_at = None;
    node.catch_up(&devnet);
    assert_eq!(node.events(0, "&type=fork"), [] as [Value; 0]);

    node.stop();
    devnet.chain().rewind(1);
    let node = setup.synced(&devnet);
    assert_eq!(
        [&kept, &lost].map(|owner| node.resolve(&owner.did()).status),
        [200, 404]
    );
    let forks = node.events(0, "&type=fork");
    assert_eq!(
        (forks.len(), &forks[0]["height"], &forks[0]["depth"]),
        (1, &json!(2), &json!(1))
    );
}

#[test]
fn forks_in_the_middle_of_a_scan_change_nothing() {
    let mut world = World::after(7, 60);
    world.devnet.core().block_delay = Duration::from_millis(20);
    let setup = Setup::new(&world.devnet);
    let node = setup.start();
    for _ in 0..12 {
        let depth = world.devnet.chain().height() / 2;
        world.devnet.chain().rewind(depth);
        (0..=depth).for_each(|_| world.block());
    }
    world.settle(&node);
    assert_eq!(
        node.everything(),
        Setup::new(&world.devnet).synced(&world.devnet).everything()
    );
}

#[test]
fn a_block_that_does_not_match_its_header_is_not_believed() {
    let devnet = devnet();
    let owner = created(&devnet, "honest");
    devnet.core().tampers = true;
    let setup = Setup::new(&devnet);
    let node = setup.start();
    node.waits_because("does not match its header");
    assert_eq!(node.status()["tip"], Value::Null);
    devnet.core().tampers = false;
    node.catch_up(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 200);
}

#[test]
fn a_fee_is_never_guessed() {
    let devnet = devnet();
    let owner = created(&devnet, "unpriced");
    devnet.core().undo = false;
    let setup = Setup::new(&devnet);
    let node = setup.start();
    node.waits_because("txindex=1");
    assert_eq!(node.status()["anchors"], 0);
    devnet.core().txindex = true;
    node.catch_up(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 200);
}

#[test]
fn a_stale_siblings_undo_record_is_told_apart() {
    let devnet = devnet();
    devnet.core().version = 21;
    for (name, fee) in [("stale", 300), ("best", 5000), ("stale again", 400)] {
        devnet.anchor(
            &[Controller::new(name).create()],
            &Anchoring {
                fee: Some(fee),
                ..Anchoring::default()
            },
        );
        devnet.mine();
        devnet.chain().rewind(u32::from(name != "best"));
    }
    devnet.anchor(
        &[Controller::new("last").create()],
        &Anchoring {
            fee: Some(6000),
            ..Anchoring::default()
        },
    );
    devnet.mine();
    let setup = Setup::new(&devnet).with("bitcoin.blocks_dir", "blocks");
    devnet
        .chain()
        .write_block_files(&setup.path("blocks"), *b"a secret")
        .unwrap();
    let before = contents(&setup.path("blocks"));
    let fees: Vec<_> = setup
        .synced(&devnet)
        .list("/anchors?")
        .iter()
        .map(|anchor| anchor["fee"].clone())
        .collect();
    assert_eq!(fees, [5000, 6000]);
    assert!(contents(&setup.path("blocks")) == before);
}

#[test]
fn blocks_come_from_the_files_when_they_are_there() {
    let world = World::after(3, 120);
    world.devnet.chain().mine_empty(45);
    let setup = Setup::new(&world.devnet).with("bitcoin.blocks_dir", "blocks");
    world
        .devnet
        .chain()
        .write_block_files(&setup.path("blocks"), *b"a secret")
        .unwrap();
    let expected = Setup::new(&world.devnet).synced(&world.devnet).everything();
    // The node itself serves only the blocks of the last file, one of which is half written there.
    let top = world.devnet.chain().height();
    world.devnet.core().pruned_below = Some(top - 41);
    world.devnet.core().version = 21;
    world.devnet.core().txindex = true;
    assert_eq!(setup.synced(&world.devnet).everything(), expected);
}

/// A batch of one create that declares 150 operations, and so needs its lock.
fn large(devnet: &Devnet, name: &str, lock: &sidelight_protocol::LockId) -> (String, String) {
    let owner = Controller::new(name);
    let uri = devnet
        .store(&[owner.create()], Some(lock))
        .uri(FileKind::CoreIndex)
        .to_owned();
    devnet.write(
        &format!("150.{uri}"),
        &Anchoring {
            writer: Some("locker"),
            ..Anchoring::default()
        },
    );
    (owner.did(), uri)
}

#[test]
fn a_pruned_node_is_followed_and_a_lock_is_known_years_later() {
    let devnet = devnet();
    let lock = devnet.chain().lock(&Devnet::key("locker"), 20, 50_000_000);
    devnet.mine();
    devnet.mine();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    devnet.core().pruned_below = Some(3);
    let (did, uri) = large(&devnet, "late", &lock);
    devnet.withhold(&uri);
    devnet.mine();
    devnet.chain().mine_empty(400);
    node.catch_up(&devnet);
    devnet.core().pruned_below = Some(400);
    devnet.publish(&uri);
    until("the late batch", || node.resolve(&did).status == 200);

    let fresh = Setup::new(&devnet);
    fresh.start().waits_because("archive restore");
    setup.cli(&["archive", "create", "archive"]).ok();
    let restored = Setup::new(&devnet);
    assert_has(
        restored
            .cli(&[
                "archive",
                "restore",
                setup.path("archive").to_str().unwrap(),
            ])
            .ok(),
        "1 value-time lock came without",
    );
    devnet.mine();
    assert_eq!(restored.synced(&devnet).resolve(&did).status, 200);
}

#[test]
fn a_lock_counts_again_after_a_fork_deeper_than_its_candidates_are_kept() {
    let devnet = devnet();
    let lock = devnet.chain().lock(&Devnet::key("locker"), 20, 50_000_000);
    devnet.mine();
    devnet.chain().mine_empty(400);
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    devnet.chain().rewind(395);
    let (did, _) = large(&devnet, "revived", &lock);
    devnet.mine();
    node.catch_up(&devnet);
    assert_eq!(node.resolve(&did).status, 200);
}
