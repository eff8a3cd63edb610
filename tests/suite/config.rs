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
                .args(["config", "import-ion"])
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
    assert_has(import(&["old.json"]).failure(), "not 1.0");
}
