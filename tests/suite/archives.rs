//! Archives, proofs, verifying and reindexing.

use std::fs;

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
        let offline = Setup::new(&devnet).with("bitcoin.url", free_address()).with("ipfs.api", "");
        offline.cli(&["archive", "restore", archive.to_str().unwrap()]).ok();
        assert_has(offline.cli(&["archive", "restore", archive.to_str().unwrap()]).failure(), "already holds an index");
        assert_eq!(offline.start().everything(), node.everything());
        offline.cli(&["archive", "create", "again"]).ok();
        assert!(fs::read(offline.path("again")).unwrap() == fs::read(archive).unwrap());

        recording.play(&devnet, last);
        offline.with("bitcoin.url", &devnet.ledger_url).with("ipfs.api", &devnet.ipfs.url).start().agree_with(last);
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
    let find = |bytes: &[u8]| good.windows(bytes.len()).rposition(|window| window == bytes).unwrap();
    assert_has(refusal(&target, b"{}"), "no sidelight archive");
    assert_has(refusal(&target, &good[..good.len() / 2]), "cut short");
    assert_has(refusal(&target, &good[..good.len() - 1]), "cut short");
    assert_has(refusal(&target, &[&good[..], b"more"].concat()), "goes on after its end");
    assert_has(refusal(&target, &[&good[..good.len() - 32], &[0; 32]].concat()), "checksum");
    assert_has(refusal(&target, &resealed(20)), "from a newer sidelight");
    assert_has(refusal(&target, &resealed(find(b".Qm") + 5)), "Merkle path");
    assert_has(refusal(&target, &resealed(find(&[0x1f, 0x8b, 8, 0]) + 20)), "does not match its CID");
    assert_has(refusal(&target, &resealed(find(&[0xff, 0xff, 0x7f, 0x20]) - 50)), "is damaged: block");
    assert_has(refusal(&target.with("network.initial_fee", 7), &good), "network.initial_fee is 1000 there and 7 here");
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
    assert_eq!(node.get(&format!("/dids/{}/proof", Controller::new("unknown").did())).status, 404);
    let verify = |proof: &Value, more: &[&str]| {
        fs::write(setup.path("proof.json"), format!("\u{feff}{proof:#}")).unwrap();
        Output::of(sidelight(&setup.path("")).args(["verify-proof", "proof.json"]).args(more))
    };
    let proven: Value = serde_json::from_str(&verify(&proof, &["--json"]).ok()).unwrap();
    assert_eq!(
        (&proven["didDocument"], proven["blocks"].as_array().unwrap().len()),
        (&node.resolve(&owner.did()).json()["didDocument"], 3)
    );
    assert_has(verify(&proof, &[]).ok(), devnet.chain().tip_hash().to_string());

    let changed = |change: &dyn Fn(&mut Value)| {
        let mut copy = proof.clone();
        change(&mut copy);
        verify(&copy, &[]).failure()
    };
    assert_has(changed(&|proof| proof["anchors"][1]["merklePath"][0] = json!("0".repeat(64))), "Merkle path");
    assert_has(changed(&|proof| proof["anchors"][1]["index"] = json!(3)), "Merkle path");
    assert_has(changed(&|proof| _ = proof["anchors"].as_array_mut().unwrap().remove(1)), "does not apply");
    assert_has(
        changed(&|proof| *proof["blocks"].as_object_mut().unwrap().values_mut().next().unwrap() = json!("AAAA")),
        "does not match its hash",
    );
    assert_has(changed(&|proof| proof["did"] = json!(Controller::new("other").did())), "no operation on this DID");
    assert_has(
        changed(&|proof| proof["network"] = json!(sidelight_protocol::Preset::Mainnet.network())),
        "proof of work",
    );
}

#[test]
fn verify_finds_damage_and_reindex_mends_it_with_no_network() {
    let world = World::after(9, 25);
    let setup = Setup::new(&world.devnet);
    let node = setup.synced(&world.devnet);
    let (expected, id, sound) = (node.everything(), node.status()["indexId"].take(), setup.cli(&["verify"]).ok());
    assert_has(setup.cli(&["reindex"]).failure(), "in use by another sidelight process");
    node.stop();

    let (options, path) = (rocksdb::Options::default(), setup.path("data/index"));
    let store = rocksdb::DB::open_cf(&options, &path, rocksdb::DB::list_cf(&options, &path).unwrap()).unwrap();
    let states = store.cf_handle("states").unwrap();
    let rows: Vec<_> = store.iterator_cf(states, rocksdb::IteratorMode::Start).take(3).map(Result::unwrap).collect();
    store.put_cf(states, &rows[0].0, &rows[1].1).unwrap();
    store.delete_cf(states, &rows[2].0).unwrap();
    drop(store);

    let setup = setup.with("bitcoin.url", free_address()).with("ipfs.api", "");
    let damaged = setup.cli(&["verify"]);
    assert_has(
        &damaged.out,
        format!("the state of {} differs", &expected["dids"][0]["did"].as_str().unwrap()["did:ion:".len()..]),
    );
    assert_has(damaged.failure(), "found 2 differences");
    setup.cli(&["reindex"]).ok();
    assert_eq!(setup.cli(&["verify"]).ok(), sound);
    let node = setup.start();
    assert_eq!(node.everything(), expected);
    assert_ne!(node.status()["indexId"], id);
}
