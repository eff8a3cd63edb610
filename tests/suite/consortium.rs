//! Consortiums as their operators and clients meet them, with each error case of did:trustbloc.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use sidelight_consortium::{Jws, SecretKey};
use sidelight_protocol::{encoding, sha256};
use tempfile::TempDir;

use crate::support::*;

const SUFFIX: &str = "EiAsomeone";

fn read(path: impl AsRef<Path>) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// Where a site has its own file.
fn file_of(site: &WebSite) -> PathBuf {
    site.well_known(&format!("did-trustbloc/{}.json", site.domain))
}

fn payload(path: &Path) -> Value {
    serde_json::from_slice(&Jws::read(&fs::read(path).unwrap()).unwrap().payload()).unwrap()
}

/// An operator, whose site also stands in for its node.
struct Member {
    site: WebSite,
    key_file: String,
    entry: Value,
}

impl Member {
    fn sign(&self, jws: &mut Jws) {
        let jwk = read(&self.key_file);
        let key = SecretKey::from_jwk(&jwk).unwrap();
        jws.sign(&key, jwk["kid"].as_str().unwrap()).unwrap();
    }

    /// Has its node give this key as the listed one.
    fn resolve_to(&self, jwk: &Value) {
        let method = json!({"id": "#consortium", "publicKeyJwk": jwk});
        let document = json!({"id": self.entry["did"], "verificationMethod": [method]});
        self.answer_did("200 OK", json!({"didDocument": document}));
    }

    fn answer_did(&self, status: &str, body: Value) {
        let path = format!("/identifiers/{}", self.entry["did"].as_str().unwrap());
        self.site.answer(&path, status, body);
    }

    /// Has its node say that someone's DID has this service.
    fn say(&self, status: &str, service: &str) {
        let did = format!("did:ion:{SUFFIX}");
        let document = json!({"id": did, "service": [{"id": service, "serviceEndpoint": did}]});
        let body = json!({"didDocument": document, "didDocumentMetadata": {"a": 1, "b": self.site.domain}});
        self.site
            .answer(&format!("/identifiers/{did}"), status, body);
    }

    fn link(&self, claims: Value) {
        let mut jws = Jws::new(&claims);
        self.sign(&mut jws);
        let jws: Value = serde_json::from_slice(&jws.to_bytes()).unwrap();
        let first = &jws["signatures"][0];
        let parts = [&first["protected"], &jws["payload"], &first["signature"]];
        let jwt = parts.map(|part| part.as_str().unwrap()).join(".");
        let file = json!({"entries": [{"did": self.entry["did"], "jwt": jwt}]});
        self.site
            .answer("/.well-known/did-configuration", "200 OK", file);
    }
}

/// Four operators with their files. The first three are on a published list that needs two.
struct Consortium {
    home: TempDir,
    site: WebSite,
    members: Vec<Member>,
}

impl Consortium {
    fn new() -> Consortium {
        let mut all = Consortium {
            home: tempfile::tempdir().unwrap(),
            site: WebSite::start(),
            members: Vec::new(),
        };
        for (at, algorithm) in ["EdDSA", "ES256", "ES256K", "EdDSA"].iter().enumerate() {
            all.run(&format!("consortium key {at}.key --algorithm {algorithm}"))
                .ok();
            all.members.push(Member {
                site: WebSite::start(),
                key_file: all.path(&format!("{at}.key")).to_str().unwrap().into(),
                entry: Value::Null,
            });
            all.point(at, &format!("http://{}", all.members[at].site.domain));
            let member = &mut all.members[at];
            member.entry = read(format!("{}/member.json", member.site.root()));
            member.resolve_to(&member.entry["publicKey"]["jwk"]);
        }
        all.draft(&[0, 1, 2], &[0, 1, 2], "");
        all.publish().ok();
        fs::copy(file_of(&all.site), all.path("genesis.json")).unwrap();
        all
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn run(&self, line: &str) -> Output {
        let mut command = sidelight(self.home.path());
        Output::of(
            command
                .args(line.split_whitespace())
                .args(["--data-dir", "data"]),
        )
    }

    fn point(&self, at: usize, endpoint: &str) {
        let site = &self.members[at].site;
        let flags = format!(
            "--key {at}.key --endpoint {endpoint} --site {}",
            site.root()
        );
        self.run(&format!("consortium sign member {} {flags}", site.domain))
            .ok();
    }

    fn draft(&self, members: &[usize], signers: &[usize], flags: &str) {
        _ = fs::remove_file(self.path("list.json"));
        let mut line = format!("consortium sign list {} {flags}", self.site.domain);
        for &at in members {
            line += &format!(" --member {}/member.json", self.members[at].site.root());
        }
        self.run(&format!("{line} --key {}.key --out list.json", signers[0]))
            .ok();
        for at in &signers[1..] {
            self.run(&format!("consortium sign add list.json --key {at}.key"))
                .ok();
        }
    }

    fn draft_next(&self, members: &[usize], signers: &[usize]) {
        let flags = format!("--previous {}", file_of(&self.site).display());
        self.draft(members, signers, &flags);
    }

    fn publish(&self) -> Output {
        self.run(&format!(
            "consortium sign publish list.json --site {}",
            self.site.root()
        ))
    }

    /// Changes a site's file past the checks of `sign`, and has the client forget the list.
    fn rewrite(&self, site: &WebSite, signers: &[usize], edit: impl FnOnce(&mut Value)) {
        let mut payload = payload(&file_of(site));
        edit(&mut payload);
        let mut jws = Jws::new(&payload);
        for &at in signers {
            self.members[at].sign(&mut jws);
        }
        fs::write(file_of(site), jws.to_bytes()).unwrap();
        _ = fs::remove_dir_all(self.path("data"));
    }

    fn verify(&self, flags: &str) -> Output {
        self.run(&format!("consortium verify {} {flags}", self.site.domain))
    }

    /// Asserts each member's verdict, and returns the report.
    #[track_caller]
    fn expect(&self, verdicts: &str) -> Value {
        let output = self.verify("--json");
        let report: Value = serde_json::from_str(&output.out).unwrap();
        let members = report["members"].as_array().expect(&output.err).iter();
        let found: Vec<_> = members
            .map(|one| one["verdict"].as_str().unwrap())
            .collect();
        assert_eq!(found.join(" "), verdicts, "{report}");
        assert_eq!(report["endorsed"], output.success);
        report
    }

    /// Asserts that the first member alone fails, and why.
    #[track_caller]
    fn expect_first(&self, verdict: &str, cause: &str) {
        let report = self.expect(&format!("{verdict} endorses endorses"));
        assert_has(report["members"][0]["message"].as_str().unwrap(), cause);
        assert_eq!(report["endorsed"], true);
    }

    fn did(&self, suffix: &str) -> String {
        format!(
            "did:trustbloc:{}:{suffix}",
            self.site.domain.replace(':', "%3A")
        )
    }

    fn resolve(&self, suffix: &str) -> Output {
        self.run(&format!("resolve {} --json", self.did(suffix)))
    }
}

#[test]
fn members_on_a_real_node_endorse_a_list_and_resolve_a_did() {
    let (devnet, all) = (devnet(), Consortium::new());
    let owner = created(&devnet, "someone");
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    (0..3).for_each(|at| all.point(at, &node.url));
    let suffix = owner.suffix().to_string();

    let answer: Value = serde_json::from_str(&all.resolve(&suffix).ok()).unwrap();
    let theirs = node.resolve(&owner.did()).json()["didDocument"].to_string();
    let renamed = theirs.replace(&owner.did(), &all.did(&suffix));
    assert_eq!(answer["didDocument"].to_string(), renamed);
    assert_eq!(answer["didDocumentMetadata"]["canonicalId"], owner.did());
    assert!(!all.path("data").exists());
    assert_has(all.resolve(SUFFIX).failure(), "not found");
    assert_has(all.verify("").ok(), "endorsed by 3 of 3, and 2 needed");

    anchor(&devnet, &[owner.deactivate()]);
    node.catch_up(&devnet);
    assert_has(
        all.run(&format!("resolve {}", all.did(&suffix))).ok(),
        "deactivated",
    );

    // The recovery file is enough to publish a member's DID.
    let create = read(all.path("0.key.recovery"))["create"].to_string();
    let create = sidelight_protocol::Submission::read(create.as_bytes()).unwrap();
    anchor(&devnet, &[create.request]);
    node.catch_up(&devnet);
    let did = all.members[0].entry["did"].as_str().unwrap();
    assert_eq!(
        node.resolve(did).json()["didDocumentMetadata"]["method"]["published"],
        true
    );
    all.expect("endorses endorses endorses");
}

#[test]
fn an_unavailable_list_ends_discovery_unless_a_fresh_one_is_remembered() {
    let all = Consortium::new();
    all.verify("").ok();
    all.site.go_down();
    assert_has(all.verify("").ok(), "the remembered copy stands in");
    fs::remove_dir_all(all.path("data")).unwrap();
    assert_has(all.verify("").failure(), "is unavailable");

    let all = Consortium::new();
    all.rewrite(&all.site, &[0, 1], |list| {
        list["policy"]["cache"]["maxAge"] = json!(0)
    });
    all.verify("").ok();
    all.site.go_down();
    assert_has(all.verify("").failure(), "is unavailable");
}

#[test]
fn a_member_that_is_down_is_replaced_until_too_few_are_left() {
    let all = Consortium::new();
    all.members[0].site.go_down();
    all.expect_first("down", "its file is unavailable");
    all.members[1].answer_did("503 Unavailable", json!({}));
    all.expect("down endpoints_unavailable endorses");
    let error = all.verify("").failure();
    assert_has(&error, "1 of the 2 needed");
    for (at, cause) in ["its file is unavailable", "none of its endpoints"]
        .iter()
        .enumerate()
    {
        assert_has(&error, format!("{}: {cause}", all.members[at].site.domain));
    }
}

#[test]
fn one_working_endpoint_is_enough() {
    let all = Consortium::new();
    let broken = format!("http://{}/nothing", all.site.domain);
    all.point(0, &broken);
    all.expect_first("endpoints_unavailable", "does not find the DID");
    all.point(
        0,
        &format!("{broken} --endpoint http://{}", all.members[0].site.domain),
    );
    all.expect("endorses endorses endorses");
}

#[test]
fn a_missing_or_invalid_signature_does_not_count() {
    let all = Consortium::new();
    let mut list = read(file_of(&all.site));
    list["signatures"][0]["signature"] = list["signatures"][1]["signature"].clone();
    fs::write(file_of(&all.site), list.to_string()).unwrap();
    all.expect_first("invalid_signature", "on the list");
    all.rewrite(&all.site, &[1, 2, 3], |_| ());
    all.expect_first("no_signature", "the list");

    all.rewrite(&all.site, &[0, 1, 2], |_| ());
    all.rewrite(&all.members[0].site, &[], |_| ());
    all.expect_first("no_signature", "its own file");
    all.rewrite(&all.members[0].site, &[1], |_| ());
    all.expect_first("invalid_signature", "its own file");
}

#[test]
fn a_mirror_must_have_the_same_list() {
    let all = Consortium::new();
    let name = format!("did-trustbloc/{}.json", all.site.domain);
    fs::copy(file_of(&all.site), all.members[0].site.well_known(&name)).unwrap();
    all.expect("endorses endorses endorses");
    all.draft_next(&[0, 1, 2], &[0, 1, 2]);
    all.publish().ok();
    all.expect_first("inconsistent", "another version");
}

#[test]
fn the_listed_key_must_be_in_the_members_did() {
    let all = Consortium::new();
    let first = &all.members[0];
    first.resolve_to(&all.members[3].entry["publicKey"]["jwk"]);
    all.expect_first("wrong_key", "another key as #consortium");
    first.answer_did("200 OK", json!({"id": first.entry["did"]}));
    all.expect_first("wrong_key", "has no #consortium");
    first.answer_did("410 Gone", json!({}));
    all.expect_first("wrong_key", "deactivated");
    first.answer_did("200 OK", json!({"id": "did:ion:other"}));
    all.expect_first("endpoints_unavailable", "not that DID's document");
}

#[test]
fn a_domain_must_be_linked_at_either_path() {
    let all = Consortium::new();
    let first = &all.members[0];
    fs::remove_file(first.site.well_known("did-configuration")).unwrap();
    fs::remove_file(all.members[1].site.well_known("did-configuration.json")).unwrap();
    all.expect("endorses endorses endorses");
    fs::remove_file(first.site.well_known("did-configuration.json")).unwrap();
    all.expect_first("unlinked", "404");

    let (did, domain) = (&first.entry["did"], &first.site.domain);
    for (claims, cause) in [
        (
            json!({"iss": did, "domain": all.site.domain}),
            "another domain",
        ),
        (json!({"iss": did, "domain": domain, "exp": 1}), "expired"),
        (
            json!({"iss": "did:ion:other", "domain": domain}),
            "no assertion",
        ),
    ] {
        first.link(claims);
        all.expect_first("unlinked", cause);
    }
    fs::copy(&all.members[3].key_file, &first.key_file).unwrap();
    first.link(json!({"iss": did, "domain": domain}));
    all.expect_first("unlinked", "does not verify");
}

#[test]
fn a_key_or_a_domain_counts_once() {
    let all = Consortium::new();
    all.rewrite(&all.site, &[0], |list| {
        list["members"][1] = list["members"][0].clone()
    });
    assert_eq!(
        all.expect("endorses duplicate no_signature")["endorsed"],
        false
    );

    let (first, other) = (&all.members[0], &all.members[3]);
    fs::copy(&first.key_file, &other.key_file).unwrap();
    all.point(3, &format!("http://{}", first.site.domain));
    all.rewrite(&all.site, &[0], |list| {
        list["members"][1]["domain"] = json!(other.site.domain)
    });
    all.expect("endorses duplicate no_signature");
    assert_has(all.verify("").failure(), "the same key");
}

#[test]
fn the_policy_is_read_in_either_spelling() {
    let all = Consortium::new();
    all.rewrite(&all.site, &[0], |list| {
        let sidetree = json!({"hash_algorithm": "SHA256", "max_operation_size": 8192});
        list["policy"] = json!({"num_queries": 1, "cache": {"max_age": 77}, "history_hash": "SHA256", "sidetree": sidetree});
        let first = list["members"][0].as_object_mut().unwrap();
        let key = first.remove("publicKey").unwrap();
        first.insert("public_key".into(), key);
    });
    let report = all.expect("endorses no_signature no_signature");
    assert_eq!(
        (&report["endorsed"], &report["maxAge"]),
        (&json!(true), &json!(77))
    );

    for (policy, cause) in [
        (json!({}), "2 of the 3 needed"),
        (json!({"numQueries": 0}), "2 of the 3 needed"),
        (json!({"numQueries": -1}), "is invalid"),
        (json!({"history_hash": "MD5"}), "historyHash is \"MD5\""),
        (
            json!({"sidetree": {"genesis_time": 5}}),
            "sidetree.genesis_time is 5 there and 667000 here",
        ),
        (
            json!({"sidetree": {"keyAlgorithm": "ES256"}}),
            "sidetree.keyAlgorithm",
        ),
        (
            json!({"sidetree": {"novel": 1}}),
            "sidetree.novel is 1 there and unknown here",
        ),
    ] {
        all.rewrite(&all.site, &[0, 1], |list| list["policy"] = policy);
        assert_has(all.verify("").failure(), cause);
    }
}

#[test]
fn history_is_walked_from_the_remembered_list_or_the_genesis_file() {
    let all = Consortium::new();
    all.draft_next(&[0, 1, 2], &[0, 1]);
    all.publish().ok();
    assert_eq!(
        all.expect("endorses endorses no_signature")["basis"],
        "first_use"
    );
    // A late signature changes the hash of the file that the client remembers.
    all.run("consortium sign add list.json --key 2.key").ok();
    all.publish().ok();
    all.draft_next(&[0, 1], &[0, 1]);
    all.publish().ok();
    // Those before a new member sign for it.
    all.draft_next(&[0, 1, 3], &[0, 1]);
    all.publish().ok();
    for _ in 0..2 {
        assert_eq!(
            all.expect("endorses endorses endorses")["basis"],
            "remembered"
        );
    }
    assert_has(
        all.verify("--genesis-file genesis.json").ok(),
        "follows from the genesis file",
    );

    fs::copy(all.path("genesis.json"), file_of(&all.site)).unwrap();
    assert_has(
        all.verify("").failure(),
        "without reaching the trusted list",
    );
}

#[test]
fn a_step_needs_the_members_before_it_and_the_right_history() {
    let all = Consortium::new();
    all.verify("").ok();
    all.draft_next(&[3], &[3, 0]);
    assert_has(all.publish().failure(), "1 of the 2 needed");
    fs::copy(all.path("list.json"), file_of(&all.site)).unwrap();
    assert_has(all.verify("").failure(), "too few of the members before it");

    // A valid step does not make up for a bad one before it.
    all.draft_next(&[3], &[3]);
    all.publish().ok();
    let refusal = || all.verify("--genesis-file genesis.json").failure();
    assert_has(refusal(), "too few of the members before it");
    let hash = payload(&file_of(&all.site))["previous"].take();
    let name = format!("did-trustbloc/history/{}.json", hash.as_str().unwrap());
    fs::copy(all.path("genesis.json"), all.site.well_known(&name)).unwrap();
    assert_has(refusal(), "does not have that hash");
    fs::remove_file(all.site.well_known(&name)).unwrap();
    assert_has(refusal(), "404");
    all.rewrite(&all.site, &[3], |list| list["previous"] = json!("../a"));
    assert_has(refusal(), "is not a hash");
}

#[test]
fn a_history_may_be_named_in_hex_and_has_a_limit() {
    let all = Consortium::new();
    let step = |encode: fn([u8; 32]) -> String| {
        let bytes = fs::read(file_of(&all.site)).unwrap();
        let hash = encode(sha256(&bytes));
        let name = format!("did-trustbloc/history/{hash}.json");
        fs::write(all.site.well_known(&name), bytes).unwrap();
        all.rewrite(&all.site, &[0, 2], |list| list["previous"] = json!(hash));
    };
    (0..2).for_each(|_| step(hex::encode));
    all.verify("--genesis-file genesis.json").ok();
    (0..255).for_each(|_| step(encoding::encode));
    assert_has(
        all.verify("--genesis-file genesis.json").failure(),
        "more than 256 steps",
    );
}

#[test]
fn bad_files_are_refused_with_their_cause() {
    let all = Consortium::new();
    let first = &all.members[0].site;
    all.rewrite(first, &[0], |file| file["endpoints"] = json!(["\u{1b}[2J"]));
    all.expect_first("invalid_file", "is not a URL");
    all.rewrite(first, &[0], |file| file["did"] = json!("did:ion:other"));
    all.expect_first("invalid_file", "another DID");
    all.rewrite(first, &[0], |file| file["domain"] = json!(all.site.domain));
    all.expect_first("invalid_file", "it is of");
    all.rewrite(&all.site, &[0, 1], |list| {
        list["policy"]["sidetree"] = json!({"\u{1b}[2J": 1})
    });
    assert!(!all.verify("").failure().contains('\u{1b}'));
    all.rewrite(&all.site, &[0, 1], |list| {
        list["domain"] = json!(first.domain)
    });
    assert_has(all.verify("").failure(), "it is of");

    let moved = format!("302 Found\r\nLocation: http://{}/", first.domain);
    for (status, body, cause) in [
        ("200 OK", "<html>".into(), "not JSON"),
        ("200 OK", " ".repeat(200_000), "larger than 128 KiB"),
        (
            "200 OK",
            format!("{}1{}", r#"{"a":"#.repeat(40), "}".repeat(40)),
            "nested",
        ),
        (&moved, String::new(), "redirects are not followed"),
    ] {
        all.site.answer("/", status, body);
        assert_has(all.verify("").failure(), cause);
    }
}

#[test]
fn resolving_needs_enough_current_members_that_agree() {
    let all = Consortium::new();
    let [a, b, c, _] = &all.members[..] else {
        unreachable!()
    };
    a.say("200 OK", "#old");
    b.say("200 OK", "#new");
    c.say("200 OK", "#new");
    let answer: Value = serde_json::from_str(&all.resolve(SUFFIX).ok()).unwrap();
    let service = json!({"id": "#new", "serviceEndpoint": format!("did:ion:{SUFFIX}")});
    assert_eq!(
        answer["didDocument"],
        json!({"id": all.did(SUFFIX), "service": [service]})
    );
    assert_eq!(answer["didDocumentMetadata"], json!({"a": 1}));
    let others = &answer["didResolutionMetadata"]["consortium"]["others"];
    assert_eq!(others[0]["domain"], a.site.domain);

    b.say("200 OK\r\nSidelight-Stale: ledger_behind", "#old");
    let error = all.resolve(SUFFIX).failure();
    assert_has(&error, "1 of the 2 needed");
    assert_has(&error, "its answer is stale: ledger_behind");

    // A node of TrustBloc takes the DID only as it is.
    b.say("400 Bad Request", "");
    let document = json!({"id": all.did(SUFFIX), "service": [service]});
    b.site
        .answer("/identifiers/did:trustbloc:", "200 OK", document);
    all.resolve(SUFFIX).ok();

    all.rewrite(&all.site, &[0, 1, 2], |list| {
        list["policy"]["numQueries"] = json!(1)
    });
    assert_has(all.resolve(SUFFIX).failure(), "contradict each other");
    assert_has(all.resolve("a#b").failure(), "did:trustbloc:DOMAIN:SUFFIX");
}

#[test]
fn signing_guards_keys_and_refuses_what_no_client_would_take() {
    let all = Consortium::new();
    for name in ["0.key", "0.key.recovery"] {
        let mode = fs::metadata(all.path(name)).unwrap().permissions().mode();
        assert_eq!(mode & 0o777, 0o600);
    }
    let entry = format!("--member {}/member.json", all.members[0].site.root());
    let list = format!(
        "sign list {} --key 0.key --out new.json {entry}",
        all.site.domain
    );
    for (line, cause) in [
        ("key 0.key".into(), "never replaced"),
        ("sign add list.json --key 3.key".into(), "no member's"),
        (
            "sign add list.json --key list.json".into(),
            "not a signing key",
        ),
        (format!("{list} {entry}"), "the same domain"),
        (
            format!("{list} --num-queries 2"),
            "numQueries must be 1 to 1",
        ),
        (format!("{list} --member 0.key"), "not a member's entry"),
    ] {
        assert_has(all.run(&format!("consortium {line}")).failure(), cause);
    }
    all.draft(&[0, 1, 2], &[0], "");
    assert_has(all.publish().failure(), "1 of the 2 needed");
    assert_has(
        all.verify("--genesis-file list.json").failure(),
        "too few members have signed",
    );
    all.draft(&[0, 1], &[0, 1], "");
    assert_has(
        all.publish().failure(),
        "does not name the site's present list",
    );
}

#[test]
fn files_may_be_saved_as_windows_saves_them() {
    let all = Consortium::new();
    for name in ["genesis.json", "0.key"] {
        let text = fs::read_to_string(all.path(name)).unwrap();
        let text = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(all.path(name), bytes).unwrap();
    }
    all.draft_next(&[0, 1], &[0, 1]);
    all.publish().ok();
    all.verify("--genesis-file genesis.json").ok();
}

#[test]
fn the_http_api_does_not_resolve_through_a_domain_that_a_request_names() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let port = listener.local_addr().unwrap().port();
    for route in ["identifiers", "1.0/identifiers"] {
        let path = format!("/{route}/did:trustbloc:127.0.0.1%253A{port}:{SUFFIX}");
        assert!([400, 501].contains(&node.get(&path).status));
    }
    assert!(listener.accept().is_err());
}

#[test]
fn a_node_follows_the_members_that_endorse_and_keeps_up_with_the_list() {
    let devnet = devnet();
    let owner = created(&devnet, "found through a consortium");
    let setups = [(); 4].map(|()| Setup::new(&devnet));
    let nodes = setups.each_ref().map(|setup| setup.synced(&devnet));
    let all = Consortium::new();
    for (at, node) in nodes.iter().enumerate() {
        all.point(at, &node.url());
    }
    all.members[2].site.go_down();
    all.rewrite(&all.site, &[0, 1, 2], |list| {
        list["policy"] = json!({"numQueries": 2, "cache": {"maxAge": 1}});
    });
    let setup = Setup::new(&devnet)
        .following(&[])
        .with("follow.consortium", &all.site.domain);
    let node = setup.synced(&devnet);
    let follows = |members: &[usize]| {
        let followed = node.status()["following"].clone();
        let names = followed
            .as_array()
            .unwrap()
            .iter()
            .map(|one| one["node"].as_str().unwrap());
        names.eq(members.iter().map(|at| nodes[*at].url()))
    };
    assert_eq!(node.resolve(&owner.did()).status, 200);
    until("the two members that answer", || follows(&[0, 1]));
    assert_has(setup.cli(&["doctor"]).out, "is endorsed by 2 members");

    let parameters = devnet
        .network
        .settings()
        .map(|(name, value)| format!("--set network.{name}={value}"));
    let previous = file_of(&all.site);
    let flags = format!("--previous {} {}", previous.display(), parameters.join(" "));
    all.draft(&[1, 3], &[0, 1, 3], &flags);
    all.publish().ok();
    until("the new list", || follows(&[1, 3]));
    anchor(&devnet, &[owner.deactivate()]);
    until("the deactivation", || {
        node.resolve(&owner.did()).status == 410
    });

    node.stop();
    all.members[3].site.go_down();
    let node = setup.start();
    node.waits_because(&all.members[3].site.domain);
    assert_eq!(node.stale(&owner.did()), "ledger_unreachable");
}
