//! Crashes at seeded moments, a full disk, and a second process.

use std::process::Command;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::*;

fn pause(random: &mut fastrand::Rng, most_milliseconds: u64) {
    std::thread::sleep(Duration::from_micros(
        random.u64(..most_milliseconds * 1000),
    ));
}

/// A sixth of the kills fall in each of the six tests.
fn kills() -> u64 {
    rounds("KILLS", 36) / 6
}

#[test]
fn kills_during_syncing_forks_and_retries_lose_nothing() {
    let world = World::after(31, 150);
    let setup = Setup::new(&world.devnet);
    kill_while_following(world, &setup, |_| {});
}

#[test]
fn kills_lose_nothing_on_peers() {
    let mut world = World::after(35, 150);
    world.outgrow_forks();
    world.devnet.chain().funds_from_afar = true;
    let peers = [(); 2].map(|()| world.devnet.peer().unwrap());
    let server = world.devnet.electrum().unwrap();
    let setup = Setup::new(&world.devnet).on_peers(&peers.each_ref(), &[&server]);
    kill_while_following(world, &setup, World::outgrow_forks);
}

#[test]
fn kills_lose_nothing_on_a_follower() {
    let mut world = World::after(36, 150);
    world.outgrow_forks();
    let own = Setup::new(&world.devnet);
    let source = own.synced(&world.devnet);
    let setup = Setup::new(&world.devnet).following(&[&source.url()]);
    kill_while_following(world, &setup, World::outgrow_forks);
}

fn kill_while_following(mut world: World, setup: &Setup, after_steps: fn(&mut World)) {
    let (mut consumer, mut seen) = (Folded::default(), Vec::new());
    for _ in 0..kills() {
        let node = if world.random.u32(..5) == 0 {
            Running::spawn(setup.command(&["run"]))
        } else {
            setup.start()
        };
        (0..world.random.u32(..8)).for_each(|_| world.step());
        after_steps(&mut world);
        if !node.url.is_empty() && world.random.bool() {
            seen.extend(consumer.follow(&node));
        }
        pause(&mut world.random, 80);
    }
    let node = setup.start();
    world.settle(&node);
    seen.extend(consumer.follow(&node));
    assert!(
        node.events(0, "") == seen,
        "an event that was seen has changed"
    );
    assert_eq!(consumer.states, node.states());
    assert_eq!(
        node.everything(),
        Setup::new(&world.devnet).synced(&world.devnet).everything()
    );
    setup.cli(&["verify"]).ok();
}

fn digest(setup: &Setup) -> String {
    setup
        .cli(&["verify"])
        .ok()
        .lines()
        .find(|line| line.starts_with("digest"))
        .unwrap()
        .to_owned()
}

/// Runs `command` to its end once, to see how long it takes, and returns that in milliseconds.
fn timed(setup: &Setup, command: &[&str]) -> u64 {
    let start = std::time::Instant::now();
    setup.cli(command).ok();
    start.elapsed().as_millis() as u64 + 1
}

#[test]
fn kills_during_a_restore_leave_a_folder_that_works() {
    let mut world = World::after(32, 60);
    let source = Setup::new(&world.devnet);
    source.cli(&["sync"]).ok();
    source.cli(&["archive", "create", "archive"]).ok();
    let archive = source.path("archive");
    let restore = ["archive", "restore", archive.to_str().unwrap()];
    let (expected, whole) = (digest(&source), timed(&Setup::new(&world.devnet), &restore));
    for round in 0..kills() {
        let setup = Setup::new(&world.devnet);
        let killed = Running::spawn(setup.command(&restore));
        pause(&mut world.random, whole);
        drop(killed);
        if round % 2 == 0 {
            let again = setup.cli(&restore);
            assert!(
                again.success || again.err.contains("already holds an index"),
                "{again:?}"
            );
        } else {
            setup.cli(&["sync"]).ok();
        }
        assert_eq!(digest(&setup), expected);
    }
}

#[test]
fn kills_during_a_reindex_leave_one_index_or_the_other() {
    let mut world = World::after(33, 60);
    let setup = Setup::new(&world.devnet);
    setup.cli(&["sync"]).ok();
    let setup = setup
        .with("bitcoin.url", free_address())
        .with("ipfs.api", "");
    let (expected, whole) = (digest(&setup), timed(&setup, &["reindex"]));
    for _ in 0..kills() {
        let killed = Running::spawn(setup.command(&["reindex"]));
        pause(&mut world.random, whole);
        drop(killed);
        let _node = setup.start();
        assert_eq!(digest(&setup), expected);
    }
}

#[test]
fn kills_during_writing_lose_nothing_and_pay_for_nothing_twice() {
    let (devnet, mut random) = (devnet(), fastrand::Rng::with_seed(34));
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let mut owners = Vec::new();
    for _ in 0..kills() {
        let node = setup.start();
        for _ in 0..random.u32(1..4) {
            owners.push(Controller::new(&format!("owner {}", owners.len())));
            crate::writer::submit(&node, &owners[owners.len() - 1].create());
        }
        pause(&mut random, 200);
        match random.u32(..6) {
            0 => _ = devnet.chain().drop_mempool(),
            1 => {}
            _ => devnet.mine(),
        }
        pause(&mut random, 100);
    }
    let node = setup.start();
    until("every acknowledged operation", || {
        if devnet.chain().waiting() > 0 {
            devnet.mine();
        }
        node.status()["writer"]["queued"] == 0
    });
    owners
        .iter()
        .for_each(|owner| assert_eq!(node.resolve(&owner.did()).status, 200));
    assert_eq!(node.status()["operations"], owners.len());
    assert_eq!(
        node.list("/anchors?").len(),
        node.list("/anchors?outcome=indexed&").len()
    );
}

#[test]
fn a_second_process_and_another_network_are_refused_and_change_nothing() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    assert_has(
        setup.cli(&["run"]).failure(),
        "in use by another sidelight process",
    );
    node.stop();
    let (before, setup) = (
        contents(&setup.path("data")),
        setup.with("network.fee_window", 6),
    );
    for command in ["run", "status", "reindex"] {
        assert_has(
            setup.cli(&[command]).failure(),
            "network.fee_window is 5 there and 6 here",
        );
    }
    assert!(contents(&setup.path("data")) == before);
}

struct Tmpfs(std::path::PathBuf);

impl Drop for Tmpfs {
    fn drop(&mut self) {
        _ = Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

#[test]
#[ignore = "mounting a small disk needs root; `make test` runs it where it can"]
fn a_full_disk_stops_ingest_until_there_is_room() {
    let mut world = World::after(35, 20);
    let setup = Setup::new(&world.devnet).with("data_dir", "disk/data");
    std::fs::create_dir(setup.path("disk")).unwrap();
    Output::of(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=48m", "tmpfs"])
            .arg(setup.path("disk")),
    )
    .ok();
    let _disk = Tmpfs(setup.path("disk"));
    let mut node = setup.synced(&world.devnet);
    for restart in [false, true] {
        let known = node.states().into_keys().next().unwrap();
        std::fs::write(setup.path("disk/ballast"), vec![1; 64 << 20]).unwrap_err();
        (0..20).for_each(|_| world.block());
        node.waits_because("the disk is full");
        assert_ne!(node.resolve(&known).status, 404);
        assert_eq!(node.stale(&known), "store_unwritable");
        assert_has(setup.cli(&["resolve", &known]).err, "(store_unwritable)");
        if restart {
            node.child.kill().unwrap();
            node.child.wait().unwrap();
            assert_has(setup.cli(&["run"]).failure(), "the disk is full");
        }
        std::fs::remove_file(setup.path("disk/ballast")).unwrap();
        if restart {
            node = setup.start();
        }
        world.settle(&node);
        assert_eq!(
            node.everything(),
            Setup::new(&world.devnet).synced(&world.devnet).everything()
        );
    }
    let mut consumer = Folded::default();
    consumer.follow(&node);
    assert_eq!(consumer.states, node.states());
}

/// A limit on the size of files fails writes as a quota does: with an error that RocksDB takes for
/// fatal.
#[test]
fn ingest_and_the_writer_go_on_after_any_failed_write() {
    let mut world = World::after(36, 20);
    let setup = Setup::new(&world.devnet).with_writer(&world.devnet);
    let mut command = Command::new("sh");
    let run = setup.command(&["run"]);
    command
        .args(["-c", r#"trap "" XFSZ; exec "$@""#, "sh"])
        .arg(run.get_program())
        .args(run.get_args());
    let node = Running::serving(command);
    let limit = |bytes| {
        let limit = Rlimit {
            current: bytes,
            maximum: None,
        };
        prlimit(Some(Pid::from_child(&node.child)), Resource::Fsize, limit).unwrap();
    };
    world.settle(&node);
    let (mut consumer, known) = (Folded::default(), node.states().into_keys().next().unwrap());
    for round in 0..2 {
        let owner = Controller::new(&format!("refused at first {round}"));
        limit(Some(1));
        (0..10).for_each(|_| world.block());
        node.waits_because("cannot be written");
        assert_eq!(
            node.post("/operations", &to_json(&owner.create())).status,
            500
        );
        // Long enough for the node to give the failed store up, and to try a new one in vain.
        for _ in 0..30 {
            assert_ne!(node.resolve(&known).status, 404);
            assert_eq!(node.stale(&known), "store_unwritable");
            std::thread::sleep(Duration::from_millis(50));
        }
        limit(None);
        world.settle(&node);
        crate::writer::submit(&node, &owner.create());
        until("the anchor", || world.devnet.chain().waiting() > 0);
        world.devnet.mine();
        world.settle(&node);
        assert_eq!(
            (node.resolve(&owner.did()).status, &*node.stale(&known)),
            (200, "")
        );
        consumer.follow(&node);
        assert_eq!(consumer.states, node.states());
    }
    assert_eq!(
        node.everything(),
        Setup::new(&world.devnet).synced(&world.devnet).everything()
    );
    setup.cli(&["verify"]).ok();
}

fn table_files(setup: &Setup) -> usize {
    let files = std::fs::read_dir(setup.path("data/index"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    files
        .filter(|path| path.extension().is_some_and(|extension| extension == "sst"))
        .count()
}

#[test]
fn a_synced_node_does_not_make_a_file_for_every_block() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    for at in 0..30 {
        created(&devnet, &format!("owner {at}"));
        node.catch_up(&devnet);
    }
    assert_eq!(table_files(&setup), 0);
}

#[test]
fn the_small_files_that_each_run_leaves_are_merged() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    // Files of hashed keys are merged where they overlap, which takes a first file with more than
    // one key.
    (0..100).for_each(|at| _ = created(&devnet, &format!("early owner {at}")));
    for at in 0..60 {
        created(&devnet, &format!("owner {at}"));
        setup.cli(&["sync"]).ok();
    }
    // Each run leaves a file in a dozen tables, and a table has up to eight before it merges them.
    assert!(table_files(&setup) < 100, "{} files", table_files(&setup));
    setup.cli(&["verify"]).ok();
}
