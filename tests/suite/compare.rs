//! `compare`, against a sidelight in ION's place. `tests/clients` runs it against ION's own code.

use crate::support::*;

#[test]
fn each_kind_of_difference_is_found_and_named() {
    let devnet = devnet();
    let [same, mut updated, gone] = ["same", "updated", "gone"].map(|name| created(&devnet, name));
    let (ours, theirs) = (Setup::new(&devnet), Setup::new(&devnet));
    let ion = theirs.synced(&devnet);
    let compare = |more: &[&str]| {
        ours.cli(
            &[
                &["compare", &format!("{}/identifiers/", ion.address())],
                more,
            ]
            .concat(),
        )
    };
    ours.cli(&["sync"]).ok();
    assert_has(compare(&[]).ok(), "3 DIDs: 3 the same");
    assert_has(compare(&["--sample", "2"]).ok(), "2 DIDs: 2 the same");

    assert_has(
        theirs.cli(&["compare", &ion.url()]).failure(),
        "this very node",
    );

    let unknown = Controller::new("unknown here");
    anchor(
        &devnet,
        &[
            updated.update(&add_service("new", "https://new.example")),
            gone.deactivate(),
            unknown.create(),
        ],
    );
    ion.catch_up(&devnet);
    let output = compare(&["--all"]);
    assert_has(
        &output.out,
        format!(
            "{}: the two differ in didDocument, updateCommitment",
            updated.did()
        ),
    );
    assert_has(
        &output.out,
        format!("{}: it is active here, and deactivated there", gone.did()),
    );
    assert_has(&output.out, "1 the same, 2 different");
    assert_has(output.failure(), "sidelight explain");
    let lines = compare(&["--json", &same.did(), &unknown.did()]).out;
    let lines: Vec<Value> = lines
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        lines[0]["differs"],
        "it is not found here, and active there"
    );
    assert_eq!(
        lines[1],
        json!({"compared": 2, "same": 1, "differing": 1, "unanswered": 0})
    );
}

#[test]
fn a_server_that_is_no_ion_node_agrees_on_nothing() {
    let (devnet, unknown) = (devnet(), Controller::new("unknown").did());
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    let page = provider(&devnet, |_| refusal("200 OK", "<html>hello</html>"));
    let nothing = provider(&devnet, |_| refusal("404 Not Found", "{}"));
    assert_has(setup.cli(&["compare", &page]).failure(), "no DID yet");
    for url in [page, nothing, free_address()] {
        let output = setup.cli(&["compare", &url, &unknown]);
        assert!(!output.success);
        assert_has(output.out, "0 the same, 0 different, 1 unanswered");
    }
}
