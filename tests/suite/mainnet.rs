//! Real mainnet blocks and headers.

use std::fs;
use std::sync::Arc;

use sidelight_ledger::{Header, HeaderChain};
use sidelight_protocol::{Height, Network, Preset};

use crate::support::*;

fn read(name: &str) -> Vec<u8> {
    fs::read(public("mainnet").join(name)).unwrap()
}

fn headers(name: &str) -> Vec<Header> {
    read(&format!("headers/{name}.bin"))
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(Header)
        .collect()
}

fn follow(
    first: u32,
    headers: impl IntoIterator<Item = Header>,
) -> Result<(), (u32, &'static str)> {
    let mut chain = HeaderChain::new(Preset::Mainnet);
    (first..).zip(headers).try_for_each(|(height, header)| {
        chain
            .push(Height(height), header)
            .map_err(|fault| (height, fault))
    })
}

/// The fee that the simulated node states for a real anchor. The outputs that they spend are not in
/// the data.
const ASSUMED_FEE: u64 = 4321;

/// A network that begins with these real blocks, and the facts of the one anchor in them.
fn mainnet(first: u32, blocks: &[String], anchor: &str) -> (Devnet, Value) {
    let devnet = Devnet::start(Network {
        genesis_height: Height(first),
        ..Preset::Mainnet.network()
    })
    .unwrap();
    let facts: Value = serde_json::from_slice(&read(&format!("anchors/{anchor}.json"))).unwrap();
    let [transaction, writer] =
        ["hex", "writer"].map(|name| hex::decode(facts[name].as_str().unwrap()).unwrap());
    let mut chain = devnet.chain();
    chain.assume_spent(
        &transaction,
        [&[0x76, 0xa9, 20], &writer[..], &[0x88, 0xac]].concat(),
        ASSUMED_FEE,
    );
    chain.begin_mainnet_at(first, &read(&blocks[0]));
    blocks[1..]
        .iter()
        .for_each(|name| chain.submit(&read(name)));
    drop(chain);
    (devnet, facts)
}

#[test]
#[ignore = "needs ../shared/public"]
fn the_binary_finds_the_real_anchors_in_real_blocks_and_nothing_else() {
    for (first, blocks, anchor) in [
        (
            831_328,
            (831_328..=831_335)
                .map(|height| format!("blocks/{height}.bin"))
                .collect(),
            "831334-0083d3df",
        ),
        (
            782_333,
            vec!["blocks/782333-stale.bin".to_owned()],
            "782333-995e7a98",
        ),
        (
            784_121,
            vec!["blocks/784121-stale.bin".to_owned()],
            "784121-6354960e",
        ),
    ] {
        let (devnet, facts) = mainnet(first, &blocks, anchor);
        devnet.core().peers = 0;
        let setup = Setup::new(&devnet);
        let node = setup.synced(&devnet);
        let [found] = &node.list("/anchors?")[..] else {
            panic!("not one anchor")
        };
        let number =
            json!(facts["height"].as_u64().unwrap() * 1_000_000 + facts["index"].as_u64().unwrap());
        assert_eq!(
            ["number", "txid", "anchor", "writer", "fee", "outcome"].map(|name| &found[name]),
            [
                &number,
                &facts["txid"],
                &facts["anchorString"],
                &facts["writer"],
                &json!(ASSUMED_FEE),
                &json!("pending")
            ]
        );
        until("the warning", || {
            node.status()["warnings"][0]
                .as_str()
                .is_some_and(|text| text.contains("no peers"))
        });

        // An archive must pass the checkpoints, and hold the Merkle path that was published with
        // the anchor.
        let verified = setup.cli(&["verify"]).ok();
        setup.cli(&["archive", "create", "archive"]).ok();
        let path = facts["merklePathWireOrder"]
            .as_array()
            .unwrap()
            .iter()
            .map(|node| node.as_str().unwrap());
        assert_has(
            hex::encode(fs::read(setup.path("archive")).unwrap()),
            path.collect::<String>(),
        );
        let restored = Setup::new(&devnet);
        restored
            .cli(&[
                "archive",
                "restore",
                setup.path("archive").to_str().unwrap(),
            ])
            .ok();
        assert_eq!(restored.cli(&["verify"]).ok(), verified);
    }
}

#[test]
#[ignore = "needs ../shared/public"]
fn a_real_block_at_another_periods_height_makes_no_archive_and_no_proof() {
    let (devnet, facts) = mainnet(
        700_000,
        &["blocks/831334.bin".to_owned()],
        "831334-0083d3df",
    );
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    setup.cli(&["archive", "create", "archive"]).ok();
    let restore = Setup::new(&devnet).cli(&[
        "archive",
        "restore",
        setup.path("archive").to_str().unwrap(),
    ]);
    assert_has(
        restore.failure(),
        "block 700000 does not have the difficulty that mainnet had",
    );

    let path = facts["merklePathWireOrder"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| {
            hex::encode(
                hex::decode(node.as_str().unwrap())
                    .unwrap()
                    .into_iter()
                    .rev()
                    .collect::<Vec<u8>>(),
            )
        });
    let path: Vec<String> = path.collect();
    let refusal = |height: u32, header: &str| {
        let anchor = json!({"height": height, "header": header, "transaction": facts["hex"], "index": facts["index"], "merklePath": path});
        let proof = json!({"format": 1, "did": Controller::new("any").did(), "network": Preset::Mainnet.network(), "anchors": [anchor], "blocks": {}});
        fs::write(setup.path("proof.json"), proof.to_string()).unwrap();
        Output::of(sidelight(&setup.path("")).args(["verify-proof", "proof.json"])).failure()
    };
    let (real, easy) = (
        facts["header"].as_str().unwrap(),
        hex::encode(headers("0-10236")[1].0),
    );
    // None of the real anchors' files was found, so this is as far as a real proof gets.
    assert_has(
        refusal(831_334, real),
        "anchors no operation on this DID in the files given",
    );
    assert_has(refusal(700_000, real), "does not have the difficulty");
    assert_has(refusal(831_334, &easy), "does not have the difficulty");
    assert_has(refusal(5_000_000, &easy), "far less difficulty");
}

#[test]
#[ignore = "needs ../shared/public"]
fn real_headers_and_their_stale_forks_pass_and_changed_ones_do_not() {
    assert_eq!(follow(0, headers("0-10236")), Ok(()));
    let (first, run) = (822_528, headers("822528-830592"));
    assert_eq!((run.len(), follow(first, run.clone())), (8065, Ok(())));
    let stale = [823_226, 829_613].map(|height| (height, headers(&format!("{height}-stale"))[0]));
    assert_ne!(stale[0].1, run[823_226 - first as usize]);
    for (height, stale) in stale {
        let at = (height - first) as usize;
        let fork = || run[..at].iter().copied().chain([stale]);
        assert_eq!(follow(first, fork()), Ok(()));
        // Despite its name, the second file holds the header that won at its height.
        let expected = if stale == run[at] {
            Ok(())
        } else {
            Err((height + 1, "does not follow the block before it"))
        };
        assert_eq!(follow(first, fork().chain([run[at + 1]])), expected);
    }
    let mut changed = run[0];
    changed.0[40] ^= 1;
    assert_eq!(
        follow(first, [changed]),
        Err((first, "lacks the proof of work that it claims"))
    );
    // Each has its own period's difficulty, and is not the block that the checkpoint names.
    for (height, header) in [(first, run[1]), (first + 2015, run[2014])] {
        assert_eq!(
            follow(height, [header]),
            Err((height, "is not on the chain of mainnet's checkpoints"))
        );
    }
}

#[test]
#[ignore = "needs ../shared/public"]
fn every_real_retarget_is_computed_and_fits_the_checkpoints() {
    let table = String::from_utf8(read("headers/retargets.tsv")).unwrap();
    let rows = table
        .lines()
        .skip(1)
        .map(|line| line.split_once('\t').unwrap());
    let rows: Vec<_> = rows
        .map(|(height, header)| {
            (
                height.parse::<u32>().unwrap(),
                Header(hex::FromHex::from_hex(header).unwrap()),
            )
        })
        .collect();
    let retargets: Vec<_> = rows.windows(3).step_by(2).collect();
    assert_eq!(retargets.len(), 413);
    for period in retargets {
        let [(start, first), (_, last), (height, next)] = period else {
            unreachable!()
        };
        assert_eq!(start + 2016, *height);
        assert!(next.has_difficulty_after(first, last), "{height}");
        // A period of no length would raise it fourfold, which happened once.
        assert_eq!(
            next.has_difficulty_after(last, last),
            *height == 68_544,
            "{height}"
        );
        assert_eq!(follow(height - 1, [*last, *next]), Ok(()));
    }
}

fn fixed(first: u32, headers: &[Header], blocks: &[Vec<u8>]) -> Arc<FixedChain> {
    let raw: Vec<_> = headers.iter().map(|header| header.0).collect();
    Arc::new(FixedChain::new(first, &raw, blocks))
}

#[test]
#[ignore = "needs ../shared/public"]
fn a_peer_serves_real_blocks_and_an_old_tip_is_not_current() {
    let names: Vec<_> = (831_328..=831_335)
        .map(|height| format!("blocks/{height}.bin"))
        .collect();
    let blocks: Vec<_> = names.iter().map(|name| read(name)).collect();
    let run: Vec<_> = blocks
        .iter()
        .map(|block| Header(*block.first_chunk().unwrap()))
        .collect();
    // The data lacks the headers between the last checkpoint and these, so Core gives the first
    // block.
    let (devnet, facts) = mainnet(831_328, &names[..1], "831334-0083d3df");
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();

    let chain = fixed(831_328, &run, &blocks);
    let peers = [(); 2].map(|()| devnet.peer_of(chain.clone()).unwrap());
    let setup = setup.on_peers(&peers.each_ref(), &[&devnet.electrum().unwrap()]);
    let node = setup.start();
    node.reach(&run[7].hash().to_string());
    let status = node.status();
    assert_eq!(status["stale"]["code"], "ledger_behind");
    assert_has(status["stale"]["message"].to_string(), "hours old");
    let anchor = node.json(&format!("/anchors/{}", facts["txid"].as_str().unwrap()));
    assert_eq!(
        [&anchor["anchor"], &anchor["reasonCode"]],
        [&facts["anchorString"], &json!("parent_missing")]
    );
    // The anchor's parent is not in the data either. Its id stands in its first input.
    let mut parent = hex::decode(&facts["hex"].as_str().unwrap()[10..74]).unwrap();
    parent.reverse();
    assert_eq!(
        status["missingParents"],
        json!([{"txid": hex::encode(parent), "anchor": anchor["number"]}])
    );
    setup.cli(&["verify"]).ok();
}

#[test]
#[ignore = "needs ../shared/public"]
fn real_headers_are_followed_from_a_checkpoint_through_four_retargets() {
    let (first, run) = (822_528, headers("822528-830592"));
    let network = Network {
        genesis_height: Height(first + 100),
        ..Preset::Mainnet.network()
    };
    let devnet = Devnet::start(network).unwrap();
    let mut changed = run[..=5000].to_vec();
    changed[5000].0[76] ^= 1;
    let stale = [&run[..823_226 - first as usize], &headers("823226-stale")].concat();
    let peers =
        [&stale, &changed, &run].map(|headers| devnet.peer_of(fixed(first, headers, &[])).unwrap());
    let setup = Setup::new(&devnet).on_peers(&peers.each_ref(), &[]);
    let found = setup.cli(&["doctor"]).out;
    assert_has(
        &found,
        format!("{} is /devnet/, at block 830592", peers[2].address),
    );
    assert_has(
        &found,
        format!(
            "{}: it sent a header for block 827528 that lacks the proof of work",
            peers[1].address
        ),
    );
}
