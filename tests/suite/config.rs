//! Settings, as people write and save them.

use std::fs;

use crate::support::*;

#[test]
fn a_wrong_setting_is_named_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    for (text, message) in [
        (
            &b"\n[bitcoin]\npasword = \"hunter2\"\n"[..],
            "line 3: bitcoin.pasword is no setting; did you mean bitcoin.password?",
        ),
        (
            b"[ipfs]\ndata_dir = \"x\"\n",
            "line 2: ipfs.data_dir is no setting; did you mean data_dir?",
        ),
        (
            b"[bitcion]\n",
            "line 1: bitcion is no setting; did you mean bitcoin?",
        ),
        (
            b"[bitcoin]\n\npoll_interval = 5\n",
            "line 3: bitcoin.poll_interval must be a time with its unit",
        ),
        (
            b"[network]\nfee_window = 0\n",
            "line 2: network.fee_window must be a whole number from 1",
        ),
        (
            b"[network]\npreset = \"signet\"\n",
            "line 2: network.preset must be mainnet",
        ),
        (b"[bitcoin]\npassword = hunter2\n", "line 2: password: "),
        (
            b"[bitcoin]\nurl = \"ftp://user:hunter2@host\"\n",
            "line 2: bitcoin.url must be a URL",
        ),
        (
            b"[ipfs]\nheaders = \"hunter2 Authorization: Bearer x\"\n",
            "line 2: ipfs.headers must be a list",
        ),
        (
            b"\"ipfs.headers http://a Authorization: hunter2\" = \"\"\n",
            "line 1: ipfs.headers … is no setting",
        ),
        (b"listen = [1]\n", "line 1: listen must be an address"),
        (b"\n\n# caf\xe9\n", "line 3 is neither UTF-8 nor UTF-16"),
        (
            b"[bitcoin]\nuser = \"me\"\n",
            "bitcoin.user and bitcoin.password go together",
        ),
        (b"[writer]\n", "[writer] needs writer.key_file"),
    ] {
        fs::write(folder.path().join("bad.toml"), text).unwrap();
        let error =
            Output::of(sidelight(folder.path()).args(["status", "--config", "bad.toml"])).failure();
        assert_has(&error, message);
        assert!(!error.contains("hunter2"), "{error}");
    }
    let from_environment = Output::of(
        sidelight(folder.path())
            .arg("status")
            .env("SIDELIGHT_IPFS_TIMEOUT", "soon"),
    )
    .failure();
    assert_has(
        from_environment,
        "SIDELIGHT_IPFS_TIMEOUT: ipfs.timeout must be",
    );
    assert_eq!(contents(folder.path()).len(), 1);
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let folder = |variable: Option<&str>, flags: &[&str]| {
        Output::of(
            setup
                .command(&["status"])
                .args(flags)
                .envs(variable.map(|value| ("SIDELIGHT_DATA_DIR", value))),
        )
        .failure()
    };
    assert_has(folder(None, &[]), "/data holds no");
    assert_has(folder(Some("second"), &[]), "second holds no");
    assert_has(
        folder(Some("second"), &["--data-dir", "third"]),
        "third holds no",
    );
    assert_has(
        Output::of(sidelight(&setup.path("")).arg("status")).failure(),
        ".local/share/sidelight/mainnet holds no",
    );
}

#[test]
fn a_file_works_however_it_was_saved_and_urls_however_they_were_typed() {
    let devnet = devnet();
    created(&devnet, "any");
    let ledger = devnet.ledger_url.replace("http://", "devnet:simulated@") + "/ ";
    let setup = Setup::new(&devnet)
        .without("bitcoin.user")
        .without("bitcoin.password")
        .with("bitcoin.url", ledger);
    let setup = setup.with(
        "ipfs.api",
        format!("{}/api/v0/", devnet.ipfs.url.replace("http://", "")),
    );
    let text = fs::read_to_string(setup.config_file())
        .unwrap()
        .replace('\n', "  \r\n");
    let units = || "\u{feff}".encode_utf16().chain(text.encode_utf16());
    let saved: [Vec<u8>; 4] = [
        format!("\u{feff}{text}").into(),
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
        units().skip(1).flat_map(u16::to_le_bytes).collect(),
    ];
    for (at, bytes) in saved.into_iter().enumerate() {
        let folder = setup.path(&format!("saved {at}"));
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("sidelight.toml"), bytes).unwrap();
        assert_has(
            Output::of(sidelight(&setup.path("")).args([
                "sync",
                "--config",
                &format!("~/saved {at}/sidelight.toml"),
            ]))
            .ok(),
            "1 DID",
        );
        assert!(
            folder.join("data/index").exists(),
            "a relative path is relative to the file"
        );
    }
}

#[test]
fn the_manual_and_the_example_name_every_setting() {
    let read = |path| fs::read_to_string(repository().join(path)).unwrap();
    let (manual, example) = (
        read("docs/configuration.md"),
        read("contrib/sidelight.toml"),
    );
    sidelight::internal::KEYS
        .iter()
        .for_each(|key| assert_has(&manual, format!("`{key}`")));
    let uncommented: String = example
        .lines()
        .map(|line| {
            line.strip_prefix('#')
                .filter(|rest| !rest.starts_with(' '))
                .unwrap_or(line)
                .to_owned()
                + "\n"
        })
        .collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, uncommented).unwrap();
    sidelight::Config::load(&file).unwrap();
}

#[test]
fn ions_settings_are_converted_and_the_rest_is_listed() {
    let folder = tempfile::tempdir().unwrap();
    let parameters = json!({"feeLookBackWindowInBlocks": 1000, "feeMaxFluctuationMultiplierPerBlock": 0.00001, "initialNormalizedFeeInSatoshis": 400, "valueTimeLockDurationInBlocks": 150});
    let files = [
        (
            "core.json",
            json!({"didMethodName": "ion:test", "port": 3005, "ipfsHttpApiEndpointUri": "http://ipfs.example:5001", "mongoDbConnectionString": "mongodb://me:hunter2@db"}),
        ),
        (
            "bitcoin.json",
            json!({"bitcoinPeerUri": "http://node.example:18332", "bitcoinRpcUsername": "admin", "bitcoinRpcPassword": "a\"b", "bitcoinDataDirectory": "/srv/testnet3", "bitcoinWalletOrImportString": "hunter2", "genesisBlockNumber": 1_900_000, "port": 3002}),
        ),
        (
            "versions.json",
            json!([{"startingBlockchainTime": 1_900_000, "version": "1.0", "protocolParameters": parameters}]),
        ),
        ("spaced.json", json!({"didMethodName": " ion:test "})),
        (
            "other.json",
            json!([{"startingBlockchainTime": 667_000, "version": "1.0"}]),
        ),
        (
            "quoted.json",
            json!({"genesisBlockNumber": " 667000", "bitcoinPeerUri": "http://core:1234"}),
        ),
        ("main.json", json!({"didMethodName": "ion"})),
        (
            "old.json",
            json!([{"startingBlockchainTime": 1, "version": "0.11.0"}]),
        ),
    ];
    files.iter().for_each(|(name, value)| {
        fs::write(
            folder.path().join(name),
            format!("\u{feff}{value:#}").replace('\n', "\r\n"),
        )
        .unwrap()
    });
    let import = |names: &[&str]| {
        Output::of(
            sidelight(folder.path())
                .args(["config", "import-ion", "--data-dir", "/srv/sidelight"])
                .args(names),
        )
    };
    let output = import(&["versions.json", "core.json", "bitcoin.json"]);
    insta::assert_snapshot!("import-ion", format!("{}{}", output.err, output.out));
    assert!(!format!("{output:?}").contains("hunter2"));
    fs::write(folder.path().join("new.toml"), output.ok()).unwrap();
    sidelight::Config::load(folder.path().join("new.toml")).unwrap();
    assert_has(import(&["spaced.json"]).ok(), "preset = \"testnet3\"");
    assert_has(
        import(&["bitcoin.json", "other.json"]).failure(),
        "all of one network?",
    );
    for mixed in [
        ["core.json", "quoted.json"],
        ["main.json", "bitcoin.json"],
        ["versions.json", "main.json"],
    ] {
        let error = import(&mixed).failure();
        mixed
            .iter()
            .chain(&["all of one network?"])
            .for_each(|part| assert_has(&error, part));
    }
    assert_has(
        import(&["main.json", "--set", "log=loud"]).err,
        "so check both",
    );
    let quoted = import(&["quoted.json", "other.json"]).ok();
    assert_has(quoted, "preset = \"mainnet\"\ngenesis_height = 667000\n");
    let by_default =
        Output::of(sidelight(folder.path()).args(["config", "import-ion", "core.json"])).ok();
    assert_has(by_default, ".local/share/sidelight/testnet3\"");
    assert_has(import(&["old.json"]).failure(), "not 1.0");
}

fn shown(command: &mut std::process::Command) -> Value {
    let json = Output::of(command.args(["config", "show", "--json"])).ok();
    serde_json::from_str::<Value>(&json).unwrap()["settings"].take()
}

#[test]
fn variables_that_are_meant_count_and_those_of_kubernetes_do_not() {
    let home = tempfile::tempdir().unwrap();
    let injected = [
        ("SIDELIGHT_NATS_SERVICE_HOST", "10.0.0.1"),
        ("SIDELIGHT_NATS_SERVICE_PORT_CLIENT", "4222"),
        ("SIDELIGHT_NATS_PORT", "tcp://10.0.0.1:4222"),
        ("SIDELIGHT_IPFS_API_PORT_5001_TCP_ADDR", "10.0.0.2"),
        ("SIDELIGHT_IPFS_NAME", "/app/ipfs"),
        ("SIDELIGHT_PORT", "tcp://10.0.0.3:3000"),
    ];
    let settings = shown(
        sidelight(home.path())
            .envs(injected)
            .env("SIDELIGHT_NETWORK", "testnet4"),
    );
    assert_eq!(
        settings["network.preset"],
        json!({"value": "testnet4", "origin": "SIDELIGHT_NETWORK"})
    );
    assert!(settings["nats.url"].is_null());
    let with = |variables: &[(&str, &str)]| {
        Output::of(
            sidelight(home.path())
                .args(["config", "show"])
                .envs(variables.to_vec()),
        )
    };
    assert_eq!(with(&injected).err, "");
    assert_has(with(&[("SIDELIGHT_LOG_LEVEL", "debug")]).err, "is ignored");
    assert_has(
        with(&[("SIDELIGHT_NATS_PORT", "4222")]).failure(),
        "nats.port is no setting",
    );
    assert_has(
        with(&[("SIDELIGHT_DATADIR", "x")]).err,
        "did you mean SIDELIGHT_DATA_DIR?",
    );
    assert_has(
        with(&[
            ("SIDELIGHT_NETWORK", "regtest"),
            ("SIDELIGHT_NETWORK_PRESET", "mainnet"),
        ])
        .failure(),
        "different values",
    );
}

#[test]
fn show_gives_each_setting_its_origin_and_hides_every_secret() {
    let home = tempfile::tempdir().unwrap();
    fs::create_dir_all(home.path().join(".config/sidelight")).unwrap();
    let text = r#"
        metrics_listen = "9000"
        proxy = "socks5://me:hunter2@127.0.0.1:9050"
        bitcoin = { url = "https://me:hunter2@core.example/hunter2", blocks_dir = "blocks" }
        follow = { nodes = "https://me:hunter2@a.example", consortium = "c.example", genesis_file = "g" }
        ipfs = { api = "127.0.0.1:5001", gateways = "https://g.example/hunter2", headers = "https://g.example Key: hunter2" }
        nats = { url = "nats://hunter2@n.example", credentials_file = "c", tls_ca_file = "a", tls_cert_file = "c", tls_key_file = "k" }
        writer = { key_file = "key", fee_rate = 2, token_file = "t" }
    "#;
    fs::write(home.path().join(".config/sidelight/sidelight.toml"), text).unwrap();
    let command = || {
        let mut command = sidelight(home.path());
        command
            .env_remove("SIDELIGHT_CONFIG")
            .env("SIDELIGHT_LOG", "warn")
            .args(["--listen", "3001"]);
        command
    };
    let settings = shown(&mut command());
    let entry = |key: &str| {
        (
            settings[key]["value"].to_string(),
            settings[key]["origin"].as_str().unwrap(),
        )
    };
    assert_eq!(entry("log"), ("\"warn\"".into(), "SIDELIGHT_LOG"));
    assert_eq!(entry("listen"), ("\"127.0.0.1:3001\"".into(), "--listen"));
    assert_eq!(
        entry("network.genesis_height"),
        ("667000".into(), "default")
    );
    assert!(entry("bitcoin.user").1.ends_with("sidelight.toml, line 4"));
    let unset: Vec<_> = sidelight::internal::KEYS
        .into_iter()
        .filter(|key| settings[key]["value"].is_null())
        .collect();
    assert_eq!(
        unset.join(" "),
        "bitcoin.peers bitcoin.electrum bitcoin.password_file bitcoin.cookie_file nats.user nats.password \
         nats.password_file nats.token_file writer.lock_id"
    );
    let printed = Output::of(command().args(["config", "show"])).ok();
    assert!(
        !format!("{printed}{settings}").contains("hunter2"),
        "{printed}"
    );
    printed.parse::<toml::Table>().unwrap();
}

#[test]
fn a_password_comes_from_a_file_that_is_read_again_when_it_is_refused() {
    let devnet = devnet();
    let both = Setup::new(&devnet).with("bitcoin.password_file", "secret");
    assert_has(both.cli(&["status"]).failure(), "both given");
    let setup = both.without("bitcoin.password");
    let node = setup.start();
    node.waits_because("bitcoin.password_file");
    fs::write(setup.path("secret"), "one\ntwo\n").unwrap();
    node.waits_because("more than one line");
    for password in ["simulated", "a new one"] {
        devnet.core().credentials = format!("devnet:{password}");
        fs::write(setup.path("secret"), format!("\u{feff}{password}\r\n")).unwrap();
        devnet.mine();
        node.catch_up(&devnet);
    }
}
