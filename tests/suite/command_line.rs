//! The commands that no other file covers.

use rustix::process::Signal;

use crate::support::*;

#[test]
fn resolve_and_status_work_with_and_without_a_running_node() {
    let devnet = devnet();
    let mut owner = created(&devnet, "printed");
    anchor(
        &devnet,
        &[owner.update(&add_service("evil", "a:\u{9b}2J\u{202e}"))],
    );
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let served = node.resolve(&owner.did()).json();
    let check = |running: bool| {
        let json = |args: &[&str]| serde_json::from_str::<Value>(&setup.cli(args).ok()).unwrap();
        let mut printed = json(&["resolve", &owner.did(), "--json"]);
        let process = printed
            .as_object_mut()
            .unwrap()
            .remove("didResolutionMetadata")
            .unwrap_or_default();
        assert_eq!(
            (&printed, process["stale"]["code"].as_str()),
            (&served, (!running).then_some("node_stopped"))
        );
        let status = json(&["status", "--json"]);
        assert_eq!(
            [
                &status["running"],
                &status["synced"],
                &status["dids"],
                &status["tip"]["height"]
            ],
            [&json!(running), &json!(true), &json!(1), &json!(3)]
        );
        let printed = setup.cli(&["resolve", &format!("“{}” ", owner.did())]).ok();
        assert_has(&printed, r#"#evil "LinkedDomains" "a:\u009b2J\u202e""#);
        assert!(
            !setup
                .cli(&["resolve", &owner.did(), "--version-id", "2000002"])
                .ok()
                .contains("evil")
        );
        assert_has(
            setup.cli(&["status"]).ok(),
            if running {
                "running, synced"
            } else {
                "not running"
            },
        );
    };
    check(true);
    assert_eq!(
        node.json("/version")
            .as_array()
            .unwrap()
            .iter()
            .map(|service| service["name"].clone())
            .collect::<Vec<_>>(),
        ["core", "bitcoin"]
    );
    node.signal(Signal::INT);
    assert!(node.ended().0);
    check(false);
    let unknown = setup.cli(&["resolve", &Controller::new("unknown").did(), "--json"]);
    assert_has(&unknown.out, "did_not_found");
    assert_has(unknown.failure(), "DID Not Found");
}

#[test]
fn the_demo_tells_its_story_takes_operations_and_leaves_nothing() {
    let home = tempfile::tempdir().unwrap();
    let mut command = sidelight(home.path());
    command
        .args(["demo", "--listen", "127.0.0.1:0"])
        .env("TMPDIR", home.path());
    let (demo, own) = (
        Running::serving(command),
        Controller::new("a developer's own"),
    );
    crate::writer::submit(&demo, &own.create());
    let seq = demo.status()["seq"].as_u64().unwrap();
    until("the story to end", || demo.log().contains("From here on"));
    let events = demo.events(seq, "");
    let words: Vec<_> = events
        .iter()
        .flat_map(|event| ["type", "change", "reasonCode"].map(|name| event[name].as_str()))
        .flatten()
        .collect();
    for word in [
        "created",
        "updated",
        "recovered",
        "deactivated",
        "revised",
        "fork",
        "underpaid",
        "file_missing",
    ] {
        assert!(words.contains(&word), "{word}");
    }
    assert_eq!(
        (
            demo.resolve(&own.did()).status,
            demo.status()["pending"].take()
        ),
        (200, json!(0))
    );
    let log = demo.log();
    let explain: Vec<_> = log
        .lines()
        .find(|line| line.contains(" explain "))
        .unwrap()
        .split_whitespace()
        .skip(1)
        .collect();
    assert_has(
        Output::of(sidelight(home.path()).args(explain)).ok(),
        "it applied until the DID was recovered",
    );
    demo.stop();
    assert_eq!(std::fs::read_dir(home.path()).unwrap().count(), 0);
}

#[test]
fn doctor_prints_a_fix_for_each_fault() {
    let devnet = devnet();
    created(&devnet, "any");
    assert_has(
        Setup::new(&devnet)
            .with("ipfs.gateways", &devnet.ipfs.url)
            .cli(&["doctor"])
            .ok(),
        "No faults",
    );
    let diagnosis = |setup: Setup, parts: &[&str]| {
        let output = setup.cli(&["doctor"]);
        assert!(
            !output.success && !setup.path("data").exists(),
            "{output:?}"
        );
        assert_eq!(
            output.out.matches("FAULT").count(),
            output.out.matches("fix: ").count()
        );
        parts.iter().for_each(|part| assert_has(&output.out, part));
    };
    let with = |key, value: &str| Setup::new(&devnet).with(key, value);
    diagnosis(with("bitcoin.pasword", "x"), &["did you mean"]);
    diagnosis(
        with("bitcoin.url", &free_address()).with("ipfs.api", free_address()),
        &["server=1", "ipfs daemon", "2 faults"],
    );
    diagnosis(
        with("bitcoin.password", "wrong"),
        &["fix: check bitcoin.user"],
    );
    diagnosis(
        with("network.preset", "mainnet"),
        &["fix: change the preset"],
    );
    diagnosis(
        with("bitcoin.blocks_dir", "nowhere").with("ipfs.gateways", free_address()),
        &["blocks folder", "format=raw"],
    );
    diagnosis(with("writer.key_file", "none"), &["writer keygen"]);
    *devnet.core() = sidelight_devnet::Core {
        version: 21,
        rest: false,
        syncing: true,
        headers_ahead: 5,
        pruned_below: Some(2),
        ..Default::default()
    };
    diagnosis(
        Setup::new(&devnet),
        &["txindex=1", "rest=1", "still syncing", "archive restore"],
    );
}

#[test]
fn the_help_is_as_it_was_reviewed() {
    fn collect(path: &mut Vec<String>, all: &mut String) {
        let help = Output::of(sidelight(repository()).args(&*path).arg("--help")).ok();
        let own = if path.is_empty() {
            &help
        } else {
            help.split("\nSettings").next().unwrap()
        };
        all.push_str(&format!(
            "$ sidelight {}\n{own}\n",
            path.iter()
                .map(|word| format!("{word} "))
                .collect::<String>()
                + "--help"
        ));
        let commands = help
            .lines()
            .skip_while(|line| *line != "Commands:")
            .skip(1)
            .take_while(|line| !line.is_empty());
        for name in commands
            .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
            .filter(|name| !["", "help"].contains(name))
        {
            path.push(name.to_owned());
            collect(path, all);
            path.pop();
        }
    }
    let mut all = String::new();
    collect(&mut Vec::new(), &mut all);
    insta::assert_snapshot!("help", all);
}
