//! A node on peers works out fees and writers from parent transactions, which may not come.

use std::fs;
use std::sync::Arc;

use sidelight_ledger::Coin;
use sidelight_protocol::{LedgerHash, Request};

use crate::support::*;

/// A network in which each writer's first coin is old, so that only Electrum has its transaction.
struct Network {
    devnet: Devnet,
    server: Arc<Electrum>,
    setup: Setup,
}

/// An anchor whose parent no server gives.
struct Orphan {
    txid: String,
    parent: String,
    raw_parent: Vec<u8>,
}

impl Network {
    fn new() -> Network {
        let devnet = devnet();
        devnet.chain().funds_from_afar = true;
        devnet.core().txindex = true;
        let server = devnet.electrum().unwrap();
        let setup = Setup::new(&devnet).on_peers(&[&devnet.peer().unwrap()], &[&server]);
        Network {
            devnet,
            server,
            setup,
        }
    }

    /// Mines a block, in which these transactions' parents are too large for the server.
    fn mine_orphans<const N: usize>(&self, txids: [LedgerHash; N]) -> [Orphan; N] {
        let mut chain = self.devnet.chain();
        chain.mine();
        txids.map(|txid| {
            let (parent, raw_parent) = chain.parent_of(txid).unwrap();
            self.server.state().too_large.insert(parent);
            Orphan {
                txid: txid.to_string(),
                parent: parent.to_string(),
                raw_parent,
            }
        })
    }

    fn orphan(&self, requests: &[Request], how: &Anchoring<'_>) -> Orphan {
        let [orphan] = self.mine_orphans([self.devnet.anchor(requests, how).0]);
        orphan
    }

    #[track_caller]
    fn agrees_with_core(&self, node: &Running) {
        until("every verdict", || node.status()["pending"] == 0);
        let core = Setup::new(&self.devnet);
        assert_eq!(node.everything(), core.synced(&self.devnet).everything());
        // Being synced does not wait for the parents that an archive holds, and this does.
        core.cli(&["sync"]).ok();
        for command in [&["verify"][..], &["archive", "create", "archive"]] {
            assert_eq!(self.setup.cli(command).ok(), core.cli(command).ok());
        }
    }
}

fn by(writer: &str) -> Anchoring<'_> {
    Anchoring {
        writer: Some(writer),
        ..Anchoring::default()
    }
}

#[test]
fn electrum_is_asked_only_for_what_neither_the_block_nor_the_index_has() {
    let network = Network::new();
    let (devnet, key) = (&network.devnet, Devnet::key("busy"));
    let mut coin = devnet.chain().pay(key.script(), 1_000_000);
    devnet.mine();
    let funding = coin.txid;
    let mut write = |name: &str| {
        let batch = devnet.store(&[Controller::new(name).create()], None);
        let text = format!("ion:{}", batch.anchor);
        let txid = devnet.chain().write_from(&key, &text, 20_000, &[coin]);
        coin = Coin {
            value: coin.value - 20_000,
            txid,
            vout: 1,
        };
        devnet.mine();
    };
    ["first", "second", "third"]
        .into_iter()
        .for_each(&mut write);
    let node = network.setup.synced(devnet);
    write("fourth");
    devnet.chain().funds_from_afar = false;
    created(devnet, "funded in its own block");
    node.catch_up(devnet);
    assert_eq!(node.status()["dids"], 5);
    assert_eq!(network.server.state().asked, [funding]);
    network.agrees_with_core(&node);
}

#[test]
fn no_faulty_server_changes_an_answer() {
    use ElectrumFault::{Down, Lying, Overloaded, Refusing, Silent};
    for fault in [Lying, Refusing, Overloaded, Down, Silent] {
        let mut network = Network::new();
        let devnet = &network.devnet;
        // It pays too little, unless its parent is taken to hold a coin more.
        let cheap = Anchoring {
            fee: Some(10),
            ..Anchoring::default()
        };
        devnet.anchor(&[Controller::new("cheap").create()], &cheap);
        created(devnet, "owner");
        let bad = devnet.electrum().unwrap();
        bad.state().fault = fault;
        network.setup = network
            .setup
            .on_peers(&[&devnet.peer().unwrap()], &[&bad, &network.server]);
        let node = network.setup.synced(&network.devnet);
        network.agrees_with_core(&node);
        assert_eq!(node.status()["dids"], 1, "{fault:?}");
        if fault == Lying {
            assert_has(node.log(), format!("{} sent something else", bad.url));
        }
    }
}

#[test]
fn a_missing_parent_marks_only_its_dids_until_it_is_imported() {
    let mut network = Network::new();
    network.setup = network.setup.with("max_staleness", "0s");
    let Network { devnet, setup, .. } = &network;
    let [ended, other] = ["ended", "other"].map(|name| created(devnet, name));
    let new = Controller::new("new");
    let orphan = network.orphan(&[ended.deactivate(), new.create()], &Anchoring::default());
    let later = created(devnet, "later");
    let node = setup.synced(devnet);

    let answers = |node: &Running| {
        [&ended, &new, &other, &later]
            .map(|owner| (node.resolve(&owner.did()).status, node.stale(&owner.did())))
    };
    let waiting = [
        (200, "parent_missing"),
        (404, "parent_missing"),
        (200, ""),
        (200, ""),
    ]
    .map(|(status, stale)| (status, stale.to_owned()));
    assert_eq!(answers(&node), waiting);
    let status = node.status();
    assert_eq!(
        (&status["current"], &status["pending"]),
        (&json!(true), &json!(1))
    );
    assert_eq!(status["missingParents"][0]["txid"], orphan.parent);
    assert_has(status["warnings"].to_string(), &orphan.parent);
    let anchor = node.json(&format!("/anchors/{}", orphan.txid));
    assert_eq!(
        ["outcome", "reasonCode", "fee", "writer"].map(|name| &anchor[name]),
        [
            &json!("pending"),
            &json!("parent_missing"),
            &Value::Null,
            &Value::Null
        ]
    );
    for route in ["proof", "operations"] {
        let answer = node.get(&format!("/dids/{}/{route}", ended.did()));
        assert_eq!(
            (answer.status, answer.header("sidelight-stale")),
            (200, "parent_missing")
        );
    }
    assert_has(setup.cli(&["resolve", &ended.did()]).err, &orphan.parent);
    assert_has(setup.cli(&["explain", &orphan.txid]).ok(), &orphan.parent);
    assert_has(setup.cli(&["files", "missing"]).ok(), &orphan.parent);

    drop(node);
    setup.cli(&["verify"]).ok();
    assert_has(setup.cli(&["files", "prune"]).ok(), "Removed 0 IPFS blocks");
    setup.cli(&["reindex"]).ok();
    let node = setup.synced(devnet);
    assert_eq!(answers(&node), waiting);

    fs::write(
        setup.path("parent.txt"),
        hex::encode(&orphan.raw_parent) + "\r\n",
    )
    .unwrap();
    setup.cli(&["files", "import", "parent.txt"]).ok();
    until("the verdict", || {
        let answer = node.resolve(&ended.did());
        let is_deactivated =
            answer.json()["didDocumentMetadata"]["deactivated"] == true || answer.status == 410;
        assert!(is_deactivated || !answer.header("sidelight-stale").is_empty());
        is_deactivated
    });
    assert!(answers(&node).iter().all(|(_, stale)| stale.is_empty()));
    assert_eq!(node.status()["warnings"], json!([]));
    network.agrees_with_core(&node);
}

#[test]
fn a_parent_is_taken_in_any_form_with_no_node_running() {
    let network = Network::new();
    type Form = fn(&[u8]) -> Vec<u8>;
    let forms: [Form; 4] = [
        |raw| raw.to_vec(),
        |raw| json!({"hex": hex::encode(raw)}).to_string().into(),
        |raw| {
            format!("\u{feff}{}\n", hex::encode_upper(raw))
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        // With a witness of one item.
        |raw| {
            let (body, lock_time) = raw[4..].split_at(raw.len() - 8);
            [&raw[..4], &[0, 1], body, &[1, 1, 7], lock_time].concat()
        },
    ];
    for (at, form) in forms.into_iter().enumerate() {
        let owner = Controller::new(&format!("owner {at}"));
        let orphan = network.orphan(&[owner.create()], &Anchoring::default());
        assert_has(network.setup.cli(&["sync"]).err, &orphan.parent);
        fs::write(network.setup.path("parent"), form(&orphan.raw_parent)).unwrap();
        let said = network.setup.cli(&["files", "import", "parent"]).ok();
        assert_has(said, "advanced 1 anchor; 0 still pending");
        network.setup.cli(&["resolve", &owner.did()]).ok();
    }
}

#[test]
fn an_anchor_waits_with_an_orphan_only_if_its_verdict_could_depend_on_it() {
    let network = Network::new();
    let devnet = &network.devnet;
    let [first, repeated, free] = ["first", "repeated", "free"].map(Controller::new);
    let (txid, _) = devnet.anchor(&[first.create()], &by("twice"));
    devnet.anchor(&[repeated.create()], &by("twice"));
    devnet.anchor(&[free.create()], &by("another"));
    network.mine_orphans([txid]);
    let node = network.setup.synced(devnet);
    let answers = || [&first, &repeated, &free].map(|owner| node.resolve(&owner.did()).status);
    assert_eq!(answers(), [404, 404, 200]);
    assert_eq!(node.stale(&repeated.did()), "parent_missing");

    network.server.state().too_large.clear();
    network.agrees_with_core(&node);
    assert_eq!(answers(), [200, 404, 200]);
    assert_eq!(node.stale(&repeated.did()), "");
}

#[test]
fn in_a_full_block_an_orphans_fee_decides_who_is_left_out() {
    for (fee, expected) in [(90_000, "indexed"), (5000, "skipped")] {
        let network = Network::new();
        let devnet = &network.devnet;
        for at in 0..300 {
            let how = Anchoring {
                fee: Some(10_000 + at),
                ..Anchoring::default()
            };
            devnet.anchor(
                &[Controller::new(&format!("one of many {at}")).create()],
                &how,
            );
        }
        let how = Anchoring {
            fee: Some(fee),
            ..Anchoring::default()
        };
        let orphan = network.orphan(&[Controller::new("orphan").create()], &how);
        let node = network.setup.synced(devnet);
        until("all but the cheapest", || node.status()["dids"] == 299);
        assert_eq!(node.status()["pending"], 2);
        network.server.state().too_large.clear();
        network.agrees_with_core(&node);
        assert_eq!(
            node.json(&format!("/anchors/{}", orphan.txid))["outcome"],
            expected
        );
    }
}

#[test]
fn a_parent_that_comes_after_the_lock_has_expired_is_judged_with_that_lock() {
    let network = Network::new();
    let Network { devnet, setup, .. } = &network;
    let lock = devnet.chain().lock(
        &Devnet::key("large"),
        devnet.network.lock_duration,
        50_000_000,
    );
    devnet.mine();
    let owner = Controller::new("owner");
    let batch = devnet.store(&[owner.create()], Some(&lock));
    let txid = devnet.write(
        &format!("150.{}", batch.uri(FileKind::CoreIndex)),
        &by("large"),
    );
    network.mine_orphans([txid]);
    devnet.chain().mine_empty(400);
    setup.cli(&["sync"]).ok();
    setup.cli(&["archive", "create", "archive"]).ok();

    // An archive keeps the wait and the files, and Bitcoin Core ends it.
    devnet.ipfs.set_fault(Fault::Empty);
    let restored = Setup::new(devnet);
    restored
        .cli(&[
            "archive",
            "restore",
            setup.path("archive").to_str().unwrap(),
        ])
        .ok();
    assert_has(
        restored.cli(&["files", "missing"]).ok(),
        "parent transaction",
    );
    let on_core = restored.start();
    network.server.state().too_large.clear();
    let node = setup.start();
    for node in [&on_core, &node] {
        until("the DID", || node.resolve(&owner.did()).status == 200);
    }
    devnet.ipfs.set_fault(Fault::None);
    network.agrees_with_core(&node);
}

#[test]
fn an_orphan_that_cannot_count_marks_no_did_and_too_many_mark_all() {
    let network = Network::new();
    let devnet = &network.devnet;
    let [named, other] = ["named", "other"].map(|name| created(devnet, name));
    devnet.anchor(&[Controller::new("first").create()], &by("twice"));
    network.orphan(&[named.deactivate()], &by("twice"));
    let node = network.setup.synced(devnet);
    assert_eq!(
        (
            node.status()["pending"].as_u64(),
            &*node.stale(&named.did())
        ),
        (Some(1), "")
    );

    devnet.chain().lock(
        &Devnet::key("large"),
        devnet.network.lock_duration,
        50_000_000,
    );
    let batch = devnet.store(&[Controller::new("any").create()], None);
    let claim = format!("10000.{}", batch.uri(FileKind::CoreIndex));
    network.mine_orphans([(); 11].map(|()| devnet.write(&claim, &by("large"))));
    node.catch_up(devnet);
    assert_eq!(node.stale(&other.did()), "parent_missing");
    network.server.state().too_large.clear();
    network.agrees_with_core(&node);
    assert_eq!(node.stale(&other.did()), "");
}

#[test]
fn the_scan_does_not_wait_for_many_parents_and_each_is_asked_for_once() {
    let network = Network::new();
    let (devnet, key) = (&network.devnet, Devnet::key("many"));
    let coins: Vec<Coin> = (0..200)
        .map(|_| devnet.chain().pay(key.script(), 1000))
        .collect();
    devnet.mine();
    let txid = devnet.chain().write_from(&key, "ion:junk", 20_000, &coins);
    devnet.mine();
    network.server.state().fault = ElectrumFault::Silent;
    let node = network.setup.synced(devnet);
    assert_eq!(node.json(&format!("/anchors/{txid}"))["outcome"], "pending");
    drop(node);
    network.server.state().fault = ElectrumFault::None;
    assert_has(network.setup.cli(&["sync"]).ok(), "1 anchor, 0 operations");
    assert_eq!(network.server.state().asked.len(), coins.len());
}

#[test]
fn a_refusal_is_shown_in_the_servers_words_and_a_cut_transaction_is_refused() {
    let network = Network::new();
    let orphan = network.orphan(&[Controller::new("owner").create()], &Anchoring::default());
    let node = network.setup.start();
    until("the refusal", || {
        node.log()
            .contains(&format!("{}: response too large", orphan.parent))
    });
    fs::write(
        network.setup.path("cut"),
        hex::encode(&orphan.raw_parent[..40]),
    )
    .unwrap();
    assert_has(
        network.setup.cli(&["files", "import", "cut"]).failure(),
        "no whole raw transaction",
    );
}

#[test]
fn a_fork_takes_an_orphan_and_its_doubts() {
    let network = Network::new();
    let devnet = &network.devnet;
    let owner = created(devnet, "owner");
    network.orphan(&[owner.deactivate()], &Anchoring::default());
    let node = network.setup.synced(devnet);
    assert_eq!(node.stale(&owner.did()), "parent_missing");
    devnet.chain().rewind(1);
    devnet.chain().mine_empty(2);
    node.catch_up(devnet);
    until("the doubt to go", || node.stale(&owner.did()).is_empty());
    network.agrees_with_core(&node);
}

#[test]
fn a_first_input_that_names_no_writer_needs_no_other_parent() {
    let network = Network::new();
    let devnet = &network.devnet;
    let key = Devnet::key("any");
    let coins = [vec![0x51], key.script()].map(|script| devnet.chain().pay(script, 50_000));
    network.server.state().too_large.insert(coins[1].txid);
    devnet.mine();
    let txid = devnet.chain().write_from(&key, "ion:1.x", 20_000, &coins);
    devnet.mine();
    let node = network.setup.synced(devnet);
    assert_eq!(node.json(&format!("/anchors/{txid}"))["outcome"], "ignored");
    network.agrees_with_core(&node);
}
