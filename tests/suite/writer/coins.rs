//! What the writer pays, and how its operator handles its coins.

use super::*;

fn script() -> Vec<u8> {
    Devnet::key("the node's writer").script()
}

fn holdings(setup: &Setup) -> Value {
    serde_json::from_str(&setup.cli(&["writer", "status", "--json"]).ok()).unwrap()
}

#[test]
fn nothing_is_cut_or_raised_while_the_bitcoin_node_catches_up() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, [sent, later]) = (
        setup.synced(&devnet),
        ["sent", "later"].map(Controller::new),
    );
    submit(&node, &sent.create());
    until("an anchor", || devnet.chain().waiting() > 0);
    let txid = stands(&node, &sent)["txid"].take();
    submit(&node, &later.create());
    for left in (0..12).rev() {
        devnet.core().headers_ahead = left + 1;
        if left > 2 {
            waits(&node, "until the node is current");
        }
        let (mut chain, mut core) = (devnet.chain(), devnet.core());
        chain.mine_empty(1);
        core.headers_ahead = left;
    }
    node.catch_up(&devnet);
    until("the writer", || {
        node.status()["writer"]["waiting"].is_null()
    });
    assert_eq!(stands(&node, &sent)["txid"], txid);
    (0..2).for_each(|_| confirm(&devnet, &node));
    assert_eq!(node.resolve(&later.did()).status, 200);
    assert!(!node.log().contains("raised"));
}

#[test]
fn a_batch_whose_lock_ends_is_replaced_by_one_that_counts() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.batch_timeout", "1h")
        .with("writer.batch_size", 101);
    setup.cli(&["sync"]).ok();
    let printed = setup.cli(&["writer", "lock", "--operations", "120"]).ok();
    devnet.mine();
    let setup = setup.with("writer.lock_id", printed.split('"').nth(1).unwrap());
    let node = setup.synced(&devnet);
    assert_has(
        node.get("/metrics").text(),
        "sidelight_writer_lock_blocks_left 19\n",
    );
    let owners: Vec<_> = (0..101)
        .map(|at| Controller::new(&format!("{at}")))
        .collect();
    owners
        .iter()
        .for_each(|owner| _ = submit(&node, &owner.create()));
    until("an anchor", || devnet.chain().waiting() > 0);
    let before = devnet.chain().fees_paid_by(&script());
    let doomed = eventually("the anchor", || devnet.chain().drop_mempool().pop());
    devnet.chain().include(&doomed);
    devnet.chain().mine_empty(18);
    eventually("a replacement", || {
        let mut chain = devnet.chain();
        let waiting = chain.drop_mempool();
        waiting.iter().for_each(|bytes| chain.include(bytes));
        waiting
            .iter()
            .all(|one| one.windows(8).any(|text| text == b"ion:100."))
            .then_some(())
    });
    devnet.chain().mine_empty(2);
    confirm(&devnet, &node);
    let anchors = node.list("/anchors?");
    assert_eq!((anchors.len(), &anchors[0]["operations"]), (1, &json!(100)));
    let paid = devnet.chain().fees_paid_by(&script()) - before;
    assert_eq!(node.status()["writer"]["spentToday"], paid);
}

#[test]
fn an_anchor_is_raised_past_the_child_that_a_fork_gave_it() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, owners) = (setup.synced(&devnet), ["a", "b"].map(Controller::new));
    for owner in &owners {
        submit(&node, &owner.create());
        confirm(&devnet, &node);
    }
    drop(node);
    let orphans = devnet.chain().rewind(2);
    assert!(orphans.iter().all(|bytes| devnet.chain().offer(bytes)));
    devnet.chain().mine_empty(3);
    let node = setup.synced(&devnet);
    until("one replacement for both", || devnet.chain().waiting() == 1);
    (0..2).for_each(|_| confirm(&devnet, &node));
    assert!(
        owners
            .iter()
            .all(|one| node.resolve(&one.did()).status == 200)
    );
    assert_eq!(node.log().matches("raised").count(), 1);
}

#[test]
fn an_anchor_is_known_and_booked_when_a_miner_changes_its_txid() {
    for spoil in [false, true] {
        let devnet = devnet();
        let setup = Setup::new(&devnet).with_writer(&devnet);
        let (node, owner) = (setup.synced(&devnet), Controller::new("owner"));
        submit(&node, &owner.create());
        eventually("an anchor", || {
            let mut chain = devnet.chain();
            chain.malleate(spoil).map(|_| chain.mine())
        });
        node.catch_up(&devnet);
        if spoil {
            confirm(&devnet, &node);
        }
        assert_eq!(stands(&node, &owner)["outcome"], "applied");
        devnet.chain().mine_empty(6);
        until("the queue to let go", || {
            node.get(&format!("/operations/{}", owner.did())).status == 404
        });
        let status = node.status();
        assert_eq!(status["anchors"], 1);
        assert_eq!(
            status["writer"]["spentToday"],
            devnet.chain().fees_paid_by(&script())
        );
    }
}

#[test]
fn the_coins_are_scanned_for_once_and_then_followed_through_forks_and_restarts() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("listen", free_address());
    devnet.core().aborts_scans = true;
    assert_has(
        setup.cli(&["writer", "status"]).ok(),
        "unknown: Bitcoin Core's search",
    );
    devnet.core().aborts_scans = false;
    assert_eq!(holdings(&setup)["spendable"], 100_000_000);

    let node = setup.synced(&devnet);
    let has = |node: &Running, sat: u64| {
        until("the balance", || node.status()["writer"]["balance"] == sat);
    };
    submit(&node, &Controller::new("owner").create());
    confirm(&devnet, &node);
    let paid = devnet.chain().fees_paid_by(&script());
    has(&node, 100_000_000 - paid);
    drop(node);
    devnet.chain().rewind(1);
    devnet.chain().mine_empty(2);
    devnet.chain().pay(script(), 7000);
    let shown = holdings(&setup);
    assert_eq!(
        [&shown["spendable"], &shown["unconfirmed"]],
        [100_000_000, 7000]
    );
    devnet.mine();
    let node = setup.synced(&devnet);
    has(&node, 100_007_000);
    assert_has(
        node.get("/metrics").text(),
        "sidelight_writer_balance_satoshis 100007000",
    );
    assert_eq!(devnet.core().scans, 2);
}

#[test]
fn a_lock_is_shown_first_is_not_repeated_and_can_be_raised() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    setup.cli(&["sync"]).ok();
    let lock = |more: &[&str]| setup.cli(&[&["writer", "lock"], more].concat());
    assert_has(
        lock(&["--raise"]).failure(),
        "no lock of this key is waiting",
    );
    let shown = lock(&["--amount", "9000000", "--dry-run"]).ok();
    for part in [
        "9,000,000 sat (0.09 BTC) for 20 blocks",
        "a guess of 1 sat/vB",
    ] {
        assert_has(&shown, part);
    }
    assert_eq!(devnet.chain().waiting(), 0);

    let first = lock(&["--amount", "9000000"]);
    assert_has(&first.err, "9,000,000 sat");
    assert_eq!(lock(&["--amount", "9000000"]).ok(), first.out);
    let raised = lock(&["--raise"]).ok();
    assert_eq!((raised != first.out, devnet.chain().waiting()), (true, 1));
    devnet.mine();
    assert_eq!(lock(&["--amount", "9000000"]).ok(), raised);
    assert_ne!(lock(&["--amount", "9000000", "--another"]).ok(), raised);

    // Even a lock whose txid a miner has changed is found.
    devnet.chain().malleate(false);
    devnet.mine();
    let locks = holdings(&setup)["locks"].take();
    assert_has(&raised, locks[0]["id"].as_str().unwrap());
    assert_eq!([&locks[0]["blocksLeft"], &locks[1]["blocksLeft"]], [18, 19]);
    devnet.chain().mine_empty(19);
    setup
        .cli(&["writer", "unlock", locks[1]["id"].as_str().unwrap()])
        .ok();
    devnet.mine();
    assert_eq!(holdings(&setup)["locks"].as_array().unwrap().len(), 1);
}

#[test]
fn coins_are_withdrawn_in_part_or_in_full() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let payee = Devnet::key("payee");
    let address = payee.address();
    let withdraw = |more: &[&str]| setup.cli(&[&["writer", "withdraw"], more].concat());
    for (args, fault) in [
        (
            &["1BitcoinEaterAddressDontSendf59kuE"][..],
            "no Bitcoin address of regtest",
        ),
        (&[&address, "--amount", "100"], "less than 546 sat"),
        (&[&address, "--amount", "100000000"], "lacks funds"),
    ] {
        assert_has(withdraw(args).failure(), fault);
    }
    assert_has(withdraw(&[&address, "--dry-run"]).ok(), "nothing was sent");
    for args in [&[&*address, "--amount", "60000000"][..], &[&address]] {
        assert_eq!(devnet.chain().waiting(), 0);
        withdraw(args).ok();
        devnet.mine();
    }
    assert_eq!(holdings(&setup)["balance"], 0);
    fs::write(setup.path("writer.key"), payee.to_wif()).unwrap();
    let fees = devnet.chain().fees_paid_by(&script());
    assert_eq!(holdings(&setup)["balance"], 100_000_000 - fees);
}

#[test]
fn an_anchor_does_not_replace_the_operators_withdrawal() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, owner) = (setup.synced(&devnet), Controller::new("owner"));
    submit(&node, &owner.create());
    until("an anchor", || devnet.chain().waiting() > 0);
    drop(node);
    let payee = Devnet::key("payee").address();
    let withdraw = || setup.cli(&["writer", "withdraw", &payee, "--amount", "50000000"]);
    assert_has(
        withdraw().failure(),
        "in a transaction that waits for a block",
    );
    devnet.chain().drop_mempool();
    withdraw().ok();
    let node = setup.synced(&devnet);
    waits(&node, "a lock or a withdrawal spends a coin");
    (0..2).for_each(|_| confirm(&devnet, &node));
    assert_eq!(node.resolve(&owner.did()).status, 200);
    until("the balance", || {
        node.status()["writer"]["balance"].as_u64() < Some(50_000_000)
    });
}

#[test]
fn a_lock_is_not_repeated_when_the_normalized_fee_has_risen() {
    let devnet = Devnet::start(sidelight_protocol::Network {
        lock_duration: 200,
        ..Devnet::small_network()
    })
    .unwrap();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let node = setup.synced(&devnet);
    let lock = || setup.cli(&["writer", "lock", "--operations", "150"]).ok();
    let first = lock();
    for at in 0..30 {
        created(&devnet, &format!("paying well {at}"));
    }
    node.catch_up(&devnet);
    let anchors = node.list("/anchors?");
    assert!(anchors[29]["normalizedFee"].as_u64() > Some(1200));
    assert_eq!((lock(), devnet.chain().waiting()), (first, 0));
}

#[test]
fn a_withdrawal_of_many_coins_says_what_stays() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.fee_rate", 10);
    (0..510).for_each(|_| _ = devnet.chain().pay(script(), 10_000));
    devnet.mine();
    let payee = Devnet::key("payee").address();
    let most = setup.cli(&["writer", "withdraw", &payee, "--amount", "102000000"]);
    assert_has(most.failure(), "more than 100 of the key's coins");
    let told = setup.cli(&["writer", "withdraw", &payee, "--dry-run"]).ok();
    assert_has(&told, "no room for the other 110,000 sat");
    assert_has(&told, "writer.max_fee holds it to 1.4 sat/vB");
}
