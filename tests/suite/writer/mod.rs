//! The writer against the simulated node. `tests/clients/writer.test.mjs` has it against the real
//! one, and against ION.

mod clients;
mod coins;
mod operations;
mod property;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use sidelight_protocol::Request;

use crate::support::*;

#[track_caller]
pub fn submit(node: &Client, request: &Request) -> Response {
    let response = node.post("/operations", &to_json(request));
    assert_eq!(response.status, 200, "{}", response.text());
    response
}

#[track_caller]
fn refusal(node: &Client, body: &str) -> String {
    let response = node.post("/operations", body);
    assert_eq!(response.status, 400, "{body}");
    response.json()["message"].as_str().unwrap().to_owned()
}

/// Waits for a transaction, and mines it.
fn confirm(devnet: &Devnet, node: &Running) {
    until("an anchor", || devnet.chain().waiting() > 0);
    devnet.mine();
    node.catch_up(devnet);
}

fn stands(node: &Client, owner: &Controller) -> Value {
    node.json(&format!("/operations/{}", owner.did()))
}

#[track_caller]
fn waits(node: &Running, cause: &str) {
    until(cause, || {
        node.status()["writer"]["waiting"]
            .as_str()
            .is_some_and(|why| why.contains(cause))
    });
}

#[test]
fn a_did_lives_its_whole_life_through_the_writer() {
    let devnet = devnet();
    let off = Setup::new(&devnet);
    assert_has(
        off.start().post("/operations", "{}").text(),
        "writer is off",
    );

    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, mut owner) = (setup.synced(&devnet), Controller::new("owner"));
    assert_eq!(
        fs::metadata(setup.path("writer.key"))
            .unwrap()
            .permissions()
            .mode()
            & 0o707,
        0o600
    );
    let answer = submit(&node, &owner.create()).json();
    assert_eq!(
        (
            &answer["didDocument"]["id"],
            &answer["didDocumentMetadata"]["method"]["published"]
        ),
        (&json!(owner.did()), &json!(false))
    );
    submit(&node, &owner.create());
    assert_eq!(
        node.json("/monitor/operation-queue-size"),
        json!({"operationQueueSize": 1})
    );
    confirm(&devnet, &node);
    assert_eq!(
        (
            stands(&node, &owner)["status"].take(),
            node.json("/monitor/writer-max-batch-size")
        ),
        (json!("indexed"), json!({"writerMaxBatchSize": 100}))
    );

    let update = owner.update(&add_service("more", "a:b"));
    for (request, services) in [
        (update.clone(), vec!["home", "more"]),
        (owner.recover(&add_service("new", "a:b")), vec!["new"]),
    ] {
        assert_eq!(submit(&node, &request).text(), "");
        confirm(&devnet, &node);
        assert_eq!(node.services(&owner.did()), services);
    }
    submit(&node, &owner.deactivate());
    confirm(&devnet, &node);
    assert_eq!(node.resolve(&owner.did()).status, 410);
    devnet.chain().mine_empty(4);
    until("the earlier ones to be let go", || {
        stands(&node, &owner)["earlier"] == json!([])
    });
    devnet.mine();
    until("the last to be six deep", || {
        node.get(&format!("/operations/{}", owner.did())).status == 404
    });
    submit(&node, &update);
    assert_eq!(
        (
            node.status()["writer"]["queued"].take(),
            node.status()["anchors"].take()
        ),
        (json!(0), json!(4))
    );
    assert!(
        !node
            .stop()
            .contains(&Devnet::key("the node's writer").to_wif())
    );
}

#[test]
fn a_refusal_names_the_field_the_rule_and_the_fix() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, owner) = (setup.start(), Controller::new("refused"));
    let edited = |request: Request, edit: &dyn Fn(&mut Value)| {
        let mut body: Value = serde_json::from_str(&to_json(&request)).unwrap();
        edit(&mut body);
        body.to_string()
    };
    let update = || owner.clone().update("");
    let with_endpoint = |endpoint: &str| {
        to_json(
            &Controller::with(
                "odd",
                None,
                &add_service("s", "X").replace("\"X\"", endpoint),
            )
            .create(),
        )
    };
    let stranger = Controller::new("stranger").update("");
    let mut looping = owner.clone();
    looping.next_key = 0;
    for (body, message) in [
        ("{".to_owned(), "the request is not JSON"),
        (
            r#"{"type":"delete"}"#.to_owned(),
            "type must be create, update, recover or deactivate",
        ),
        (
            r#"{"type":"create","suffix_data":"e30","delta":"e30"}"#.to_owned(),
            "suffix_data is now suffixData: this is a request in a format from before Sidetree 1.0",
        ),
        (
            edited(update(), &|body| {
                _ = body.as_object_mut().unwrap().remove("revealValue")
            }),
            "before Sidetree 1.0",
        ),
        (
            edited(owner.create(), &|body| {
                body["delta"]["patches"][0]["document"]["services"][0]["id"] = json!("#a")
            }),
            "delta.patches[0].document.services[0].id must be 1 to 50",
        ),
        (
            edited(owner.create(), &|body| body["delta"]["patches"] = json!([])),
            "delta does not hash to the deltaHash in suffixData",
        ),
        (
            edited(update(), &|body| body["didSuffix"] = json!(owner.did())),
            "didSuffix must be the 46 characters",
        ),
        (
            edited(update(), &|body| {
                body["revealValue"] = json!(stranger.proof().unwrap().0.to_string())
            }),
            "revealValue is not the hash",
        ),
        (
            edited(update(), &|body| {
                body["signedData"] = json!(format!("{}A", body["signedData"].as_str().unwrap()))
            }),
            "signature that does not verify",
        ),
        (
            edited(owner.deactivate(), &|body| {
                body["didSuffix"] = json!(stranger.suffix().to_string())
            }),
            "signedData.payload.didSuffix must be",
        ),
        (to_json(&looping.update("")), "commit to a new key"),
        (with_endpoint(r#"{"n":0.0000001}"#), "write them as strings"),
        (
            with_endpoint(r#"{"__proto__":{}}"#),
            "ION's parser treats specially",
        ),
        (
            with_endpoint(&format!("{:?}", "a".repeat(900))),
            "split its patches",
        ),
    ] {
        assert_has(refusal(&node, &body), message);
    }
    assert_eq!(node.status()["writer"]["queued"], 0);
}

#[test]
fn a_stranger_cannot_block_an_owner() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.batch_timeout", "1h");
    let node = setup.synced(&devnet);
    let mut stranger = owner.clone();
    (stranger.update_key, stranger.recovery_key) = (77, 78);
    submit(&node, &stranger.recover(""));
    assert_has(
        refusal(&node, &to_json(&stranger.update(""))),
        "has a different recover queued",
    );
    submit(&node, &owner.clone().update(""));
    assert_eq!(
        [
            &stands(&node, &owner)["type"],
            &stands(&node, &owner)["replaced"]
        ],
        ["update", "recover"]
    );
    for request in [
        stranger.recover(""),
        owner.clone().update(&add_service("second", "a:b")),
    ] {
        refusal(&node, &to_json(&request));
    }
    submit(&node, &owner.recover(&add_service("rescued", "a:b")));
    drop(node);

    let setup = setup.with("writer.batch_size", 1);
    let node = setup.synced(&devnet);
    confirm(&devnet, &node);
    assert_eq!(
        (
            node.services(&owner.did()),
            node.status()["operations"].take()
        ),
        (vec!["rescued".to_owned()], json!(2))
    );
}

#[test]
fn strangers_need_the_token_or_the_operators_word() {
    let devnet = devnet();
    let open = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("listen", "0.0.0.0:0");
    assert_has(open.cli(&["run"]).failure(), "writer.allow_anonymous");
    let setup = open
        .with("listen", "127.0.0.1:0")
        .with("writer.token_file", "token");
    fs::write(setup.path("token"), "\u{feff}s3cret \r\n").unwrap();
    let (node, body) = (setup.start(), to_json(&Controller::new("guest").create()));
    for (header, status) in [
        ("", 401),
        ("Bearer other", 401),
        ("Basic s3cret", 401),
        ("bearer s3cret", 200),
    ] {
        assert_eq!(
            node.try_send("POST", "/operations", &[("authorization", header)], &body)
                .unwrap()
                .status,
            status,
            "{header}"
        );
    }
}

#[test]
fn it_keeps_the_queue_while_it_may_not_or_cannot_pay() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with("writer.key_file", "keys/new.key")
        .with("writer.batch_timeout", "20ms")
        .with("writer.max_fee", 900);
    let address = setup.cli(&["writer", "keygen"]).ok();
    assert_has(setup.cli(&["writer", "keygen"]).failure(), "never replaced");
    assert_eq!(setup.cli(&["writer", "address"]).ok(), address);
    let (node, [first, second]) = (
        setup.synced(&devnet),
        ["first", "second"].map(Controller::new),
    );
    submit(&node, &first.create());
    waits(&node, "writer.max_fee is 900");
    drop(node);
    assert_has(setup.cli(&["writer", "status"]).ok(), "1 held");

    let setup = setup
        .with("writer.max_fee", 5000)
        .with("writer.daily_budget", 2000)
        .with("listen", free_address());
    let node = setup.synced(&devnet);
    waits(&node, &format!("sat to {}", address.trim()));
    let key =
        sidelight_writer::read_key(&setup.path("keys/new.key"), devnet.network.preset).unwrap();
    [3000, 4000, 100]
        .into_iter()
        .for_each(|value| _ = devnet.chain().pay(key.script(), value));
    devnet.mine();
    confirm(&devnet, &node);
    assert_eq!(node.resolve(&first.did()).status, 200);
    submit(&node, &second.create());
    waits(&node, "writer.daily_budget");
    assert_has(setup.cli(&["writer", "status"]).ok(), "of 2000 sat used");
    assert_eq!(
        (
            devnet.chain().waiting(),
            stands(&node, &second)["status"].take()
        ),
        (0, json!("queued"))
    );
}

#[test]
fn an_anchor_that_is_dropped_stuck_or_forked_away_is_seen_through() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, [owner, next]) = (
        setup.synced(&devnet),
        ["owner", "next"].map(Controller::new),
    );
    submit(&node, &owner.create());
    let take = || eventually("an anchor", || devnet.chain().drop_mempool().pop());
    let first = take();
    submit(&node, &next.create());
    assert_eq!(take(), first);

    devnet.chain().include(&first);
    let sent = stands(&node, &owner)["txid"].take();
    devnet.chain().mine_empty(3);
    until("a higher fee", || stands(&node, &owner)["txid"] != sent);
    let raised = eventually("the replacement", || {
        Some(take()).filter(|sent| *sent != first)
    });
    assert_eq!(
        (
            raised[5..41] == first[5..41],
            stands(&node, &next)["status"].take()
        ),
        (true, json!("queued")),
        "it spends the same input"
    );

    // The first version confirms after all, and is then forked away.
    let mut chain = devnet.chain();
    chain.drop_mempool();
    chain.include(&first);
    chain.mine();
    drop(chain);
    node.catch_up(&devnet);
    assert_eq!(stands(&node, &owner)["txid"], sent);
    let mut chain = devnet.chain();
    chain.rewind(1);
    chain.drop_mempool();
    chain.mine_empty(2);
    drop(chain);
    node.catch_up(&devnet);
    until("both DIDs", || {
        if devnet.chain().waiting() > 0 {
            devnet.mine();
        }
        [&owner, &next]
            .iter()
            .all(|one| node.resolve(&one.did()).status == 200)
    });
    assert_eq!(node.list("/anchors?outcome=indexed&").len(), 2);
}

#[test]
fn an_anchor_that_did_not_count_is_made_anew() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, owner) = (setup.synced(&devnet), Controller::new("unlucky"));
    submit(&node, &owner.create());
    until("an anchor", || devnet.chain().waiting() > 0);
    let mut chain = devnet.chain();
    let ours = chain.drop_mempool();
    chain.write(
        &Devnet::key("the node's writer"),
        "ion:the same writer, earlier in the block",
        2000,
    );
    chain.include(&ours[0]);
    chain.mine();
    drop(chain);
    node.catch_up(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 404);
    confirm(&devnet, &node);
    assert_eq!(node.resolve(&owner.did()).status, 200);
}

#[test]
fn nothing_is_spent_until_ipfs_has_the_batch() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let (node, owner) = (setup.synced(&devnet), Controller::new("careful"));
    devnet.ipfs.set_fault(Fault::Down);
    submit(&node, &owner.create());
    waits(&node, "IPFS daemon");
    devnet.ipfs.set_fault(Fault::Lying);
    waits(&node, "did not read back");
    assert_eq!(devnet.chain().waiting(), 0);
    devnet.ipfs.set_fault(Fault::None);
    confirm(&devnet, &node);
    assert!(devnet.is_pinned(&node.list("/anchors?")[0]["anchor"].as_str().unwrap()[2..]));
}

#[test]
fn a_lock_buys_larger_batches_while_it_lasts() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.batch_timeout", "1h")
        .with("writer.batch_size", 120);
    setup.cli(&["sync"]).ok();
    assert_has(
        setup.cli(&["writer", "lock", "--amount", "5000"]).failure(),
        "need no lock",
    );
    let printed = setup.cli(&["writer", "lock", "--operations", "120"]).ok();
    devnet.mine();
    let setup = setup.with("writer.lock_id", printed.split('"').nth(1).unwrap());
    let node = setup.synced(&devnet);
    assert_eq!(
        node.json("/monitor/writer-max-batch-size")["writerMaxBatchSize"],
        120
    );
    (0..130).for_each(|at| _ = submit(&node, &Controller::new(&format!("many {at}")).create()));
    confirm(&devnet, &node);
    assert_eq!(
        (
            node.status()["dids"].take(),
            node.status()["writer"]["queued"].take()
        ),
        (json!(120), json!(10))
    );
    assert_has(
        setup.cli(&["writer", "unlock"]).failure(),
        "holds for 18 more blocks",
    );
    devnet.chain().mine_empty(18);
    node.catch_up(&devnet);
    assert_eq!(
        node.json("/monitor/writer-max-batch-size")["writerMaxBatchSize"],
        100
    );
    assert_has(setup.cli(&["writer", "unlock"]).ok(), "returns");
}
