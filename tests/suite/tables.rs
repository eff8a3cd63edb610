//! The exported tables.

use std::collections::{BTreeMap, BTreeSet};

use sidelight_devnet::public_key;

use crate::recordings::replay;
use crate::support::*;

struct Tables(BTreeMap<String, Vec<Value>>);

impl Tables {
    fn export(setup: &Setup) -> Tables {
        setup
            .cli(&["export", "--out", "tables", "--format", "jsonl"])
            .ok();
        let files = contents(&setup.path("tables")).into_iter();
        let tables = files
            .filter(|(path, _)| path.extension().unwrap() == "jsonl")
            .map(|(path, bytes)| {
                let rows = serde_json::Deserializer::from_slice(&bytes)
                    .into_iter()
                    .map(Result::unwrap);
                (
                    path.file_stem().unwrap().to_str().unwrap().to_owned(),
                    rows.collect(),
                )
            });
        Tables(tables.collect())
    }

    fn of(&self, table: &str, did: &str) -> Vec<&Value> {
        self.0[table]
            .iter()
            .filter(|row| row["did"] == did)
            .collect()
    }

    /// Some columns of a table, a line for each row.
    fn lines(&self, table: &str, columns: &[&str]) -> Vec<String> {
        self.0[table].iter().map(|row| line(row, columns)).collect()
    }
}

fn line(row: &Value, columns: &[&str]) -> String {
    let cell = |name: &&str| {
        row[name]
            .as_str()
            .map_or_else(|| row[name].to_string(), String::from)
    };
    columns.iter().map(cell).collect::<Vec<_>>().join(" ")
}

/// Each key's JWK and each service's endpoint, by target and id.
type Entries = BTreeMap<String, Value>;

fn entries_of(document: &Value) -> Entries {
    let mut entries = Entries::new();
    for (target, list, member) in [
        ("key", "verificationMethod", "publicKeyJwk"),
        ("service", "service", "serviceEndpoint"),
    ] {
        for entry in document[list].as_array().into_iter().flatten() {
            entries.insert(
                format!("{target} {}", &entry["id"].as_str().unwrap()[1..]),
                entry[member].clone(),
            );
        }
    }
    entries
}

/// A cell that holds JSON as text, or else a string endpoint.
fn parsed(cell: &Value) -> Value {
    let json = cell
        .as_str()
        .and_then(|text| serde_json::from_str(text).ok());
    json.filter(|json: &Value| json.is_object() || json.is_null())
        .unwrap_or(cell.clone())
}

fn in_force(tables: &Tables, did: &str, version: u64) -> Entries {
    let mut entries = Entries::new();
    for target in ["key", "service"] {
        for row in tables.of(&format!("{target}_history"), did) {
            let (from, until) = (
                row["from_version"].as_u64().unwrap(),
                row["until_version"].as_u64(),
            );
            assert!(until.is_none_or(|until| from < until), "{row}");
            if from <= version && until.is_none_or(|until| version < until) {
                let cells =
                    ["public_key_jwk", "endpoint", "endpoint_object"].map(|name| &row[name]);
                let value = cells
                    .into_iter()
                    .find(|cell| !cell.is_null())
                    .map_or(Value::Null, parsed);
                assert_eq!(
                    entries.insert(format!("{target} {}", line(row, &["id"])), value),
                    None
                );
            }
        }
    }
    entries
}

fn after_changes(tables: &Tables, did: &str, version: u64) -> Entries {
    let mut entries = Entries::new();
    for row in tables
        .of("changes", did)
        .into_iter()
        .filter(|row| row["version_id"].as_u64() <= Some(version))
    {
        let name = line(row, &["target", "id"]);
        let old = match row["action"] == "removed" {
            true => entries.remove(&name),
            false => entries.insert(name, parsed(&row["new_value"])),
        };
        assert_eq!(
            old,
            (row["action"] != "added").then(|| parsed(&row["old_value"])),
            "{row}"
        );
    }
    entries
}

#[test]
fn history_ends_in_ions_documents_and_passes_through_every_version() {
    let mut statuses = BTreeSet::new();
    for name in ["operations", "random", "upheaval"] {
        let (recording, devnet) = recording(name);
        let setup = Setup::new(&devnet);
        let node = replay(&recording, &devnet, &setup, || ());
        let tables = Tables::export(&setup);
        for answer in &recording.steps.last().unwrap().answers {
            let (did, body) = (&answer.did, answer.body.as_ref().unwrap().get());
            let [row] = tables.of("dids", did)[..] else {
                assert!(tables.of("changes", did).is_empty());
                continue;
            };
            let ions: Value = serde_json::from_str(body).unwrap();
            let method = &ions["didDocumentMetadata"]["method"];
            assert_eq!(
                line(row, &["update_commitment", "recovery_commitment"]),
                line(method, &["updateCommitment", "recoveryCommitment"])
            );
            assert_eq!(
                in_force(&tables, did, u64::MAX),
                entries_of(&ions["didDocument"]),
                "{did}"
            );

            let operations = tables.of("operations", did);
            for operation in &operations {
                let version = operation["anchor_number"].as_u64().unwrap();
                let then = node.resolve(&format!("{did}?versionId={version}"));
                let is_version = operations.iter().any(|one| one["version_id"] == version);
                assert_eq!(then.status != 404, is_version, "{operation}");
                if is_version {
                    let expected = entries_of(&then.json()["didDocument"]);
                    assert_eq!(in_force(&tables, did, version), expected, "{operation}");
                    assert_eq!(
                        after_changes(&tables, did, version),
                        expected,
                        "{operation}"
                    );
                }
                statuses.insert(line(operation, &["status"]));
            }
        }
    }
    assert_eq!(
        Vec::from_iter(statuses),
        ["applied", "failed", "superseded"]
    );
}

#[test]
fn the_locks_are_those_that_ion_honoured() {
    let (recording, devnet) = recording("ledger");
    let setup = Setup::new(&devnet);
    let node = replay(&recording, &devnet, &setup, || ());
    let tables = Tables::export(&setup);
    let mut bought = tables.lines("locks", &["buys"]);
    bought.sort();
    assert_eq!(bought, ["200", "200", "2000", "2000"]);
    for anchor in &recording.steps.last().unwrap().anchors {
        let row = tables.0["anchors"]
            .iter()
            .find(|row| row["anchor_number"] == anchor["number"])
            .unwrap();
        if row["claimed"].as_u64() > Some(100) && anchor["operations"] != 0 {
            let covers = |lock: &&Value| {
                lock["writer"] == anchor["writer"]
                    && lock["buys"].as_u64() >= row["claimed"].as_u64()
                    && (lock["height"].as_u64()..lock["expires"].as_u64())
                        .contains(&row["height"].as_u64())
            };
            let lock = tables.0["locks"].iter().find(covers).unwrap();
            let writer = node.json(&format!("/writers/{}", line(lock, &["writer_address"])));
            assert_eq!(writer["locks"][0]["txid"], lock["txid"]);
            let found = node.json(&format!("/search?q={}", line(lock, &["txid"])));
            assert_eq!(found, json!({"type": "writer", "id": anchor["writer"]}));
        }
        let is_underpaid = row["fee"].as_u64() < row["required_fee"].as_u64();
        assert_eq!(
            row["reason_code"] == "underpaid",
            is_underpaid && row["selected"] == true,
            "{row}"
        );
    }
}

#[test]
fn a_lock_shows_before_any_batch_needs_it() {
    let devnet = devnet();
    let lock = devnet.chain().lock(
        &Devnet::key("saver"),
        devnet.network.lock_duration,
        9_000_000,
    );
    let how = Anchoring {
        writer: Some("saver"),
        ..Anchoring::default()
    };
    devnet.anchor(&[Controller::new("small").create()], &how);
    devnet.mine();
    let setup = Setup::new(&devnet);
    for (blocks, in_force) in [(devnet.network.lock_duration - 2, true), (1, false)] {
        devnet.chain().mine_empty(blocks);
        setup.cli(&["sync"]).ok();
        assert_eq!(
            Tables::export(&setup).lines(
                "locks",
                &["txid", "amount", "buys", "writer_address", "in_force"]
            ),
            [format!(
                "{} 9000000 150 {} {in_force}",
                lock.txid,
                Devnet::key("saver").address()
            )]
        );
    }
}

#[test]
fn what_applied_and_was_replaced_is_told_from_what_failed() {
    let devnet = devnet();
    let mut owner = created(&devnet, "owner");
    let swap = format!(
        r#"{{"action":"add-public-keys","publicKeys":[{}]}}"#,
        public_key("key-1", "new")
    );
    let rival = owner.clone().update("");
    let swapped = owner.update(&swap);
    let too_late = owner.clone().update(&add_service("late", "a:b"));
    let recover = owner.recover(&swap);
    let update = owner.update("");
    let (deactivate, after_the_end) = (owner.deactivate(), owner.clone().update(""));
    for request in [
        swapped,
        rival,
        recover,
        too_late,
        update,
        deactivate,
        after_the_end,
        owner.recover(""),
    ] {
        anchor(&devnet, &[request]);
    }
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let tables = Tables::export(&setup);
    let expected = [
        "create applied applied null",
        "update replaced_by_recovery superseded recovered",
        "update replaced_by_recovery failed commitment_used",
        "recover applied applied null",
        "update replaced_by_recovery failed recovered",
        "update replaced_by_recovery superseded deactivated",
        "deactivate applied applied null",
        "update replaced_by_recovery failed deactivated",
        "recover commitment_used failed deactivated",
    ];
    let columns = ["type", "outcome", "status", "cause"];
    assert_eq!(tables.lines("operations", &columns), expected);
    let listed = node.list(&format!("/dids/{}/operations?", owner.did()));
    assert_eq!(
        listed
            .iter()
            .map(|item| line(item, &columns))
            .collect::<Vec<_>>(),
        expected
    );
    assert_eq!(
        tables.lines("changes", &["operation", "action", "target", "id"]),
        [
            "create added key key-1",
            "create added service home",
            "update replaced key key-1",
            "recover removed service home",
            "deactivate removed key key-1",
        ]
    );

    let thumbprints = tables.lines("key_history", &["thumbprint"]);
    let effect = &listed[1]["effects"][0];
    assert_eq!(
        thumbprints,
        ["old", "new"].map(|side| line(&effect[side], &["thumbprint"]))
    );
    assert_ne!(thumbprints[0], thumbprints[1]);
    let keys = node.json(&format!(
        "/dids/{}/keys?versionId={}",
        owner.did(),
        listed[0]["anchor"]
    ));
    assert_eq!(
        line(&keys["items"][0], &["id", "thumbprint", "curve"]),
        format!("key-1 {} secp256k1", thumbprints[0])
    );
    let story = setup.cli(&["explain", &owner.did()]).ok();
    assert_has(
        &story,
        format!("key #key-1 was {} for authentication", thumbprints[0]),
    );
    assert_has(
        &story,
        format!(
            "it applied until the DID was deactivated at anchor {}",
            listed[6]["anchor"]
        ),
    );
}

#[test]
fn every_url_in_an_endpoint_has_a_row() {
    let devnet = devnet();
    let endpoint = json!({
        "https://a-name.example/": "note: no URL",
        "origins": ["https://me@Shop.Example:8443/a", "https://bücher.example", "https://bücher.example"],
        "nested": [{"nodes": ["did:ion:abc", "WSS://[::1]/", "relative/path", "key:value", "see https://x", "dwn://Bücher.example", "https://a:99999", 7]}],
    });
    let services = json!({"action": "add-services", "services": [{"id": "many", "type": "T", "serviceEndpoint": endpoint}]});
    let patches = format!("{services},{}", add_service("one", "ipfs://Host/x"));
    anchor(
        &devnet,
        &[Controller::with("urls", None, &patches).create()],
    );
    let setup = Setup::new(&devnet);
    setup.cli(&["sync"]).ok();
    assert_eq!(
        Tables::export(&setup).lines("endpoints", &["id", "url", "scheme", "host"]),
        [
            "many WSS://[::1]/ wss [::1]",
            "many did:ion:abc did null",
            "many dwn://Bücher.example dwn xn--bcher-kva.example",
            "many https://a:99999 https null",
            "many https://bücher.example https xn--bcher-kva.example",
            "many https://me@Shop.Example:8443/a https shop.example",
            "one ipfs://Host/x ipfs null",
        ]
    );
}

#[test]
fn when_files_came_outlasts_a_reindex() {
    let devnet = devnet();
    created(&devnet, "on time");
    let (_, late) = devnet.anchor(
        &[Controller::new("late").create()],
        &withholding(FileKind::Chunk),
    );
    let mut lost = Controller::new("lost");
    devnet.anchor(&[lost.create()], &withholding(FileKind::Chunk));
    devnet.mine();
    anchor(&devnet, &[lost.update("")]);
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    std::thread::sleep(std::time::Duration::from_secs(1));
    devnet.publish(late.uri(FileKind::Chunk));
    until("the late file", || node.status()["pending"] == 1);
    node.stop();
    let anchors = &Tables::export(&setup).0["anchors"];
    let times = anchors
        .iter()
        .map(|row| ["files_first_missed", "files_received"].map(|name| row[name].as_str()));
    let times: Vec<_> = times.collect();
    assert!(
        matches!(times[..], [[None, Some(_)], [Some(missed), Some(came)], [Some(_), None], _] if missed < came),
        "{times:?}"
    );
    std::thread::sleep(std::time::Duration::from_secs(1));
    setup.cli(&["reindex"]).ok();
    let rebuilt = Tables::export(&setup);
    assert_eq!(rebuilt.0["anchors"], *anchors);
    let mut statuses = rebuilt.lines("operations", &["status"]);
    statuses.sort();
    assert_eq!(statuses, ["applied", "applied", "waiting", "waiting"]);
}

#[test]
fn an_export_matches_its_feed_position_and_keeps_formulas_text() {
    let mut world = World::after(11, 30);
    let formula = r#"=HYPERLINK("http://evil.example","a,b")"#;
    anchor(
        &world.devnet,
        &[Controller::with("formula", None, &add_service("-1", formula)).create()],
    );
    world.publish_all();
    let setup = Setup::new(&world.devnet);
    let node = setup.synced(&world.devnet);
    for format in ["jsonl", "csv", "parquet"] {
        setup
            .cli(&["export", "--out", "tables", "--format", format])
            .ok();
    }
    let read = |name: &str| std::fs::read_to_string(setup.path("tables").join(name)).unwrap();
    let rows = |table: &str| -> Vec<Value> {
        read(&format!("{table}.jsonl"))
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    };
    let (manifest, status) = (
        serde_json::from_str::<Value>(&read("manifest.json")).unwrap(),
        node.status(),
    );
    assert_eq!(
        [
            &manifest["seq"],
            &manifest["indexId"],
            &manifest["rows"]["anchors"]
        ],
        [&status["seq"], &status["indexId"], &status["anchors"]]
    );
    let exported = rows("dids").into_iter().map(|row| {
        (
            row["did"].as_str().unwrap().to_owned(),
            (json!(row["version_id"].to_string()), row["digest"].clone()),
        )
    });
    assert_eq!(
        exported.collect::<std::collections::BTreeMap<_, _>>(),
        node.states()
    );
    assert_eq!(json!(rows("operations").len()), status["operations"]);
    let next = created(&world.devnet, "after the export");
    node.catch_up(&world.devnet);
    let since = node.get(&format!(
        "/events?type=did&cursor={}",
        manifest["cursor"].as_str().unwrap()
    ));
    assert_eq!(since.json()["did"], next.did());
    assert!(
        rows("services")
            .iter()
            .any(|row| row["endpoint"] == formula)
    );
    assert_has(
        read("services.csv"),
        r#","'-1","LinkedDomains","'=HYPERLINK(""http://evil.example"",""a,b"")","#,
    );
    assert_eq!(contents(&setup.path("tables")).len(), 31);
}
