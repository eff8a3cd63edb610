//! What a stranger can anchor. The node runs under a cap on its memory.

use std::collections::HashSet;

use crate::support::*;

/// Address space that may be written to, which counts threads' stacks and what the allocator holds
/// in reserve.
const CAP_BYTES: u64 = 1500 << 20;

fn capped(setup: &Setup) -> Running {
    // Now and then the allocator reserves a second gibibyte while the store opens, which it never
    // touches. Such a node could not start one more thread under the cap.
    let node = eventually("a node that starts below the cap", || {
        Some(setup.start()).filter(|node| node.memory("VmData") << 10 < CAP_BYTES)
    });
    let cap = rustix::process::Rlimit {
        current: Some(CAP_BYTES),
        maximum: Some(CAP_BYTES),
    };
    rustix::process::prlimit(
        Some(rustix::process::Pid::from_child(&node.child)),
        rustix::process::Resource::Data,
        cap,
    )
    .unwrap();
    node
}

#[test]
fn bombs_and_odd_graphs_get_the_rules_verdicts() {
    let devnet = devnet();
    let file = |text: &str| devnet.add_file(&gzip(text.as_bytes()));
    let with_chunk = |chunk: String| {
        let provisional = file(&format!(r#"{{"chunks":[{{"chunkFileUri":"{chunk}"}}]}}"#));
        let create: Value =
            serde_json::from_str(&to_json(&Controller::new(&chunk).create())).unwrap();
        file(&json!({"provisionalIndexFileUri": provisional, "operations": {"create": [{"suffixData": create["suffixData"]}]}}).to_string())
    };
    let delta = Controller::new("any").create().delta().unwrap().to_owned();
    let hidden = |value: String| {
        with_chunk(file(&format!(
            r#"{{"deltas":[{{"patches":{value},{}]}}"#,
            &delta[1..]
        )))
    };
    let empty = gzip(b"{}");
    let (leaf, nothing) = (
        graph_node(&devnet, &[], &[0; 100], 2).0,
        graph_node(&devnet, &[], &[], 2).0,
    );
    let tower = |bottom: Vec<u8>, width: usize, height: usize| {
        (0..height)
            .fold((bottom, String::new()), |(below, _), _| {
                graph_node(&devnet, &vec![below; width], &[], 2)
            })
            .1
    };
    let wide = [
        vec![graph_node(&devnet, &[], &empty, 2).0],
        vec![nothing.clone(); 40_000],
    ]
    .concat();

    let cases = [
        (
            devnet.add_file(&gzip(&vec![b' '; 1 << 20]).repeat(150)),
            "rejected",
            "inflates to more than 3000000 bytes",
        ),
        (
            with_chunk(devnet.add_file(&gzip(&vec![b' '; 1 << 20]).repeat(1500))),
            "partial",
            "inflates to more than 30000000 bytes",
        ),
        (
            with_chunk(file(&"[".repeat(29_000_000))),
            "partial",
            "nested more than 3000 deep",
        ),
        (
            with_chunk(file(&format!(
                r#"{{"deltas":[{}0]}}"#,
                "0,".repeat(14_000_000)
            ))),
            "partial",
            "deltas must hold 1",
        ),
        (
            hidden(format!(
                "{}{}{}",
                "[".repeat(2997),
                " ".repeat(5_000_000),
                "]".repeat(2997)
            )),
            "indexed",
            "",
        ),
        (
            hidden(format!("{}{}", "[".repeat(2998), "]".repeat(2998))),
            "partial",
            "nested more than 3000 deep",
        ),
        (
            tower(graph_node(&devnet, &[], &empty, 2).0, 1, 2000),
            "indexed",
            "",
        ),
        (graph_node(&devnet, &wide, &[], 2).1, "indexed", ""),
        (tower(leaf, 100, 5), "rejected", "larger than 1000000 bytes"),
        (tower(nothing, 100, 8), "pending", "cannot be fetched"),
        (
            graph_node(&devnet, &[], &[], 1).1,
            "rejected",
            "it is a directory",
        ),
    ];
    let txids = cases
        .each_ref()
        .map(|(uri, ..)| devnet.write(&format!("1.{uri}"), &Anchoring::default()));
    (0..12).for_each(|_| _ = devnet.write(&format!("1.{}", cases[1].0), &Anchoring::default()));
    let setup = Setup::new(&devnet)
        .with("ipfs.retry_after", "1h")
        .with("ipfs.max_retry_after", "1h");
    let running = capped(&setup);
    let honest = created(&devnet, "honest");
    running.catch_up(&devnet);
    assert_eq!(running.resolve(&honest.did()).status, 200);
    for (at, ((_, outcome, reason), txid)) in cases.iter().zip(txids).enumerate() {
        let anchor = running.json(&format!("/anchors/{txid}"));
        assert_eq!(anchor["outcome"], *outcome, "case {at}: {anchor}");
        assert_has(anchor["reason"].as_str().unwrap_or_default(), reason);
    }
    eprintln!("peak memory: {} MiB", running.memory("VmHWM") >> 10);
}

#[test]
fn a_flood_of_anchors_whose_files_never_come_does_not_delay_a_new_block() {
    let (devnet, flood) = (devnet(), rounds("FLOOD", 3000));
    devnet.ipfs.set_fault(Fault::Searching);
    let writers: Vec<_> = (0..250)
        .map(|at| Devnet::key(&format!("flooder {at}")))
        .collect();
    for block in 0..flood / 250 {
        for (at, writer) in writers.iter().enumerate() {
            let (cid, _) = sidelight_cas::import(format!("{block} {at}").as_bytes());
            devnet
                .chain()
                .write(writer, &format!("ion:1.{cid}"), 1_000_000);
        }
        devnet.mine();
    }
    // No try ends within the test, so the new block cannot have waited for one.
    let setup = Setup::new(&devnet).with("ipfs.timeout", "1h");
    let node = capped(&setup);
    until("the flood", || {
        node.status()["pending"] == flood && devnet.ipfs.requests() > 300
    });
    for name in ["honest", "and another"] {
        let owner = Controller::new(name);
        devnet.anchor(
            &[owner.create()],
            &Anchoring {
                fee: Some(1_000_000),
                ..Anchoring::default()
            },
        );
        devnet.mine();
        until("the new block's DID", || {
            node.resolve(&owner.did()).status == 200
        });
    }
    eprintln!(
        "peak memory with {flood} pending: {} MiB",
        node.memory("VmHWM") >> 10
    );
}

/// Anchors a create whose chunk file is a graph of several leaves. Returns the root's CID and then
/// theirs.
fn anchored_as_a_graph(devnet: &Devnet, owner: &Controller) -> Vec<String> {
    let file = |json: Value| devnet.add_file(&gzip(json.to_string().as_bytes()));
    let create: Value = serde_json::from_str(&to_json(&owner.create())).unwrap();
    let chunk = gzip(json!({"deltas": [create["delta"]]}).to_string().as_bytes());
    let (leaves, uris): (Vec<_>, Vec<_>) = chunk
        .rchunks(40)
        .rev()
        .map(|part| graph_node(devnet, &[], part, 2))
        .unzip();
    let root = graph_node(devnet, &leaves, &[], 2).1;
    let provisional = file(json!({"chunks": [{"chunkFileUri": root}]}));
    let operations = json!({"create": [{"suffixData": create["suffixData"]}]});
    let core = file(json!({"provisionalIndexFileUri": provisional, "operations": operations}));
    devnet.write(&format!("1.{core}"), &Anchoring::default());
    [vec![root], uris].concat()
}

#[test]
fn graphs_that_stall_give_way_to_a_new_block_and_go_on_later() {
    let devnet = devnet();
    devnet.ipfs.set_fault(Fault::Searching);
    let owners: Vec<_> = (0..20)
        .map(|at| Controller::new(&format!("stalled {at}")))
        .collect();
    let graphs: Vec<_> = owners
        .iter()
        .map(|owner| anchored_as_a_graph(&devnet, owner))
        .collect();
    graphs
        .iter()
        .for_each(|graph| devnet.withhold(graph.last().unwrap()));
    devnet.mine();
    // No try ends by itself, and none is made again.
    let setup = Setup::new(&devnet)
        .with("ipfs.timeout", "1h")
        .with("ipfs.retry_after", "1h");
    let running = capped(&setup);
    // Two index files for each, and the graphs' blocks. A leaf that two graphs share is fetched
    // once.
    let blocks = (2 * graphs.len() + graphs.iter().flatten().collect::<HashSet<_>>().len()) as u64;
    until("the graphs to stall", || devnet.ipfs.requests() >= blocks);
    let is_whole = |owner: &Controller| {
        running
            .resolve(&owner.did())
            .text()
            .contains("updateCommitment")
    };
    let honest = Controller::new("honest");
    anchored_as_a_graph(&devnet, &honest);
    devnet.mine();
    until("the new block's DID", || is_whole(&honest));
    assert!(!owners.iter().any(is_whole));

    graphs
        .iter()
        .for_each(|graph| devnet.publish(graph.last().unwrap()));
    until("the other DIDs", || owners.iter().all(is_whole));
    assert!(
        devnet.ipfs.requests() < blocks * 3 / 2,
        "blocks from before a stall were fetched again"
    );
    setup.cli(&["verify"]).ok();
}
