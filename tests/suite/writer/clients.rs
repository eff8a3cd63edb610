//! Who may send operations, and what a client is told.

use super::*;

#[test]
fn without_a_token_only_local_pages_and_named_sites_may_spend() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.allowed_origins", "https://App.example:443/");
    let body = to_json(&Controller::new("guest").create());
    let post = |node: &Running, header| {
        let response = node.try_send("POST", "/operations", &[header], &body);
        response.unwrap().status
    };
    let node = setup.start();
    for (header, status) in [
        (("origin", "https://evil.example"), 403),
        (("origin", "null"), 403),
        (("origin", "http://localhost.evil.example"), 403),
        (("origin", "http://app.example"), 403),
        (("host", "evil.example:3000"), 403),
        (("origin", "https://app.example"), 200),
        (("origin", "http://localhost:5173"), 200),
        (("origin", "http://[::1]:8080"), 200),
        (("host", "app.example"), 200),
        (("host", "0.0.0.0:3000"), 200),
    ] {
        assert_eq!(post(&node, header), status, "{header:?}");
    }
    assert_eq!(node.status()["writer"]["warnings"], json!([]));
    assert_eq!(post(&node, ("x-forwarded-for", "192.0.2.1")), 200);
    assert_has(node.status()["warnings"].to_string(), "through a proxy");
    drop(node);

    let setup = setup.with("writer.allow_anonymous", true);
    let node = setup.start();
    assert_eq!(post(&node, ("host", "any.example")), 200);
    assert_eq!(post(&node, ("origin", "https://evil.example")), 403);
    let wrong = setup.with("writer.allowed_origins", "app.example");
    assert_has(wrong.cli(&["run"]).failure(), "origins such as");
}

#[test]
fn a_not_found_says_where_the_did_may_be() {
    let devnet = devnet();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.batch_timeout", "1h")
        .with("listen", free_address());
    let (node, [queued, hidden]) = (
        setup.synced(&devnet),
        ["queued", "hidden"].map(Controller::new),
    );
    let message = |did: &str| node.resolve(did).json()["message"].to_string();
    assert_eq!(message(&queued.did()), r#""DID Not Found""#);
    assert_eq!(
        node.post("//operations/", &to_json(&queued.create()))
            .status,
        200
    );
    assert_has(
        message(&queued.did()),
        format!("queue, and GET /operations/{}", queued.did()),
    );
    assert_has(
        setup.cli(&["explain", &queued.did()]).ok(),
        "queue holds its create",
    );

    devnet.anchor(&[hidden.create()], &withholding(FileKind::CoreIndex));
    let other = Controller::new("other").create();
    devnet.anchor(&[other], &withholding(FileKind::Chunk));
    devnet.mine();
    node.catch_up(&devnet);
    until("the count", || {
        message(&hidden.did()).contains("1 batch lacks its core index")
    });
    for did in [hidden.did(), hidden.long_form()] {
        let did = did.replace("did:ion:", "did:ion:test:");
        assert_has(message(&did), "another ION network, did:ion:test,");
    }
    let answer = node.resolve(&format!("{}/", hidden.long_form()));
    assert_eq!(
        (answer.status, answer.header("content-type")),
        (200, "application/json; charset=utf-8")
    );
}

#[test]
fn a_kept_demo_has_its_dids_after_a_kill_and_writes_on() {
    let home = tempfile::tempdir().unwrap();
    let command = || {
        let mut command = sidelight(home.path());
        command.args(["demo", "--keep", "kept", "--listen", "127.0.0.1:0"]);
        command
    };
    let mut owner = Controller::new("keeper");
    let demo = Running::serving(command());
    assert_has(
        Output::of(&mut command()).failure(),
        "another demo is running",
    );
    let body = to_json(&owner.create());
    let from_a_page = [("origin", "https://any.example")];
    let response = demo.try_send("POST", "/operations", &from_a_page, &body);
    assert_eq!(response.unwrap().status, 200);
    until("the DID", || demo.resolve(&owner.did()).status == 200);
    submit(&demo, &owner.update(&add_service("more", "a:b")));
    drop(demo);

    // The network alone is enough, and a record that was cut short does no harm.
    let network = home.path().join("kept/demo.network");
    fs::write(
        &network,
        [fs::read(&network).unwrap(), b"b\0\0\x01\0cut".to_vec()].concat(),
    )
    .unwrap();
    for lose_the_index in [false, true] {
        if lose_the_index {
            fs::remove_dir_all(home.path().join("kept/data")).unwrap();
        }
        let demo = Running::serving(command());
        until("the update", || {
            demo.resolve(&owner.did()).status == 200 && demo.services(&owner.did()).len() == 2
        });
    }
}
