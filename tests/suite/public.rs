//! Other people's data: real testnet transactions and batches, long forms, and the specification's
//! vectors.

use std::fs;

use sidelight_consortium::{Jws, PublicKey};
use sidelight_protocol::{Network, Submission};

use crate::recordings::replay;
use crate::support::*;

#[test]
#[ignore = "needs ../shared/public"]
fn the_public_recording_gives_ions_answers() {
    let folder = public("recording");
    let (recording, devnet) = Recording::load(&folder).unwrap();
    replay(&recording, &devnet, &Setup::new(&devnet), || ());
}

#[test]
#[ignore = "needs ../shared/public"]
fn real_batches_have_their_cids_and_give_their_dids() {
    let folder = public("batches");
    let devnet = Devnet::start(Network {
        method: "ion:test".into(),
        ..Devnet::small_network()
    })
    .unwrap();
    let mut dids = Vec::new();
    for (path, bytes) in contents(&folder) {
        match path.extension().unwrap().to_str().unwrap() {
            "gz" => assert_eq!(
                devnet.add_file(&bytes),
                path.file_stem().unwrap().to_str().unwrap()
            ),
            "json" => {
                let meta: Value = serde_json::from_slice(&bytes).unwrap();
                devnet.write(
                    &meta["anchor"].as_str().unwrap()["ion:".len()..],
                    &Anchoring::default(),
                );
                dids.extend(meta["dids"].as_array().unwrap().clone());
            }
            _ => {}
        }
    }
    devnet.mine();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    assert!(dids.len() >= 5);
    dids.iter()
        .for_each(|did| assert_eq!(node.resolve(did.as_str().unwrap()).status, 200, "{did}"));
}

#[test]
#[ignore = "needs ../shared/public"]
fn real_transactions_carry_their_anchor_strings() {
    let (batches, others) = (public("batches"), public("transactions"));
    let devnet = devnet();
    let mut expected = Vec::new();
    for (path, bytes) in contents(&batches)
        .into_iter()
        .filter(|(path, _)| path.ends_with("tx.hex"))
        .chain(contents(&others))
    {
        devnet
            .chain()
            .include(&hex::decode(bytes.trim_ascii()).unwrap());
        expected.push(match fs::read(path.with_file_name("meta.json")) {
            Ok(meta) => serde_json::from_slice(&meta).unwrap(),
            Err(_) => json!({"txid": path.file_stem().unwrap().to_str()}),
        });
    }
    devnet.mine();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    assert_eq!(expected.len(), 8);
    for meta in expected {
        // What they spend is not on this chain, so they have no writer here, but the scan must find
        // and read them.
        let found = node.json(&format!("/anchors/{}", meta["txid"].as_str().unwrap()));
        assert_has(
            found["anchor"].as_str().unwrap(),
            meta["anchor"]
                .as_str()
                .map_or(".Qm", |anchor| &anchor["ion:".len()..]),
        );
    }
}

#[test]
#[ignore = "needs ../shared/public"]
fn the_specifications_requests_give_its_answers() {
    let folder = public("spec-vectors");
    let read = |name: &str| {
        serde_json::from_slice::<Value>(&fs::read(folder.join(format!("{name}.json"))).unwrap())
            .unwrap()
    };
    let (requests, devnet) = (
        read("requests"),
        Devnet::start(Network {
            method: "sidetree".into(),
            ..Devnet::small_network()
        })
        .unwrap(),
    );
    devnet.mine();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let check = |did: &Value, answer: &str| {
        let (ours, theirs) = (node.resolve(did.as_str().unwrap()).json(), read(answer));
        assert_eq!(ours["didDocument"], theirs["didDocument"], "{answer}");
        assert_eq!(
            ours["didDocumentMetadata"]["method"]["recoveryCommitment"],
            theirs["didDocumentMetadata"]["method"]["recoveryCommitment"]
        );
    };
    check(&requests["longFormDid"], "longFormResponseDidDocument");
    for (kind, answer) in [
        ("create", "afterCreate"),
        ("update", "afterUpdate"),
        ("recover", "afterRecover"),
        ("deactivate", "afterDeactivate"),
    ] {
        anchor(
            &devnet,
            &[Submission::read(requests[kind].to_string().as_bytes())
                .unwrap()
                .request],
        );
        node.catch_up(&devnet);
        check(&read(answer)["didDocument"]["id"], answer);
    }
}

#[test]
#[ignore = "needs ../shared/public"]
fn trustblocs_own_signed_file_is_refused() {
    let path = public("trustbloc/genesis.jws.json");
    let jws = Jws::read(&fs::read(&path).unwrap()).unwrap();
    let list: Value = serde_json::from_slice(&jws.payload()).unwrap();
    let key = PublicKey::from_jwk(&list["members"][0]["publicKey"]["jwk"]).unwrap();
    assert!(!jws.is_signed_by(&key));

    let (home, site) = (tempfile::tempdir().unwrap(), WebSite::start());
    let mut verify = sidelight(home.path());
    verify.args(["consortium", "verify", &site.domain, "--genesis-file"]);
    assert_has(
        Output::of(verify.arg(path)).failure(),
        "missing field `did`",
    );
}
