//! Why a DID or a transaction came to what it did.

use crate::support::*;

#[test]
fn each_operation_has_its_outcome() {
    let (recording, devnet) = recording("operations");
    let step = &recording.steps[0];
    recording.play(&devnet, step);
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    for (label, outcomes) in [
        ("never anchored", ""),
        (
            "update signed by a stranger, then by the owner",
            "applied bad_signature applied",
        ),
        (
            "update revealing an uncommitted key",
            "applied no_such_commitment",
        ),
        (
            "update whose delta is not the signed one",
            "applied wrong_delta",
        ),
        (
            "two updates from one commitment",
            "applied applied commitment_used no_such_commitment",
        ),
        (
            "update committing to an earlier key",
            "applied applied commitment_reused",
        ),
        ("recovered", "applied replaced_by_recovery applied"),
        (
            "reveal value that is not the signed key",
            "applied wrong_reveal_value applied",
        ),
        (
            "create anchored again after an update",
            "applied applied already_created",
        ),
    ] {
        let did = &step
            .answers
            .iter()
            .find(|answer| answer.label == label)
            .unwrap()
            .did;
        let items = node.list(&format!("/dids/{did}/operations?"));
        assert_eq!(
            items
                .iter()
                .map(|item| item["outcome"].as_str().unwrap())
                .collect::<Vec<_>>()
                .join(" "),
            outcomes,
            "{label}"
        );
        let story = setup.cli(&["explain", &format!(" \"{did}\" ")]).ok();
        for item in items {
            assert_has(&story, item["txid"].as_str().unwrap());
            assert_has(&story, item["reason"].as_str().unwrap_or("applied"));
        }
    }
}

#[test]
fn a_missing_file_is_named_everywhere() {
    let devnet = devnet();
    let (mut updated, waiting) = (created(&devnet, "updated"), Controller::new("waiting"));
    let (txid, batch) = devnet.anchor(
        &[waiting.create(), updated.update("")],
        &withholding(FileKind::Chunk),
    );
    devnet.mine();
    let setup = Setup::new(&devnet);
    let (node, cid) = (setup.synced(&devnet), batch.uri(FileKind::Chunk));
    assert_has(
        node.resolve(&waiting.did()).json()["message"]
            .as_str()
            .unwrap(),
        format!("waiting for a missing file: the chunk file {cid}"),
    );
    assert_has(setup.cli(&["resolve", &waiting.did()]).failure(), cid);
    assert_eq!(
        node.list(&format!("/dids/{}/operations?", updated.did()))[1]["outcome"],
        "file_missing"
    );
    let story = setup.cli(&["explain", &txid.to_string()]).ok();
    [cid, "is pending", "the next try is at 2"]
        .into_iter()
        .for_each(|part| assert_has(&story, part));
}

#[test]
fn a_transaction_is_explained_with_its_figures() {
    let devnet = devnet();
    let small = devnet.chain().lock(&Devnet::key("locker"), 20, 9_000_000);
    let batch = devnet.store(&[Controller::new("large").create()], Some(&small));
    let write = |text: &str, writer, fee| {
        devnet.write(
            text,
            &Anchoring {
                writer,
                fee,
                ..Anchoring::default()
            },
        )
    };
    let segwit = [&[0x6a, 9][..], b"ion:1.\x1b[m"].concat();
    let no_writer = devnet.chain().pay(segwit, 0).txid;
    let cases = [
        (
            write(&batch.anchor, None, Some(999)),
            "paid 999 sat; this block requires 1000",
        ),
        (
            write(
                &format!("151.{}", batch.uri(FileKind::CoreIndex)),
                Some("locker"),
                None,
            ),
            "of 9000000 sat buys only 150",
        ),
        (
            write(&batch.anchor, Some("locker"), None),
            "only the first counts",
        ),
        (
            write(&format!("1.{}", batch.uri(FileKind::Chunk)), None, None),
            r#"is invalid: it has the unknown property "deltas""#,
        ),
        (write("garbage", None, None), "is not COUNT.URI"),
        (
            no_writer,
            "carries the prefix but is no anchor: its first input is a segwit spend",
        ),
    ];
    devnet.mine();
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    for (txid, reason) in cases {
        let story = setup
            .cli(&["explain", &format!("'{}'", txid.to_string().to_uppercase())])
            .ok();
        assert_has(&story, reason);
        assert!(!story.contains('\u{1b}'));
    }
    assert_has(
        setup.cli(&["explain", &"0".repeat(64)]).failure(),
        "the scan is at block 2",
    );
}
