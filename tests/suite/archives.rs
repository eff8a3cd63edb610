//! Archives, proofs, verifying and reindexing.

use std::fs;

use sidelight_protocol::files::write_batch;

use crate::support::*;

#[test]
fn a_restored_node_gives_the_same_answers_and_goes_on() {
    for name in ["ledger", "batches", "random"] {
        let (recording, devnet) = recording(name);
        let (first, last) = (&recording.steps[0], recording.steps.last().unwrap());
        recording.play(&devnet, first);
        let original = Setup::new(&devnet);
        let node = original.synced(&devnet);
        original.cli(&["archive", "create", "ion.archive"]).ok();

        let archive = original.path("ion.archive");
        let offline = Setup::new(&devnet)
            .with("bitcoin.url", free_address())
            .with("ipfs.api", "");
        offline
            .cli(&["archive", "restore", archive.to_str().unwrap()])
            .ok();
        assert_has(
            offline
                .cli(&["archive", "restore", archive.to_str().unwrap()])
                .failure(),
            "already holds an index",
        );
        assert_eq!(offline.start().everything(), node.everything());
        offline.cli(&["archive", "create", "again"]).ok();
        assert!(fs::read(offline.path("again")).unwrap() == fs::read(archive).unwrap());

        recording.play(&devnet, last);
        offline
            .with("bitcoin.url", &devnet.ledger_url)
            .with("ipfs.api", &devnet.ipfs.url)
            .start()
            .agree_with(last);
    }
}

#[test]
fn a_bad_archive_is_refused_and_leaves_nothing() {
    let world = World::after(5, 25);
    let setup = Setup::new(&world.devnet);
    setup.cli(&["sync"]).ok();
    setup.cli(&["archive", "create", "good"]).ok();
    let good = fs::read(setup.path("good")).unwrap();
    let target = Setup::new(&world.devnet).with("data_dir", "new/data");
    let refusal = |target: &Setup, bytes: &[u8]| {
        fs::write(target.path("bad"), bytes).unwrap();
        let message = target.cli(&["archive", "restore", "bad"]).failure();
        assert!(!target.path("new").exists(), "{message}");
        message
    };
    // Whoever changes an archive on purpose can put its checksum right.
    let resealed = |at: usize| {
        let mut body = good[..good.len() - 32].to_vec();
        body[at] ^= 1;
        [&body[..], &sidelight_protocol::sha256(&body)].concat()
    };
    let find = |bytes: &[u8]| {
        good.windows(bytes.len())
            .rposition(|window| window == bytes)
            .unwrap()
    };
    assert_has(refusal(&target, b"{}"), "no sidelight archive");
    assert_has(refusal(&target, &good[..good.len() / 2]), "cut short");
    assert_has(refusal(&target, &good[..good.len() - 1]), "cut short");
    assert_has(
        refusal(&target, &[&good[..], b"more"].concat()),
        "goes on after its end",
    );
    assert_has(
        refusal(&target, &[&good[..good.len() - 32], &[0; 32]].concat()),
        "checksum",
    );
    assert_has(refusal(&target, &resealed(20)), "from a newer sidelight");
    assert_has(refusal(&target, &resealed(find(b".Qm") + 5)), "Merkle path");
    assert_has(
        refusal(&target, &resealed(find(&[0x1f, 0x8b, 8, 0]) + 20)),
        "does not match its CID",
    );
    assert_has(
        refusal(&target, &resealed(find(&[0xff, 0xff, 0x7f, 0x20]) - 50)),
        "is damaged: block",
    );
    assert_has(
        refusal(&target.with("network.initial_fee", 7), &good),
        "network.initial_fee is 1000 there and 7 here",
    );
}

#[test]
fn a_proof_is_checked_offline_and_a_changed_one_is_not_believed() {
    let devnet = devnet();
    let mut owner = created(&devnet, "proven");
    for request in [
        owner.update(&add_service("lost", "a:b")),
        owner.recover(&add_service("new", "a:b")),
        owner.update(&add_service("more", "a:c")),
    ] {
        anchor(&devnet, &[request]);
    }
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let proof = node.json(&format!("/dids/{}/proof", owner.did()));
    assert_eq!(
        node.get(&format!("/dids/{}/proof", Controller::new("unknown").did()))
            .status,
        404
    );
    let verify = |proof: &Value, more: &[&str]| {
        fs::write(setup.path("proof.json"), format!("\u{feff}{proof:#}")).unwrap();
        Output::of(
            sidelight(&setup.path(""))
                .args(["verify-proof", "proof.json"])
                .args(more),
        )
    };
    assert_has(verify(&proof, &[]).failure(), "pass --network regtest");
    for (asked, difference) in [
        (
            ["--network", "mainnet"],
            "network.preset is regtest there and mainnet here",
        ),
        (
            ["--network=regtest", "--set=network.method=other"],
            "network.method is ion there and other here",
        ),
        (
            ["--network=regtest", "--set=network.fee_window=6"],
            "network.fee_window is 5 there and 6 here",
        ),
    ] {
        assert_has(verify(&proof, &asked).failure(), difference);
    }
    let verify = |proof: &Value, more: &[&str]| {
        verify(
            proof,
            &[
                more,
                &["--network", proof["network"]["preset"].as_str().unwrap()],
            ]
            .concat(),
        )
    };
    let proven: Value = serde_json::from_str(&verify(&proof, &["--json"]).ok()).unwrap();
    assert_eq!(
        (
            &proven["didDocument"],
            proven["blocks"].as_array().unwrap().len()
        ),
        (&node.resolve(&owner.did()).json()["didDocument"], 3)
    );
    assert_has(
        verify(&proof, &[]).ok(),
        devnet.chain().tip_hash().to_string(),
    );

    let changed = |change: &dyn Fn(&mut Value)| {
        let mut copy = proof.clone();
        change(&mut copy);
        verify(&copy, &[]).failure()
    };
    assert_has(
        changed(&|proof| proof["anchors"][1]["merklePath"][0] = json!("0".repeat(64))),
        "Merkle path",
    );
    assert_has(
        changed(&|proof| proof["anchors"][1]["index"] = json!(3)),
        "Merkle path",
    );
    assert_has(
        changed(&|proof| _ = proof["anchors"].as_array_mut().unwrap().remove(1)),
        "does not apply",
    );
    assert_has(
        changed(&|proof| {
            *proof["blocks"]
                .as_object_mut()
                .unwrap()
                .values_mut()
                .next()
                .unwrap() = json!("AAAA")
        }),
        "does not match its hash",
    );
    assert_has(
        changed(&|proof| proof["did"] = json!(Controller::new("other").did())),
        "no operation on this DID",
    );
    assert_has(
        changed(&|proof| proof["network"] = json!(sidelight_protocol::Preset::Mainnet.network())),
        "proof of work",
    );
    assert_has(
        changed(&|proof| proof["network"]["prefix"] = json!("ion:1")),
        "network.prefix is ion:1 there",
    );
    assert_has(
        changed(&|proof| proof["network"]["method"] = json!(r#"ion","id":"x"#)),
        "network.method must be",
    );
}

#[test]
fn verify_finds_damage_and_reindex_mends_it_with_no_network() {
    let world = World::after(9, 25);
    let setup = Setup::new(&world.devnet);
    let node = setup.synced(&world.devnet);
    let (expected, id, sound) = (
        node.everything(),
        node.status()["indexId"].take(),
        setup.cli(&["verify"]).ok(),
    );
    assert_has(
        setup.cli(&["reindex"]).failure(),
        "in use by another sidelight process",
    );
    node.stop();

    let (options, path) = (rocksdb::Options::default(), setup.path("data/index"));
    let store = rocksdb::DB::open_cf(
        &options,
        &path,
        rocksdb::DB::list_cf(&options, &path).unwrap(),
    )
    .unwrap();
    let states = store.cf_handle("states").unwrap();
    let rows: Vec<_> = store
        .iterator_cf(states, rocksdb::IteratorMode::Start)
        .take(3)
        .map(Result::unwrap)
        .collect();
    store.put_cf(states, &rows[0].0, &rows[1].1).unwrap();
    store.delete_cf(states, &rows[2].0).unwrap();
    drop(store);

    let setup = setup
        .with("bitcoin.url", free_address())
        .with("ipfs.api", "");
    let damaged = setup.cli(&["verify"]);
    assert_has(
        &damaged.out,
        format!(
            "the state of {} differs",
            &expected["dids"][0]["did"].as_str().unwrap()["did:ion:".len()..]
        ),
    );
    assert_has(damaged.failure(), "found 2 differences");
    setup.cli(&["reindex"]).ok();
    assert_eq!(setup.cli(&["verify"]).ok(), sound);
    let node = setup.start();
    assert_eq!(node.everything(), expected);
    assert_ne!(node.status()["indexId"], id);
}

fn digests(setup: &Setup) -> [String; 2] {
    let report = setup.cli(&["verify"]).ok();
    ["digest ", "ledger digest "].map(|name| {
        report
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .to_owned()
    })
}

#[test]
fn the_ledger_digest_shows_what_an_archive_misstated_while_the_states_agree() {
    let devnet = devnet();
    let lock = devnet.chain().lock(&Devnet::key("locker"), 20, 50_000_000);
    created(&devnet, "any");
    devnet.anchor(
        &[Controller::new("late").create()],
        &withholding(FileKind::CoreIndex),
    );
    devnet.mine();
    let honest = Setup::new(&devnet);
    honest.cli(&["sync"]).ok();
    honest.cli(&["archive", "create", "archive"]).ok();
    let (archive, [states, ledger]) = (fs::read(honest.path("archive")).unwrap(), digests(&honest));
    let restored = |archive: &[u8], at: Option<usize>| {
        let (setup, mut body) = (Setup::new(&devnet), archive[..archive.len() - 32].to_vec());
        at.into_iter().for_each(|at| body[at] ^= 1);
        fs::write(
            setup.path("archive"),
            [&body[..], &sidelight_protocol::sha256(&body)].concat(),
        )
        .unwrap();
        setup.cli(&["archive", "restore", "archive"]).ok();
        digests(&setup)
    };
    assert_eq!(restored(&archive, None), [states.clone(), ledger.clone()]);
    let find = |bytes: &[u8]| {
        archive
            .windows(bytes.len())
            .rposition(|window| window == bytes)
            .unwrap()
    };
    let (script, coinbase, writer) = (
        find(&sidelight_ledger::script_hash(&lock.script)),
        find(&[0xff, 0xff, 0x7f, 0x20]) + 8,
        find(&[0x76, 0xa9, 20]) + 3,
    );
    for at in [script, coinbase] {
        let [their_states, their_ledger] = restored(&archive, Some(at));
        assert!(their_states == states && their_ledger != ledger, "{at}");
    }
    // A false writer is put right by the parents, and shows in the digest if they are left out.
    assert_eq!(
        restored(&archive, Some(writer)),
        [states.clone(), ledger.clone()]
    );
    let unproven = forged(&archive, false, |height, block| {
        if height == 3 {
            block.marked[0].spent.as_mut().unwrap().first_script[3] ^= 1;
        }
    });
    let [their_states, their_ledger] = restored(&unproven, None);
    assert!(their_states == states && their_ledger != ledger);
}

#[test]
fn a_batch_of_more_blocks_than_memory_holds_is_replayed() {
    let devnet = devnet();
    let (mut owner, other) = (created(&devnet, "heavy"), created(&devnet, "other"));
    let mut random = fastrand::Rng::with_seed(1);
    // Each file is a graph as heavy as the walk allows: its own block, and inner nodes full of
    // bytes that do not count.
    let Ok(uri) = write_batch(
        &[owner.update(&add_service("a", "a:b")), other.deactivate()],
        None,
        |file| {
            let content = sidelight_cas::parse_cid(&devnet.add_file(&file.bytes))
                .unwrap()
                .to_bytes();
            let empty = sidelight_cas::parse_cid(&devnet.add_file(b""))
                .unwrap()
                .to_bytes();
            let ballast = (0..(2 * file.kind.limit() + (4 << 20)) / 1_000_100).map(|_| {
                let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..))
                    .take(1_000_000)
                    .collect();
                inner_node(
                    &devnet,
                    std::slice::from_ref(&empty),
                    &[&[0x0a, 0xc0, 0x84, 0x3d], &bytes[..]].concat(),
                )
            });
            let root = inner_node(
                &devnet,
                &[content].into_iter().chain(ballast).collect::<Vec<_>>(),
                &[0x0a, 2, 0x08, 2],
            );
            Ok::<_, std::convert::Infallible>(
                sidelight_cas::Cid::read_bytes(&root[..])
                    .unwrap()
                    .to_string(),
            )
        },
    );
    devnet.write(&format!("2.{uri}"), &Anchoring::default());
    devnet.mine();
    let (setup, restored) = (Setup::new(&devnet), Setup::new(&devnet));
    assert_has(
        setup.cli(&["sync"]).ok(),
        "4 operations, 2 DIDs, 0 batches waiting",
    );
    let expected = digests(&setup);
    setup.cli(&["archive", "create", "archive"]).ok();
    assert!(setup.path("archive").metadata().unwrap().len() > 50_000_000);
    restored
        .cli(&[
            "archive",
            "restore",
            setup.path("archive").to_str().unwrap(),
        ])
        .ok();
    setup.cli(&["reindex"]).ok();
    assert_eq!(
        [digests(&setup), digests(&restored)],
        [expected.clone(), expected]
    );
}

/// A dag-pb node with these children, and `data` as its last field. Returns its multihash.
fn inner_node(devnet: &Devnet, children: &[Vec<u8>], data: &[u8]) -> Vec<u8> {
    let links = children
        .iter()
        .flat_map(|child| [&[0x12, 36, 0x0a, 34][..], child].concat());
    let block = sidelight_cas::Block::hashed(
        links
            .chain(data.iter().copied())
            .collect::<Vec<u8>>()
            .into(),
    );
    devnet.add_block(block.clone());
    block.multihash().to_vec()
}

#[test]
fn a_restore_can_replace_the_index_and_loses_nothing_else() {
    let devnet = devnet();
    let early = created(&devnet, "early");
    let setup = Setup::new(&devnet).with_writer(&devnet);
    setup.cli(&["sync"]).ok();
    setup.cli(&["archive", "create", "old"]).ok();
    let late = created(&devnet, "late");
    let (node, queued) = (
        Running::serving(setup.command(&["run", "--set", "writer.batch_timeout=1h"])),
        Controller::new("queued"),
    );
    node.catch_up(&devnet);
    crate::writer::submit(&node, &queued.create());
    node.stop();
    std::fs::write(setup.path("data/locks.txt"), "a lock\n").unwrap();
    setup.cli(&["archive", "create", "new"]).ok();
    let others = || {
        (
            contents(&setup.path("data/writer")),
            std::fs::read(setup.path("data/locks.txt")).unwrap(),
        )
    };
    let before = (others(), contents(&setup.path("data/index")));

    assert_has(
        setup.cli(&["archive", "restore", "old"]).failure(),
        "--replace",
    );
    let whole = std::fs::read(setup.path("old")).unwrap();
    std::fs::write(setup.path("cut"), &whole[..whole.len() - 1]).unwrap();
    assert_has(
        setup
            .cli(&["archive", "restore", "cut", "--replace"])
            .failure(),
        "cut short",
    );
    assert!(before == (others(), contents(&setup.path("data/index"))));

    assert!(
        !setup
            .cli(&["archive", "restore", "new", "--replace"])
            .ok()
            .contains("index.replaced")
    );
    assert_has(
        setup.cli(&["archive", "restore", "old", "--replace"]).ok(),
        "index.replaced",
    );
    assert!(before.0 == others());
    assert_has(setup.cli(&["resolve", &late.did()]).failure(), "Not Found");
    // No source has the later batch's files any more.
    let setup = setup.with("ipfs.api", free_address());
    let node = setup.synced(&devnet);
    assert_eq!(
        [early, late].map(|owner| node.resolve(&owner.did()).status),
        [200; 2]
    );
    assert_eq!(node.status()["writer"]["queued"], 1);
}
