//! Nodes that follow other nodes: honest ones, and ones that omit, lie, drip or never end.

use std::collections::HashMap;
use std::fs;
use std::io::Write;
use std::sync::Mutex;
use std::time::Duration;

use sidelight_protocol::sha256;

use crate::support::*;

/// A network in which each lie would change an answer, and an honest node on it.
struct Network {
    devnet: Devnet,
    honest: Running,
    _setup: Setup,
    revoked: Controller,
    locked: Controller,
}

const DEACTIVATION: u32 = 3;
const LOCK: u32 = 4;
const FEES: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Lie {
    OmitsAnchor,
    OmitsLock,
    FalseFeeTotal,
    FalseFee,
}

impl Lie {
    /// The block that it is about, and how a node names it.
    fn finding(self) -> (u32, &'static str) {
        match self {
            Lie::OmitsAnchor => (DEACTIVATION, "left out the anchor"),
            Lie::OmitsLock => (LOCK, "lock"),
            Lie::FalseFeeTotal => (FEES, "misstated the fee total"),
            Lie::FalseFee => (DEACTIVATION, "misstated what transaction"),
        }
    }

    fn tell(self, archive: &[u8]) -> Vec<u8> {
        forged(
            archive,
            self != Lie::FalseFee,
            |height, block: &mut StatedBlock| match self {
                _ if height != self.finding().0 => {}
                Lie::OmitsAnchor => block.marked.clear(),
                Lie::OmitsLock => {
                    block.locks.clear();
                    block.outputs.clear();
                }
                Lie::FalseFeeTotal => block.coinbase_value += 100_000_000,
                Lie::FalseFee => block.marked[0].spent.as_mut().unwrap().values[0] -= 19_900,
            },
        )
    }
}

impl Network {
    fn new() -> Network {
        let devnet = devnet();
        let revoked = created(&devnet, "revoked");
        anchor(&devnet, &[revoked.deactivate()]);
        let lock = devnet.chain().lock(&Devnet::key("locker"), 20, 50_000_000);
        devnet.mine();
        let locked = Controller::new("locked");
        let batch = devnet.store(&[locked.create()], Some(&lock));
        let by_locker = Anchoring {
            writer: Some("locker"),
            ..Anchoring::default()
        };
        devnet.write(
            &format!("150.{}", batch.uri(FileKind::CoreIndex)),
            &by_locker,
        );
        devnet.mine();
        for at in 0..8 {
            created(&devnet, &format!("later {at}"));
        }
        // Its lock has expired by the tip, so that no list of possible locks has it.
        (0..25).for_each(|_| devnet.mine());
        let setup = Setup::new(&devnet);
        setup.cli(&["sync"]).ok();
        let honest = setup.synced(&devnet);
        assert_eq!(honest.resolve(&revoked.did()).status, 410);
        assert_eq!(honest.resolve(&locked.did()).status, 200);
        Network {
            devnet,
            honest,
            _setup: setup,
            revoked,
            locked,
        }
    }

    /// A folder that was restored from an archive with this lie.
    fn misled(&self, lie: Lie) -> Setup {
        let setup = Setup::new(&self.devnet);
        fs::write(
            setup.path("forged"),
            lie.tell(&self.honest.get("/archive").bytes),
        )
        .unwrap();
        setup.cli(&["archive", "restore", "forged"]).ok();
        setup
    }

    /// A node that is current, and tells this lie.
    fn liar(&self, lie: Lie) -> (Running, Setup) {
        let setup = self.misled(lie);
        // It would collect the parents that give it away.
        if lie == Lie::FalseFee {
            self.devnet.core().pruned_below = Some(10);
            self.devnet.core().txindex = false;
        }
        let liar = setup.synced(&self.devnet);
        assert_ne!(digest(&liar), digest(&self.honest), "{lie:?}");
        (liar, setup)
    }

    #[track_caller]
    fn assert_mended(&self, node: &Running) {
        until("the honest node's answers", || {
            node.status()["current"] == true && node.everything() == self.honest.everything()
        });
        assert_eq!(digest(node), digest(&self.honest));
    }
}

fn digest(node: &Client) -> Value {
    node.json("/archive/digest")["digest"].clone()
}

#[track_caller]
fn assert_named(node: &Running, source: &str, lie: Lie) {
    let findings = eventually("a finding", || {
        Some(node.status()["findings"].clone()).filter(|all| all[0].is_object())
    });
    let (height, fault) = lie.finding();
    assert_eq!(
        (&findings[0]["source"], &findings[0]["height"]),
        (&json!(source), &json!(height)),
        "{findings}"
    );
    assert_has(findings[0]["fault"].as_str().unwrap(), fault);
    assert!(findings[1].is_null(), "{findings}");
}

#[test]
fn a_follower_and_its_follower_keep_up_through_forks_late_files_and_kills() {
    for seed in 0..rounds("SEEDS", 2) {
        let mut world = World::after(seed, 25);
        world.outgrow_forks();
        let own = Setup::new(&world.devnet);
        let source = own.synced(&world.devnet);
        let first = Setup::new(&world.devnet)
            .following(&[&source.url()])
            .with("listen", free_address());
        let mut follower = first.start();
        let second = Setup::new(&world.devnet).following(&[&follower.url()]);
        let last = second.start();
        let mut feed = Folded::default();
        for round in 0..6 {
            for _ in 0..5 {
                world.step();
                world.outgrow_forks();
            }
            if round == 2 {
                drop(follower);
                follower = first.start();
            }
            for node in [&source, &follower, &last] {
                world.settle(node);
            }
            assert_eq!(last.everything(), source.everything(), "seed {seed}");
            assert_eq!(last.json("/archive/digest"), source.json("/archive/digest"));
            feed.follow(&last);
            assert_eq!(feed.states, source.states());
        }
        let status = last.status();
        assert_eq!(
            status["trusted"],
            json!([{"from": 1, "to": status["tip"]["height"], "source": follower.url()}])
        );
        assert_eq!(
            (&status["findings"], &status["current"]),
            (&json!([]), &json!(true))
        );
        assert_has(second.cli(&["verify"]).ok(), "No difference");
    }
}

#[test]
fn a_follower_is_stale_while_its_node_is_stale_or_gone() {
    let net = Network::new();
    let setup = Setup::new(&net.devnet).following(&[&net.honest.url()]);
    let follower = setup.synced(&net.devnet);
    let did = net.locked.did();
    assert_eq!(follower.stale(&did), "");
    net.devnet.core().down = true;
    until("staleness", || follower.stale(&did) == "ledger_behind");
    net.devnet.core().down = false;
    until("its end", || follower.stale(&did).is_empty());
    drop(net.honest);
    until("the outage", || {
        follower.stale(&did) == "ledger_unreachable"
    });
    assert_has(setup.cli(&["doctor"]).out, "cannot be reached");
}

#[test]
fn a_second_node_makes_up_for_what_the_first_omits_or_misstates() {
    for lie in [Lie::OmitsAnchor, Lie::OmitsLock, Lie::FalseFee] {
        let net = Network::new();
        let (liar, _folder) = net.liar(lie);
        let (liar_url, honest_url) = (liar.url(), net.honest.url());

        // From the start, in either order, it is never current with the lie.
        for urls in [[&*liar_url, &*honest_url], [&*honest_url, &*liar_url]] {
            let setup = Setup::new(&net.devnet).following(&urls);
            let node = setup.start();
            until("being current", || node.status()["current"] == true);
            assert_eq!(node.everything(), net.honest.everything(), "{lie:?}");
            assert_named(&node, &liar_url, lie);
        }

        let setup = Setup::new(&net.devnet).following(&[&liar_url]);
        let alone = setup.synced(&net.devnet);
        assert_eq!(alone.everything(), liar.everything());
        let mut feed = Folded::default();
        feed.follow(&alone);
        alone.stop();
        let setup = setup.following(&[&liar_url, &honest_url]);
        let node = setup.start();
        net.assert_mended(&node);
        assert_named(&node, &liar_url, lie);
        let events = feed.follow(&node);
        assert_eq!(feed.states, net.honest.states());
        if lie != Lie::OmitsLock {
            let change = events
                .iter()
                .find(|event| event["did"] == net.revoked.did());
            assert_eq!(change.unwrap()["change"], "revised");
        }
        assert_has(setup.cli(&["doctor"]).out, lie.finding().1);
        assert_has(setup.cli(&["verify"]).ok(), "No difference");
    }
}

#[test]
fn a_false_fee_total_makes_answers_stale_until_an_own_source_decides() {
    let net = Network::new();
    let (liar, _folder) = net.liar(Lie::FalseFeeTotal);
    let (liar_url, honest_url) = (liar.url(), net.honest.url());
    for urls in [[&*liar_url, &*honest_url], [&*honest_url, &*liar_url]] {
        let setup = Setup::new(&net.devnet).following(&urls);
        for _restart in 0..2 {
            let node = setup.start();
            until("the dispute", || {
                let stale = node.stale(&net.locked.did());
                assert_ne!(stale, "");
                stale == "nodes_disagree"
            });
            let dispute = json!({"height": FEES, "source": urls[0], "other": urls[1], "subject": "the fee total"});
            assert_eq!(node.status()["disputes"], json!([dispute]));
        }
        let decided = net
            .devnet
            .settings()
            .into_iter()
            .fold(setup, |setup, (key, value)| setup.with(&key, value));
        let at_once = Setup::new(&net.devnet).with("follow.nodes", urls.join(","));
        for setup in [decided, at_once] {
            let node = setup.start();
            net.assert_mended(&node);
            assert_named(&node, &liar_url, Lie::FalseFeeTotal);
            assert_eq!(node.status()["disputes"], json!([]));
        }
    }
}

#[test]
fn the_audit_mends_each_lie_and_names_who_told_it() {
    let net = Network::new();
    let (peer, electrum) = (net.devnet.peer().unwrap(), net.devnet.electrum().unwrap());
    for lie in [Lie::OmitsAnchor, Lie::OmitsLock, Lie::FalseFeeTotal] {
        let (liar, _folder) = net.liar(lie);
        let followed = || Setup::new(&net.devnet).with("follow.nodes", liar.url());
        for (setup, source) in [
            (net.misled(lie), "the archive forged".to_owned()),
            (followed(), liar.url()),
            (followed().on_peers(&[&peer], &[&electrum]), liar.url()),
        ] {
            let node = setup.synced(&net.devnet);
            assert_eq!(digest(&node), digest(&liar));
            assert_eq!(node.status()["trusted"][0]["source"], source);
            node.stop();
            let setup = setup.with("follow.audit", true);
            let node = setup.start();
            until("the audit", || node.status()["trusted"] == json!([]));
            net.assert_mended(&node);
            assert_named(&node, &source, lie);
            assert_eq!(
                node.status()["audit"]["blocksDone"],
                net.devnet.chain().height()
            );
            assert_has(setup.cli(&["verify"]).ok(), "No difference");
        }
    }
}

#[test]
fn the_audit_of_an_honest_node_resumes_after_a_kill_and_changes_nothing() {
    let mut world = World::after(3, 40);
    world.publish_all();
    (0..700).for_each(|_| world.devnet.mine());
    let own = Setup::new(&world.devnet);
    let source = own.synced(&world.devnet);
    let setup = Setup::new(&world.devnet).with("follow.nodes", source.url());
    let seq = setup.synced(&world.devnet).status()["seq"]
        .as_u64()
        .unwrap();
    world.devnet.core().block_delay = Duration::from_millis(10);
    let setup = setup.with("follow.audit", true);
    let node = setup.start();
    let done = eventually("a step", || {
        node.status()["audit"]["blocksDone"]
            .as_u64()
            .filter(|done| *done > 0)
    });
    drop(node);
    let node = setup.start();
    assert!(node.status()["audit"]["blocksDone"].as_u64().unwrap() >= done);
    world.devnet.core().block_delay = Duration::ZERO;
    until("the audit", || node.status()["trusted"] == json!([]));
    assert_eq!(node.status()["findings"], json!([]));
    assert_eq!(node.events(seq, ""), [] as [Value; 0]);
    assert_eq!(node.json("/archive/digest"), source.json("/archive/digest"));
}

#[test]
fn nodes_that_drip_never_end_or_forge_do_not_stall_it() {
    let net = Network::new();
    let dripping = spoiled_archives(&net.honest, |out, archive| {
        archive.iter().try_for_each(|byte| {
            std::thread::sleep(Duration::from_millis(200));
            out.write_all(&[*byte])
        })
    });
    let endless = spoiled_archives(&net.honest, |out, archive| {
        let head = 26 + u32::from_be_bytes(archive[22..26].try_into().unwrap()) as usize;
        out.write_all(&archive[..head])?;
        // Records of no parents.
        loop {
            out.write_all(&[0, 0, 0, 2, 5, 0].repeat(10_000))?;
        }
    });
    let forging = spoiled_archives(&net.honest, |out, mut archive| {
        if let Some(at) = archive.windows(3).position(|window| window == b".Qm") {
            archive[at + 5] ^= 1;
        }
        out.write_all(&archive)
    });
    let setup = Setup::new(&net.devnet).following(&[
        &dripping,
        &endless,
        &forging,
        &free_address(),
        &net.honest.url(),
    ]);
    let node = setup.start();
    net.assert_mended(&node);
    for fault in [
        "is too slow",
        "does not give block 1",
        "Merkle path",
        "cannot be reached",
    ] {
        until(fault, || node.log().contains(fault));
    }
    let late = created(&net.devnet, "at the tip");
    until("a new block", || node.resolve(&late.did()).status == 200);
}

#[test]
fn a_mend_reaches_the_follower_of_a_follower() {
    for lie in [Lie::OmitsAnchor, Lie::FalseFeeTotal] {
        let net = Network::new();
        let setup = net.misled(lie).with("listen", free_address());
        let misled = setup.synced(&net.devnet);
        let below = Setup::new(&net.devnet).following(&[&misled.url()]);
        let follower = below.synced(&net.devnet);
        assert_eq!(digest(&follower), digest(&misled));
        misled.stop();
        let setup = setup.with("follow.audit", true);
        let _audited = setup.start();
        until("the mend", || digest(&follower) == digest(&net.honest));
        net.assert_mended(&follower);
    }
}

#[test]
fn nodes_that_follow_only_each_other_are_stale() {
    let net = Network::new();
    let addresses = [free_address(), free_address()];
    let setups = [0, 1].map(|own| {
        Setup::new(&net.devnet)
            .following(&[&net.honest.url(), &addresses[1 - own]])
            .with("listen", &addresses[own])
    });
    let ring = [setups[0].start(), setups[1].start()];
    ring.iter().for_each(|node| net.assert_mended(node));
    net.devnet.core().down = true;
    let are_all = |code: &str| {
        ring.iter()
            .all(|node| node.stale(&net.locked.did()) == code)
    };
    until("staleness", || are_all("ledger_behind"));
    net.devnet.core().down = false;
    until("its end", || are_all(""));
}

#[test]
fn dropping_the_liar_ends_a_dispute_with_the_truth() {
    let net = Network::new();
    let (liar, _folder) = net.liar(Lie::FalseFeeTotal);
    let setup = Setup::new(&net.devnet).following(&[&liar.url(), &net.honest.url()]);
    let node = setup.start();
    until("the dispute", || {
        node.stale(&net.locked.did()) == "nodes_disagree"
    });
    node.stop();
    let setup = setup.following(&[&net.honest.url()]);
    let node = setup.start();
    net.assert_mended(&node);
    assert_eq!(node.status()["trusted"][0]["source"], net.honest.url());
}

#[test]
fn a_node_that_gives_one_block_at_a_time_is_passed_over() {
    let net = Network::new();
    let trickling = relayed(&net.honest, |path| {
        let Some((_, rest)) = path.split_once("archive?from=") else {
            return Some(path.to_owned());
        };
        let from = rest.split('&').next()?;
        Some(format!("/archive?from={from}&to={from}&files=false"))
    });
    let urls = [&*trickling, &net.honest.url()];
    for setup in [
        Setup::new(&net.devnet).following(&urls),
        Setup::new(&net.devnet).with("follow.nodes", urls.join(",")),
    ] {
        let node = setup.start();
        net.assert_mended(&node);
        // The first block may come from either, as the nodes' first answers race.
        let status = node.status();
        let rest = status["trusted"].as_array().unwrap().last().unwrap();
        assert_eq!(rest["source"], urls[1]);
        assert!(rest["from"].as_u64().unwrap() <= 2, "{rest}");
    }
}

#[test]
fn lost_requests_let_neither_a_lie_nor_a_missing_file_pass_as_current() {
    let net = Network::new();
    let (liar, _folder) = net.liar(Lie::OmitsAnchor);
    let seen = Mutex::new(HashMap::new());
    let lossy = relayed(&net.honest, move |path| {
        let mut seen = seen.lock().unwrap();
        let times = seen.entry(path.to_owned()).or_insert(0);
        *times += 1;
        let is_lost = path.starts_with("/archive") || path.starts_with("/ipfs/Qm");
        (*times > 2 || !is_lost).then(|| path.to_owned())
    });
    let setup = Setup::new(&net.devnet)
        .following(&[&liar.url(), &lossy])
        .with("ipfs.retry_after", "1h");
    let node = setup.start();
    until("being current", || node.status()["current"] == true);
    assert_eq!(node.everything(), net.honest.everything());
}

#[test]
fn a_stated_fee_stays_trusted_until_its_parents_come_and_is_then_mended() {
    let devnet = devnet();
    devnet.chain().funds_from_afar = true;
    let revoked = created(&devnet, "revoked");
    anchor(&devnet, &[revoked.deactivate()]);
    devnet.core().txindex = true;
    let own = Setup::new(&devnet);
    let honest = own.synced(&devnet);
    let archive = Lie::FalseFee.tell(&honest.get("/archive").bytes);
    let (peer, electrum) = (devnet.peer().unwrap(), devnet.electrum().unwrap());
    let restored = || {
        let setup = Setup::new(&devnet);
        fs::write(setup.path("forged"), &archive).unwrap();
        setup.cli(&["archive", "restore", "forged"]).ok();
        setup
    };
    let without = restored()
        .on_peers(&[&peer], &[&electrum])
        .with("bitcoin.electrum", format!("tcp://{}", free_address()))
        .with("follow.audit", true);
    let node = without.start();
    until("the audit to stick", || {
        node.status()["warnings"]
            .to_string()
            .contains("cannot be audited yet")
    });
    let is_last = |range: &Value| range["to"] == DEACTIVATION;
    assert!(
        node.status()["trusted"]
            .as_array()
            .unwrap()
            .iter()
            .any(is_last)
    );
    node.stop();
    for setup in [without.on_peers(&[&peer], &[&electrum]), restored()] {
        let node = setup.start();
        until("the mend", || node.resolve(&revoked.did()).status == 410);
        assert_named(&node, "the archive forged", Lie::FalseFee);
    }
}

#[test]
fn the_audit_finds_a_lock_that_a_false_fee_total_made_look_too_small() {
    let devnet = devnet();
    (0..30).for_each(|_| devnet.mine());
    let own = Setup::new(&devnet);
    let honest = own.synced(&devnet);
    let setup = Setup::new(&devnet);
    let inflated = forged(&honest.get("/archive").bytes, true, |_, block| {
        block.coinbase_value += 100_000_000;
    });
    fs::write(setup.path("forged"), inflated).unwrap();
    setup.cli(&["archive", "restore", "forged"]).ok();

    let locked = Controller::new("locked");
    anchor(&devnet, &[Controller::new("for its fee").create()]);
    honest.catch_up(&devnet);
    let fee = honest.list("/anchors?")[0]["normalizedFee"]
        .as_u64()
        .unwrap();
    let lock = devnet
        .chain()
        .lock(&Devnet::key("locker"), 20, 102 * 60 * fee);
    devnet.mine();
    let batch = devnet.store(&[locked.create()], Some(&lock));
    let by_locker = Anchoring {
        writer: Some("locker"),
        ..Anchoring::default()
    };
    devnet.write(
        &format!("101.{}", batch.uri(FileKind::CoreIndex)),
        &by_locker,
    );
    devnet.mine();
    honest.catch_up(&devnet);
    assert_eq!(honest.resolve(&locked.did()).status, 200);
    assert_eq!(setup.synced(&devnet).resolve(&locked.did()).status, 404);

    let setup = setup.with("follow.audit", true);
    let node = setup.start();
    until("the audit", || node.status()["trusted"] == json!([]));
    until("the lock", || node.resolve(&locked.did()).status == 200);
    assert_eq!(digest(&node), digest(&honest));
}

#[test]
fn a_node_on_a_lighter_chain_is_not_followed_and_an_own_source_decides() {
    let devnet = devnet();
    let owner = created(&devnet, "on both");
    let lost = created(&devnet, "on the lighter chain");
    let frozen = Setup::new(&devnet);
    frozen.cli(&["sync"]).ok();
    let lighter = frozen.with("bitcoin.url", free_address());
    let behind = lighter.start();
    devnet.chain().rewind(1);
    devnet.mine();
    anchor(&devnet, &[owner.deactivate()]);
    let own = Setup::new(&devnet);
    let ahead = own.synced(&devnet);
    for setup in [
        Setup::new(&devnet).following(&[&behind.url(), &ahead.url()]),
        Setup::new(&devnet).following(&[&ahead.url(), &behind.url()]),
        Setup::new(&devnet).with("follow.nodes", behind.url()),
    ] {
        let node = setup.synced(&devnet);
        assert_eq!(
            [&owner, &lost].map(|one| node.resolve(&one.did()).status),
            [410, 404]
        );
        assert_eq!(node.status()["findings"], json!([]));
    }
}

#[test]
fn an_archive_is_restored_from_a_url_if_it_has_the_hash() {
    let net = Network::new();
    let (url, archive) = (net.honest.url(), net.honest.get("/archive").bytes);
    let setup = Setup::new(&net.devnet);
    let restore =
        |from: &str, hash: &str| setup.cli(&["archive", "restore", from, "--sha256", hash]);
    assert_has(
        restore(&url, &"0".repeat(64)).failure(),
        "not the one given",
    );
    assert_has(restore(&url, "abc").failure(), "64 hex digits");
    for (path, fault) in [
        ("archive?from=3", "only a part"),
        ("status", "no sidelight archive"),
        ("absent", "HTTP 404"),
    ] {
        assert_has(
            setup
                .cli(&["archive", "restore", &format!("{url}/{path}")])
                .failure(),
            fault,
        );
    }
    assert!(!setup.path("data").exists());
    let out = restore(&url, &hex::encode(sha256(&archive))).ok();
    assert!(!out.contains("Unproven"), "{out}");
    assert_has(
        setup.cli(&["status"]).out,
        format!("on the word of the archive from {url}"),
    );
    net.assert_mended(&setup.start());

    for path in [
        "archive?from=5&to=4",
        "archive?from=x",
        "archive?files=maybe",
    ] {
        assert_eq!(net.honest.get(&format!("/{path}")).status, 400, "{path}");
    }
    assert_eq!(net.honest.get("/archive/digest?height=9999").status, 404);
}

#[test]
fn parents_prove_a_fee_and_an_archive_says_which_it_lacks() {
    let net = Network::new();
    let archive = net.honest.get("/archive").bytes;
    let restore = |bytes: Vec<u8>| {
        let setup = Setup::new(&net.devnet);
        fs::write(setup.path("archive"), bytes).unwrap();
        (setup.cli(&["archive", "restore", "archive"]).ok(), setup)
    };
    let (out, setup) = restore(forged(&archive, true, |height, block| {
        if height == DEACTIVATION {
            block.marked[0].spent.as_mut().unwrap().values[0] -= 19_900;
        }
    }));
    assert_has(out, "misstates what transaction");
    net.assert_mended(&setup.start());
    assert_has(
        restore(forged(&archive, false, |_, _| {})).0,
        "the fees and writers of 11 anchors rest on the archive's word",
    );
}

#[test]
fn a_node_on_core_gets_parents_from_the_blocks_that_made_them() {
    for (version, pruned_below, is_proved) in
        [(25, None, true), (23, None, true), (25, Some(3), false)]
    {
        let devnet = devnet();
        let key = Devnet::key("writer");
        let coin = devnet.chain().pay(key.script(), 10_000_000);
        devnet.mine();
        let setup = Setup::new(&devnet);
        setup.cli(&["sync"]).ok();
        let batch = devnet.store(&[Controller::new("one").create()], None);
        devnet
            .chain()
            .write_from(&key, &format!("ion:{}", batch.anchor), 20_000, &[coin]);
        devnet.mine();
        {
            let mut core = devnet.core();
            (core.version, core.txindex, core.pruned_below) = (version, false, pruned_below);
        }
        setup.cli(&["sync"]).ok();
        let out = setup.cli(&["archive", "create", "archive"]).ok();
        assert_eq!(!out.contains("Unproven"), is_proved, "{version}: {out}");
    }
}

#[test]
fn settings_that_cannot_work_are_refused_by_name() {
    let devnet = devnet();
    let following = || Setup::new(&devnet).following(&[&free_address()]);
    for (setup, fault) in [
        (
            Setup::new(&devnet).with("bitcoin.source", "none"),
            "needs follow.nodes",
        ),
        (
            following().with("follow.audit", true),
            "follow.audit needs a source of blocks",
        ),
        (
            following().with("follow.genesis_file", "list.json"),
            "needs follow.consortium",
        ),
        (
            following().with("follow.consortium", "not a domain"),
            "follow.consortium",
        ),
        (following().with_writer(&devnet), "Bitcoin Core"),
    ] {
        assert_has(setup.cli(&["run"]).failure(), fault);
    }
}
