//! Which operations are paid for, and that none is dropped.

use super::*;

fn by_id(node: &Client, response: &Response) -> Value {
    node.json(&format!(
        "/operations/{}",
        response.header("sidelight-operation")
    ))
}

fn code_of(node: &Client, request: &Request) -> Value {
    let response = node.post("/operations", &to_json(request));
    assert_eq!(response.status, 400);
    response.json()["code"].take()
}

#[test]
fn what_can_never_apply_is_refused_and_what_applied_may_be_sent_again() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let mut at_first_key = owner.clone();
    let applied = owner.update(&add_service("first", "a:b"));
    anchor(&devnet, std::slice::from_ref(&applied));
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let node = setup.synced(&devnet);
    let mut looping = owner.clone();
    looping.next_key = at_first_key.update_key;
    assert_eq!(code_of(&node, &at_first_key.update("")), "commitment_used");
    assert_eq!(code_of(&node, &looping.update("")), "commitment_reused");

    let mut before_recovery = owner.clone();
    anchor(&devnet, &[owner.recover("")]);
    node.catch_up(&devnet);
    assert_eq!(
        code_of(&node, &before_recovery.update("")),
        "replaced_by_recovery"
    );
    anchor(&devnet, &[owner.deactivate()]);
    node.catch_up(&devnet);
    for request in [owner.clone().update(""), owner.clone().recover("")] {
        assert_eq!(code_of(&node, &request), "did_deactivated");
    }
    for request in [applied, owner.create(), owner.deactivate()] {
        assert_eq!(by_id(&node, &submit(&node, &request))["status"], "indexed");
    }
    assert_eq!(node.status()["writer"]["queued"], 0);
}

#[test]
fn one_that_is_ahead_of_a_late_file_is_taken_with_a_warning_and_outlives_a_resend() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let [first, second] = ["one", "two"].map(|id| owner.update(&add_service(id, "a:b")));
    let batch = [first.clone(), Controller::new("in the same batch").create()];
    devnet.anchor(&batch, &withholding(FileKind::Chunk));
    devnet.mine();
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.batch_timeout", "1h");
    let node = setup.synced(&devnet);
    let taken = submit(&node, &second);
    assert_has(
        taken.header("sidelight-warning"),
        "no commitment to the key",
    );
    assert_eq!(taken.json()["warning"], by_id(&node, &taken)["warning"]);
    assert_eq!(submit(&node, &first).header("sidelight-warning"), "");
    drop(node);

    let setup = setup.with("writer.batch_timeout", "20ms");
    let node = setup.synced(&devnet);
    (0..2).for_each(|_| confirm(&devnet, &node));
    assert_eq!(node.services(&owner.did()), ["home", "one", "two"]);
    devnet.chain().mine_empty(5);
    until("the queue to let go", || {
        node.get(&format!("/operations/{}", owner.did())).status == 404
    });
    let report = by_id(&node, &taken);
    assert_eq!(
        [
            &report["status"],
            &report["outcome"],
            &report["confirmations"]
        ],
        [&json!("indexed"), &json!("applied"), &json!(6)]
    );
}

#[test]
fn an_operation_that_another_writer_anchored_is_kept_in_case_of_a_fork() {
    let devnet = devnet();
    let owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet).with_writer(&devnet);
    anchor(&devnet, &[owner.deactivate()]);
    let node = setup.synced(&devnet);
    submit(&node, &owner.deactivate());
    assert_eq!(stands(&node, &owner)["outcome"], "applied");
    drop(node);
    assert_eq!(devnet.chain().waiting(), 0);
    devnet.chain().rewind(1);
    devnet.chain().mine_empty(2);
    let node = setup.synced(&devnet);
    confirm(&devnet, &node);
    assert_eq!(node.resolve(&owner.did()).status, 410);
}

#[test]
fn one_that_dies_in_the_queue_is_not_paid_for_and_leaves_a_receipt() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet)
        .with_writer(&devnet)
        .with("writer.batch_timeout", "1h");
    let taken = submit(&setup.synced(&devnet), &owner.clone().update(""));
    anchor(&devnet, &[owner.update(&add_service("rival", "a:b"))]);
    let setup = setup.with("writer.batch_timeout", "20ms");
    let node = setup.synced(&devnet);
    assert_eq!(stands(&node, &owner)["status"], "dead");
    devnet.chain().mine_empty(5);
    until("the queue to let go", || {
        node.get(&format!("/operations/{}", owner.did())).status == 404
    });
    drop(node);
    let node = setup.synced(&devnet);
    let report = by_id(&node, &taken);
    assert_eq!(
        [&report["status"], &report["outcome"]],
        ["dead", "commitment_used"]
    );
    assert_eq!(node.status()["writer"]["spentToday"], 0);
}

#[test]
fn an_anchor_whose_operations_have_died_is_not_raised_but_replaced() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let node = setup.synced(&devnet);
    submit(&node, &owner.clone().update(""));
    until("an anchor", || devnet.chain().waiting() > 0);
    drop(node);
    let ours = devnet.chain().drop_mempool();
    anchor(&devnet, &[owner.update(&add_service("rival", "a:b"))]);
    devnet.chain().include(&ours[0]);
    devnet.chain().mine_empty(3);
    let node = setup.synced(&devnet);
    until("the batch to be given up", || {
        stands(&node, &owner)["status"] == "dead"
    });
    let next = Controller::new("next");
    submit(&node, &next.create());
    eventually("its replacement", || {
        let mut chain = devnet.chain();
        let waiting = chain.drop_mempool();
        waiting.iter().for_each(|bytes| chain.include(bytes));
        (waiting != ours).then(|| assert_eq!(waiting.len(), 1))
    });
    confirm(&devnet, &node);
    assert_eq!(node.resolve(&next.did()).status, 200);
    assert!(!node.log().contains("raised"));
}

#[test]
fn a_recover_whose_delta_is_late_may_be_sent_again() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let recover = owner.recover(&add_service("late", "a:b"));
    devnet.anchor(
        std::slice::from_ref(&recover),
        &withholding(FileKind::Chunk),
    );
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let node = setup.synced(&devnet);
    let report = by_id(&node, &submit(&node, &recover));
    assert_eq!(report["outcome"], "applied");
    assert_has(report["warning"].to_string(), "empty document");
}
