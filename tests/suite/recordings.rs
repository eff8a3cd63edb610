//! What ION answered on a real node, replayed through the simulated one.

use std::collections::HashMap;

use crate::support::*;

const ALL: [&str; 8] = [
    "operations",
    "batches",
    "graphs",
    "spelling",
    "oddities",
    "ledger",
    "upheaval",
    "random",
];

/// One node follows every step live, and must give ION's answers and see ION's anchors.
pub fn replay(
    recording: &Recording,
    devnet: &Devnet,
    setup: &Setup,
    before_step: impl Fn(),
) -> Running {
    let mut running = None;
    for step in &recording.steps {
        devnet.core().down = true;
        recording.play(devnet, step);
        before_step();
        devnet.core().down = false;
        let node = running.get_or_insert_with(|| setup.start());
        node.agree_with(step);
        let as_recorded = |anchor: &Value| {
            step.anchors[0]
                .keys()
                .map(|name| (name.clone(), anchor[name].clone()))
                .collect::<HashMap<_, _>>()
        };
        until("the anchors that ION saw", || {
            node.list("/anchors?")
                .iter()
                .map(as_recorded)
                .eq(step.anchors.iter().cloned())
        });
    }
    running.unwrap()
}

#[test]
fn every_recording_gives_ions_answers_and_anchors() {
    for name in ALL {
        let (recording, devnet) = recording(name);
        let setup = Setup::new(&devnet);
        let _node = replay(&recording, &devnet, &setup, || ());
        assert_has(setup.cli(&["verify"]).ok(), "No difference");
    }
}

#[test]
fn a_gateway_and_plain_rpc_give_the_same() {
    for name in ["batches", "upheaval"] {
        let (recording, devnet) = recording(name);
        devnet.core().rest = false;
        replay(
            &recording,
            &devnet,
            &Setup::new(&devnet)
                .without("ipfs.api")
                .with("ipfs.gateways", &devnet.ipfs.url),
            || (),
        );
    }
}

#[test]
fn every_route_to_spent_outputs_gives_the_same_archive() {
    let routes = [
        ("REST spenttxouts", 30, true, false),
        ("getrawtransaction with verbosity 2", 30, false, false),
        ("getblock with verbosity 3", 23, true, false),
        ("txindex", 21, true, true),
        ("the undo files in blocks_dir", 21, true, false),
    ];
    let archives = routes.map(|(route, version, rest, txindex)| {
        let (recording, devnet) = recording("ledger");
        let core = sidelight_devnet::Core {
            version,
            rest,
            txindex,
            ..Default::default()
        };
        *devnet.core() = core;
        let setup = Setup::new(&devnet);
        let setup = if route.contains("undo") {
            setup.with("bitcoin.blocks_dir", "blocks")
        } else {
            setup
        };
        replay(&recording, &devnet, &setup, || {
            devnet
                .chain()
                .write_block_files(&setup.path("blocks"), *b"obscured")
                .unwrap()
        });
        assert_has(setup.cli(&["doctor"]).out, format!("by {route}"));
        setup.cli(&["archive", "create", "archive"]).ok();
        std::fs::read(setup.path("archive")).unwrap()
    });
    assert!(archives.iter().all(|archive| *archive == archives[0]));
}

#[test]
fn block_files_serve_through_forks() {
    for name in ["upheaval", "random"] {
        let (recording, devnet) = recording(name);
        devnet.core().version = 21;
        let setup = Setup::new(&devnet).with("bitcoin.blocks_dir", "blocks");
        replay(&recording, &devnet, &setup, || {
            devnet
                .chain()
                .write_block_files(&setup.path("blocks"), [0; 8])
                .unwrap()
        });
    }
}
