//! Following Bitcoin's peer-to-peer network, with peers that fail in every way.

use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use sidelight_ledger::{BlockSource, HostPort, Peers, PeersSettings, Seeds};
use sidelight_protocol::Height;

use crate::support::*;

fn faulty(devnet: &Devnet, fault: PeerFault) -> Arc<Peer> {
    let peer = devnet.peer().unwrap();
    peer.set_fault(fault);
    peer
}

fn on_core(devnet: &Devnet) -> Value {
    Setup::new(devnet).synced(devnet).everything()
}

/// Another network that has this one's blocks so far.
fn fork_of(devnet: &Devnet) -> Devnet {
    let fork = Devnet::start(devnet.network.clone()).unwrap();
    for block in devnet.chain().raw_blocks() {
        fork.chain().submit(&block);
    }
    fork.chain().time += 1;
    fork
}

#[test]
fn peers_give_the_answers_that_core_gives_through_forks_loss_and_kills() {
    for seed in 0..rounds("SEEDS", 2) {
        let mut world = World::new(seed);
        world.devnet.chain().funds_from_afar = true;
        let peers = [(); 3].map(|()| world.devnet.peer().unwrap());
        let server = world.devnet.electrum().unwrap();
        for link in [&peers[0].link, &peers[1].link, &server.link] {
            link.set(Conditions {
                latency: Duration::ZERO..=Duration::from_millis(20),
                loss: 0.02,
                ..Conditions::default()
            });
        }
        let setup = Setup::new(&world.devnet).on_peers(&peers.each_ref(), &[&server]);
        let mut node = setup.start();
        let mut feed = Folded::default();
        for round in 0..8 {
            (0..8).for_each(|_| world.step());
            world.outgrow_forks();
            if round % 3 == 1 {
                drop(node);
                node = setup.start();
            }
            node.catch_up(&world.devnet);
            until("every parent", || {
                node.status()["missingParents"] == json!([])
            });
            world.settle(&node);
            feed.follow(&node);
        }
        assert_eq!(feed.states, node.states());
        let core = Setup::new(&world.devnet);
        assert_eq!(node.everything(), core.synced(&world.devnet).everything());
        assert_eq!(setup.cli(&["verify"]).ok(), core.cli(&["verify"]).ok());
    }
}

#[test]
fn no_faulty_peer_changes_an_answer_and_each_is_named() {
    for (fault, complaint) in [
        (PeerFault::Tampering, "does not match its header"),
        (PeerFault::Mutating, "does not match its header"),
        (PeerFault::Forging, "lacks the proof of work"),
        (PeerFault::Oversized, "too long for its kind"),
        (PeerFault::Withholding, "it withholds block"),
        (PeerFault::Stalling, "it did not deliver block"),
    ] {
        let devnet = Devnet::start(Devnet::small_network()).unwrap();
        // Three transactions, so that repeating the last leaves the Merkle root as it is.
        for at in 0..12 {
            created(&devnet, &format!("owner {at}"));
        }
        let (bad, good) = (faulty(&devnet, fault), faulty(&devnet, PeerFault::Down));
        let node = Setup::new(&devnet).on_peers(&[&bad, &good], &[]).start();
        let named = format!("the Bitcoin peer {} is dropped", bad.address);
        until(&format!("{fault:?} to be named"), || {
            node.log().contains(&named)
        });
        assert_has(node.log(), complaint);
        assert_eq!(node.status()["current"], false, "{fault:?}");
        good.set_fault(PeerFault::None);
        node.catch_up(&devnet);
        assert_eq!(node.everything(), on_core(&devnet), "{fault:?}");
    }
}

#[test]
fn endless_headers_without_blocks_neither_stop_the_node_nor_keep_it_stale() {
    let devnet = devnet();
    let (endless, good) = (faulty(&devnet, PeerFault::Endless), devnet.peer().unwrap());
    let node = Setup::new(&devnet)
        .on_peers(&[&endless, &good], &[])
        .start();
    until("the peer to be named", || {
        node.log()
            .contains(&format!("{} is dropped", endless.address))
    });
    endless.set_fault(PeerFault::Down);
    node.catch_up(&devnet);
    let owner = created(&devnet, "owner");
    until("a current answer", || {
        node.resolve(&owner.did()).status == 200 && node.stale(&owner.did()).is_empty()
    });
}

#[test]
fn blocks_come_from_several_peers_and_a_restart_asks_for_none_again() {
    let devnet = devnet();
    devnet.chain().mine_empty(2500);
    let peers = [
        PeerFault::None,
        PeerFault::None,
        PeerFault::Stalling,
        PeerFault::Syncing,
    ]
    .map(|fault| faulty(&devnet, fault));
    let setup = Setup::new(&devnet).on_peers(&peers.each_ref(), &[]);
    assert_has(setup.cli(&["sync"]).ok(), "synced to block 2501");
    for peer in &peers[..2] {
        assert!(std::mem::take(&mut peer.state().asked).len() > 100);
    }
    devnet.chain().mine_empty(3);
    assert_has(setup.cli(&["sync"]).ok(), "synced to block 2504");
    for peer in &peers[..2] {
        assert!(peer.state().asked.iter().all(|height| *height > 2501));
    }
}

#[test]
fn a_new_block_is_announced_and_not_polled_for() {
    let devnet = devnet();
    let peer = devnet.peer().unwrap();
    let setup = Setup::new(&devnet)
        .on_peers(&[&peer], &[])
        .with("bitcoin.poll_interval", "1h");
    let node = setup.synced(&devnet);
    let requests = peer.state().header_requests;
    for at in 0..3 {
        let owner = created(&devnet, &format!("owner {at}"));
        until("the DID", || node.resolve(&owner.did()).status == 200);
    }
    assert_eq!(peer.state().header_requests, requests);
}

#[test]
fn a_pruned_peer_is_asked_only_for_recent_blocks() {
    let devnet = devnet();
    devnet.chain().mine_empty(400);
    let (pruned, full) = (
        faulty(&devnet, PeerFault::Pruned),
        faulty(&devnet, PeerFault::Down),
    );
    let node = Setup::new(&devnet).on_peers(&[&pruned, &full], &[]).start();
    node.waits_because("no Bitcoin peer serves block 1");
    full.set_fault(PeerFault::None);
    node.catch_up(&devnet);
    full.set_fault(PeerFault::Down);
    let owner = created(&devnet, "owner");
    until("the DID", || node.resolve(&owner.did()).status == 200);
    let state = pruned.state();
    assert!(state.connections == 1 && state.asked.iter().all(|height| *height > 401 - 288));
}

#[test]
fn the_most_work_wins_at_any_depth_but_only_with_its_blocks() {
    let devnet = devnet();
    let fork = fork_of(&devnet);
    let owner = created(&devnet, "owner");
    devnet.chain().mine_empty(2100);
    fork.chain().mine_empty(2200);
    let (ours, rival) = (devnet.peer().unwrap(), faulty(&fork, PeerFault::Down));
    let setup = Setup::new(&devnet).on_peers(&[&ours, &rival], &[]);
    let node = setup.synced(&devnet);

    rival.set_fault(PeerFault::Withholding);
    until("the rival to be dropped", || {
        node.log().contains("it withholds block")
    });
    node.catch_up(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 200);
    assert!(
        node.events(0, "")
            .iter()
            .all(|event| event["type"] != "fork")
    );

    rival.set_fault(PeerFault::None);
    node.catch_up(&fork);
    assert_eq!(node.resolve(&owner.did()).status, 404);
    devnet.chain().mine_empty(100);
    node.catch_up(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 200);
}

#[test]
fn a_heavier_fork_whose_blocks_have_not_come_makes_answers_stale() {
    let devnet = devnet();
    let fork = fork_of(&devnet);
    let owner = created(&devnet, "owner");
    devnet.chain().mine_empty(400);
    fork.chain().mine_empty(402);
    let (ours, rival) = (devnet.peer().unwrap(), faulty(&fork, PeerFault::Down));
    let node = Setup::new(&devnet)
        .on_peers(&[&ours, &rival], &[])
        .synced(&devnet);
    rival.set_fault(PeerFault::Pruned);
    until("the doubt", || node.stale(&owner.did()) == "ledger_behind");
    assert_has(
        node.status()["stale"]["message"].to_string(),
        "leaves ours after block 1",
    );
}

#[test]
fn headers_without_blocks_make_answers_stale_but_not_for_good() {
    for fault in [PeerFault::HangingUp, PeerFault::Withholding] {
        let devnet = devnet();
        let owner = created(&devnet, "owner");
        let longer = fork_of(&devnet);
        let (ours, other) = (devnet.peer().unwrap(), longer.peer().unwrap());
        let node = Setup::new(&devnet)
            .on_peers(&[&ours, &other], &[])
            .synced(&devnet);
        other.set_fault(fault);
        longer.chain().mine_empty(12);
        node.waits_because("no Bitcoin peer serves block 3");
        other.set_fault(PeerFault::Down);
        until("a current answer", || node.stale(&owner.did()).is_empty());
    }
}

#[test]
fn a_much_slower_peer_is_kept_while_it_alone_has_the_tip() {
    let devnet = devnet();
    devnet.chain().mine_empty(1100);
    let behind = fork_of(&devnet);
    devnet.chain().mine_empty(5);
    let (slow, fast) = (devnet.peer().unwrap(), behind.peer().unwrap());
    let latency = Duration::from_millis(1500);
    slow.link.set(Conditions {
        latency: latency..=latency,
        ..Conditions::default()
    });
    let node = Setup::new(&devnet)
        .on_peers(&[&slow, &fast], &[])
        .synced(&devnet);
    assert_eq!(slow.state().connections, 1, "{}", node.log());
}

#[test]
fn a_header_a_little_too_far_ahead_is_taken_when_its_time_has_come() {
    let devnet = devnet();
    let peer = devnet.peer().unwrap();
    let node = Setup::new(&devnet).on_peers(&[&peer], &[]).synced(&devnet);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
    devnet.chain().time = now + 2 * 3600 + 3;
    devnet.mine();
    node.catch_up(&devnet);
    assert_eq!(peer.state().connections, 1);
    devnet.chain().time = now + 3 * 3600;
    devnet.mine();
    until("the warning", || node.log().contains("is from the future"));
}

#[test]
fn a_fork_is_not_proved_by_every_peer() {
    let devnet = devnet();
    devnet.chain().mine_empty(200);
    let peers = [(); 8].map(|()| devnet.peer().unwrap());
    let node = Setup::new(&devnet)
        .on_peers(&peers.each_ref(), &[])
        .synced(&devnet);
    let asked = || {
        peers
            .iter()
            .map(|peer| peer.state().asked.len())
            .sum::<usize>()
    };
    let before = asked();
    let mut chain = devnet.chain();
    chain.rewind(200);
    chain.mine_empty(201);
    drop(chain);
    node.catch_up(&devnet);
    assert!(asked() - before < 5 * 201, "{} requests", asked() - before);
}

#[test]
fn with_no_peer_answers_are_stale_and_the_status_and_doctor_say_why() {
    let devnet = devnet();
    let owner = created(&devnet, "owner");
    let (peer, server) = (devnet.peer().unwrap(), devnet.electrum().unwrap());
    let setup = Setup::new(&devnet).on_peers(&[&peer], &[&server]);
    let found = setup.cli(&["doctor"]).out;
    assert_has(&found, format!("{} is /devnet/, at block 2", peer.address));
    assert_has(&found, "block 1 came, the first of 2 to download");
    assert_has(&found, format!("{} is devnet", server.url));

    let node = setup.synced(&devnet);
    let expected =
        json!([{"address": peer.address, "userAgent": "/devnet/", "height": 2, "pruned": false}]);
    until("the peer", || node.status()["peers"] == expected);
    assert!(node.status()["bytesReceived"].as_u64() > Some(500));
    assert_has(node.get("/metrics").text(), "sidelight_bitcoin_peers 1");
    assert_has(setup.cli(&["status"]).ok(), &peer.address);
    assert_has(setup.cli(&["doctor"]).out, "the peers are at block 2");

    peer.set_fault(PeerFault::Down);
    until("the outage", || {
        node.stale(&owner.did()) == "ledger_unreachable"
    });
    node.waits_because(&peer.address);
    assert_has(setup.cli(&["doctor"]).out, "FAULT Bitcoin peers");
    peer.set_fault(PeerFault::None);
    until("the peer to be back", || {
        node.stale(&owner.did()).is_empty()
    });
}

#[test]
fn someone_with_no_core_is_told_of_peers_and_a_writer_that_it_needs_core() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with("bitcoin.url", free_address());
    let node = setup.start();
    until("the advice", || node.log().contains("bitcoin.source=peers"));
    drop(node);
    for part in ["bitcoin.source=peers", "245 GB"] {
        assert_has(setup.cli(&["doctor"]).out, part);
    }
    let setup = setup.with("bitcoin.source", "peers");
    assert_has(setup.cli(&["run"]).failure(), "needs bitcoin.peers");
    let setup = setup
        .with_writer(&devnet)
        .on_peers(&[&devnet.peer().unwrap()], &[]);
    assert_has(setup.cli(&["run"]).failure(), "[writer] needs Bitcoin Core");
}

#[test]
fn a_proxy_carries_peers_and_electrum_and_resolves_their_names() {
    for scheme in ["socks5", "http"] {
        let devnet = devnet();
        devnet.chain().funds_from_afar = true;
        let owner = created(&devnet, "owner");
        let (peer, server) = (devnet.peer().unwrap(), devnet.electrum().unwrap());
        let proxy = Proxy::start(&[
            ("peer.onion:18444", &peer.address),
            (
                "electrum.onion:50001",
                server.url.trim_start_matches("tcp://"),
            ),
        ]);
        let setup = Setup::new(&devnet)
            .on_peers(&[], &[])
            .with("bitcoin.peers", "peer.onion")
            .with("bitcoin.electrum", "tcp://electrum.onion")
            .with("proxy", format!("{scheme}://{}", proxy.address));
        assert_eq!(setup.synced(&devnet).resolve(&owner.did()).status, 200);
    }
}

#[test]
fn seeds_give_peers_and_gossip_gives_no_private_one() {
    let devnet = devnet();
    let [seeded, gossiped] = [(); 2].map(|()| devnet.peer().unwrap());
    seeded.state().gossip = vec![gossiped.address.parse().unwrap()];
    let found = seeded.address.parse().unwrap();
    let resolve = move |seed: HostPort| {
        assert_eq!(seed.host, "seed.invalid");
        async move { Ok(vec![found]) }.boxed()
    };
    let settings = PeersSettings {
        peers: Vec::new(),
        seeds: Seeds {
            names: vec![HostPort::parse("seed.invalid", 1).unwrap()],
            resolver: Arc::new(resolve),
        },
        electrum: Vec::new(),
        proxy: None,
    };
    let folder = tempfile::tempdir().unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let path = folder.path().to_owned();
    let peers = Peers::new(
        settings,
        &devnet.network,
        path,
        std::iter::empty(),
        Arc::new(|| None),
    );
    let peers = Arc::new(peers.unwrap());
    let running = peers.clone();
    runtime.spawn(async move { running.run().await });
    // Each block takes a turn of the loop that dials, and the gossip came before the first.
    for height in 1..5 {
        until("the tip", || {
            runtime
                .block_on(peers.best_chain())
                .is_ok_and(|best| best.height == Height(height))
        });
        std::thread::sleep(Duration::from_millis(100));
        devnet.mine();
    }
    assert_eq!(
        (seeded.state().connections, gossiped.state().connections),
        (1, 0)
    );
}
