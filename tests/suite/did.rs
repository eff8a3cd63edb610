//! `sidelight did` and the library's `Owner`. `tests/clients/did.test.mjs` has ION read what they
//! write.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, Mutex};

use sidelight::{Changes, ErrorKind, Owner};
use sidelight_jwk::{Algorithm, SecretKey};
use sidelight_protocol::Submission;
use tempfile::TempDir;

use crate::support::*;

const HOME: &str = "--service home=https://example.com/";
const SHOP: &str = "--service shop=https://shop.example/";

/// Someone with a home folder, who uses one node.
struct User {
    home: TempDir,
    node: String,
}

impl User {
    fn of(node: &str) -> User {
        User {
            home: tempfile::tempdir().unwrap(),
            node: node.to_owned(),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn keys(&self) -> PathBuf {
        self.path(".local/share/sidelight/keys")
    }

    fn command(&self, line: &str) -> Command {
        let mut command = sidelight(self.home.path());
        command.arg("did").args(line.split(' '));
        command.args(["--node", &self.node]);
        command
    }

    fn run(&self, line: &str) -> Output {
        Output::of(&mut self.command(line))
    }

    #[track_caller]
    fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{line} --json")).ok()).unwrap()
    }

    #[track_caller]
    fn create(&self, flags: &str) -> String {
        let made = self.json(&format!("create {flags}"));
        made["did"].as_str().unwrap().to_owned()
    }

    /// Runs a command with `--wait`, and mines until it ends well.
    #[track_caller]
    fn apply(&self, devnet: &Devnet, line: &str) {
        let (success, log) = mining(devnet, self.command(&format!("{line} --wait")));
        assert!(success, "{log}");
        assert_has(log, "has applied");
    }
}

fn mining(devnet: &Devnet, command: Command) -> (bool, String) {
    let mut running = Running::spawn(command);
    until("the command to end", || {
        if devnet.chain().waiting() > 0 {
            devnet.mine();
        }
        running.child.try_wait().unwrap().is_some()
    });
    running.ended()
}

fn network() -> (Devnet, Setup, Running) {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let node = setup.synced(&devnet);
    (devnet, setup, node)
}

/// Anchors a request through another writer.
fn anchor_elsewhere(devnet: &Devnet, node: &Running, request: &str) {
    let request = Submission::read(request.as_bytes()).unwrap().request;
    anchor(devnet, &[request]);
    node.catch_up(devnet);
}

fn count_files(folder: &Path, start: &str) -> usize {
    let names = contents(folder).into_iter().map(|(path, _)| path);
    names
        .filter(|path| {
            path.file_name()
                .unwrap()
                .to_string_lossy()
                .starts_with(start)
        })
        .count()
}

/// Stands in for ION: two routes, none of our headers, and one operation of a DID at a time, even
/// if it is the same one. It resolves through a real node, and leaves anchoring to the test.
#[derive(Default)]
struct Ion {
    queue: Vec<String>,
    loses_answers: bool,
}

fn ion(node: &Running) -> (String, Arc<Mutex<Ion>>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (ion, node) = (Arc::new(Mutex::new(Ion::default())), node.url());
    let shared = ion.clone();
    std::thread::spawn(move || {
        for client in listener.incoming().flatten() {
            _ = serve_as_ion(client, &Client::new(&node), &shared);
        }
    });
    (url, ion)
}

fn serve_as_ion(mut client: TcpStream, node: &Client, ion: &Mutex<Ion>) -> Option<()> {
    let mut reader = BufReader::new(&client);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let length = head
        .iter()
        .find_map(|line| line.strip_prefix("content-length: "));
    let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body).ok()?;
    let mut ion = ion.lock().unwrap();
    let (status, text) = match head.first()?.split(' ').nth(1)? {
        "/operations" if ion.queue.is_empty() => {
            ion.queue.push(String::from_utf8(body).unwrap());
            (!ion.loses_answers).then_some((200, String::new()))?
        }
        "/operations" => {
            let code = "queueing_multiple_operations_per_did_not_allowed";
            (400, json!({"code": code}).to_string())
        }
        path if path.starts_with("/identifiers/") => {
            let answer = node.try_send("GET", path, &[], "").ok()?;
            (answer.status, answer.text().to_owned())
        }
        _ => (400, String::new()),
    };
    let head = format!("Content-Length: {}\r\nConnection: close", text.len());
    write!(client, "HTTP/1.1 {status} X\r\n{head}\r\n\r\n{text}").ok()
}

#[test]
fn a_did_lives_its_whole_life_and_no_key_is_lost_or_shown() {
    let (devnet, _setup, node) = network();
    let user = User::of(&node.url());
    let keys = "--new-key a --new-key b:keyAgreement=P-256";
    let created = user.run(&format!("create {HOME} {keys} --type 0001"));
    let mut printed = format!("{}{}", created.out, created.err);
    let forms = created.ok();
    let (did, long_form) = forms.trim().split_once('\n').unwrap();
    assert_eq!(node.services(long_form), ["home"]);
    assert_eq!(user.json("list")["dids"][0]["pending"]["type"], "create");
    assert_has(
        user.run(&format!("update {did} {SHOP}")).failure(),
        "did publish",
    );
    user.apply(&devnet, &format!("publish {did}"));
    let document = node.resolve(did).json()["didDocument"].take();
    assert_eq!(document["authentication"], json!(["#a"]));
    assert_eq!(document["keyAgreement"], json!(["#b"]));
    let first_files = contents(&user.keys());

    let update = format!("update {long_form} {SHOP} --remove-service home");
    user.apply(&devnet, &update);
    assert_eq!(node.services(did), ["shop"]);
    assert_has(user.run(&update).err, "nothing was sent");
    let typo = user.run(&format!("update {did} --remove-key c")).failure();
    assert_has(typo, "no key c to remove; it has a, b");
    user.apply(
        &devnet,
        &format!("update {did} --remove-key b --new-key a=Ed25519"),
    );
    let shown = user.json(&format!("show {did}"));
    let file = fs::read(shown["keyFiles"]["a"].as_str().unwrap()).unwrap();
    let secret = SecretKey::from_jwk(&serde_json::from_slice(&file).unwrap()).unwrap();
    let methods = shown["document"]["verificationMethod"].as_array().unwrap();
    assert_eq!(
        (methods.len(), &methods[0]["publicKeyJwk"]),
        (1, &secret.public().jwk())
    );
    printed += &(shown.to_string() + &user.run(&format!("show {did}")).ok());

    user.apply(&devnet, &format!("recover {did} {HOME}"));
    assert_eq!(node.services(did), ["home"]);
    user.apply(&devnet, &format!("deactivate {did}"));
    assert_eq!(node.resolve(did).status, 410);
    assert_eq!(user.json(&format!("deactivate {did}"))["status"], "applied");
    assert_has(user.run(&format!("recover {did}")).failure(), "deactivated");
    assert_eq!(user.run("list").ok(), format!("{did}  deactivated\n"));

    let files = contents(&user.keys());
    assert!(first_files.iter().all(|file| files.contains(file)));
    let mode = |path: &Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    for (path, bytes) in files {
        assert_eq!((mode(&path), mode(path.parent().unwrap())), (0o600, 0o700));
        let content: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        assert!(content["d"].as_str().is_none_or(|d| !printed.contains(d)));
        assert_ne!(content["request"]["type"], "deactivate");
    }
}

#[test]
fn forks_dry_runs_and_commands_at_once_lock_nobody_out() {
    let (devnet, _setup, node) = network();
    let user = User::of(&node.url());
    let create = user.json(&format!("create {HOME} --dry-run"));
    let did = create["did"].as_str().unwrap();
    anchor_elsewhere(&devnet, &node, &create["request"].to_string());

    let line = format!("update {did} {SHOP} --new-key k --dry-run");
    let requests: Vec<String> = std::thread::scope(|scope| {
        let commands = [(); 6].map(|()| scope.spawn(|| user.run(&line).ok()));
        commands.map(|command| command.join().unwrap()).into()
    });
    assert!(requests.iter().all(|request| *request == requests[0]));
    assert_eq!(count_files(&user.keys(), "update-"), 2);
    user.run(&format!("update {did} --service other=a:b --dry-run"))
        .ok();
    anchor_elsewhere(&devnet, &node, &requests[0]);
    let recover = user.run(&format!("recover {did} --dry-run")).ok();
    anchor_elsewhere(&devnet, &node, &recover);
    assert!(node.services(did).is_empty());

    devnet.chain().rewind(1);
    devnet.chain().drop_mempool();
    devnet.chain().mine_empty(2);
    node.catch_up(&devnet);
    user.apply(&devnet, &format!("update {did} --remove-service home"));
    assert_eq!(node.services(did), ["shop"]);
    user.apply(&devnet, &format!("deactivate {did}"));
}

#[test]
fn on_plain_ion_a_lost_answer_is_harmless_and_waiting_knows_its_own_operation() {
    let (devnet, _setup, node) = network();
    let (url, ion) = ion(&node);
    let user = User::of(&url);
    let wait = |line: &str, meanwhile: &dyn Fn(String)| {
        let waiting = Running::spawn(user.command(&format!("{line} --wait")));
        until("the wait", || waiting.log().contains("waiting:"));
        let queued = ion.lock().unwrap().queue.remove(0);
        meanwhile(queued);
        let ended = waiting.ended();
        // It may have sent a request again that it was not sure of.
        ion.lock().unwrap().queue.clear();
        ended
    };
    let anchor_it = |request: String| anchor_elsewhere(&devnet, &node, &request);
    ion.lock().unwrap().loses_answers = true;
    assert_has(user.run(&format!("create {HOME}")).failure(), "did publish");
    let did = user.json("list")["dids"][0]["did"].take();
    let did = did.as_str().unwrap();
    assert!(wait(&format!("publish {did}"), &anchor_it).0);

    let update = format!("update {did} {SHOP}");
    assert_has(user.run(&update).failure(), "safe to repeat");
    assert!(wait(&update, &anchor_it).0);
    assert_eq!(node.services(did), ["home", "shop"]);
    assert_eq!(count_files(&user.keys(), "update-"), 2);

    ion.lock().unwrap().loses_answers = false;
    let (success, log) = wait(&format!("update {did} --service a=a:b"), &|queued| {
        let rival = format!("update {did} --service b=a:b");
        ion.lock().unwrap().queue.push(queued);
        for _ in 0..2 {
            assert_has(user.run(&rival).failure(), "queueing_multiple");
        }
        ion.lock().unwrap().queue.clear();
        anchor_it(user.run(&format!("{rival} --dry-run")).ok());
    });
    assert!(!success);
    assert_has(log, "did not apply: another operation");
    assert!(wait(&format!("recover {did}"), &anchor_it).0);
    assert!(wait(&format!("deactivate {did}"), &anchor_it).0);
    assert_eq!(node.resolve(did).status, 410);
}

#[test]
fn on_plain_ion_a_refusal_is_never_taken_for_a_receipt() {
    let (devnet, _setup, node) = network();
    let (url, ion) = ion(&node);
    let user = User::of(&url);
    let create = user.json("create --dry-run");
    anchor_elsewhere(&devnet, &node, &create["request"].to_string());
    let deactivate = format!("deactivate {}", create["did"].as_str().unwrap());
    ion.lock().unwrap().queue.push("a thief's".to_owned());
    for _ in 0..2 {
        assert_has(user.run(&deactivate).failure(), "queueing_multiple");
    }
    let waiting = Running::spawn(user.command(&format!("{deactivate} --wait")));
    until("the wait", || waiting.log().contains("waiting:"));
    ion.lock().unwrap().queue.clear();
    let sent = eventually("another try", || ion.lock().unwrap().queue.pop());
    anchor_elsewhere(&devnet, &node, &sent);
    assert!(waiting.ended().0);
}

#[test]
fn an_undo_is_not_taken_for_done_and_a_rehearsed_recover_gives_nothing_away() {
    let (devnet, _setup, node) = network();
    let user = User::of(&node.url());
    let did = user.create("--recovery-keys safe");
    user.apply(&devnet, &format!("publish {did}"));
    let good = format!("update {did} --service pay=a:good");
    user.apply(&devnet, &good);
    user.run(&format!("update {did} --service pay=a:wrong"))
        .ok();
    assert_has(user.run(&good).failure(), "one operation at a time");

    let recover = format!("recover {did} --recovery-keys safe");
    let rehearsed = user.json(&format!("{recover} --dry-run"));
    let signed = rehearsed["request"]["signedData"].as_str().unwrap();
    let holds_it =
        |(_, bytes): &(PathBuf, Vec<u8>)| String::from_utf8_lossy(bytes).contains(signed);
    assert!(!contents(&user.keys()).iter().any(holds_it));
    let real = user.run(&format!("{recover} --json"));
    assert_has(&real.err, "no older copy can recover");
    let real: Value = serde_json::from_str(&real.ok()).unwrap();
    assert_has(real["recoveryKeyFile"].to_string(), "/safe/");
    assert_ne!(real["recoveryKeyFile"], rehearsed["recoveryKeyFile"]);
    assert_eq!(user.json(&recover)["id"], real["id"]);
}

#[test]
fn waiting_fails_with_the_writers_reason_and_outlasts_no_timeout() {
    let devnet = devnet();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let setup = setup.with("writer.batch_timeout", "1h");
    let node = setup.synced(&devnet);
    let user = User::of(&node.url());
    let create = user.json("create --dry-run");
    let did = create["did"].as_str().unwrap();
    anchor_elsewhere(&devnet, &node, &create["request"].to_string());

    let update = format!("update {did} {SHOP} --wait");
    let late = user.run(&format!("{update} --timeout 50ms --json"));
    let report: Value = serde_json::from_str(&late.out).unwrap();
    assert_eq!([&report["did"], &report["status"]], [did, "sent"]);
    assert_has(late.failure(), "has not applied within");
    let waiting = Running::spawn(user.command(&update));
    until("the wait", || waiting.log().contains("waiting: queued"));
    assert_eq!(node.status()["writer"]["queued"], 1);
    let rival = user.run(&format!("update {did} {HOME} --dry-run")).ok();
    anchor_elsewhere(&devnet, &node, &rival);
    let (success, log) = waiting.ended();
    assert!(!success);
    assert_has(log, "commitment_used");

    devnet.core().down = true;
    until("staleness", || !node.stale(did).is_empty());
    let stale = user.run(&format!("update {did} {SHOP} --dry-run"));
    assert_has(stale.err, "is not current (ledger_unreachable)");
}

#[test]
fn a_recovery_key_kept_elsewhere_outlives_the_key_folder() {
    let (devnet, _setup, node) = network();
    let user = User::of(&node.url());
    let did = user.create("--offline --recovery-keys safe");
    assert_eq!(node.status()["writer"]["queued"], 0);
    user.apply(&devnet, &format!("publish {did}"));
    user.apply(&devnet, &format!("update {did} {HOME}"));
    assert_has(user.run("list").ok(), "active, no recovery key here");
    assert_has(
        user.run(&format!("deactivate {did}")).failure(),
        "recovery commitment",
    );

    fs::remove_dir_all(user.keys()).unwrap();
    assert_has(
        user.run(&format!("update {did} {SHOP}")).failure(),
        "a recover makes",
    );
    let recover = format!("recover {did} --recovery-keys safe");
    let abandoned = user.run(&format!("{recover} --dry-run")).ok();
    // A request whose next key is gone must not be the one that is sent.
    for (path, _) in contents(&user.keys()) {
        if path.extension().is_some_and(|ending| ending == "jwk") {
            fs::write(path, "{").unwrap();
        }
    }
    assert_has(user.run("list").err, ".jwk is ignored: it is not JSON");
    assert_ne!(user.run(&format!("{recover} --dry-run")).ok(), abandoned);
    user.apply(&devnet, &recover);
    user.apply(&devnet, &format!("update {did} {SHOP}"));
    assert_eq!(node.services(&did), ["shop"]);
    assert_eq!(count_files(&user.keys(), "recovery-"), 0);
    user.apply(&devnet, &format!("deactivate {did} --recovery-keys safe"));
}

#[test]
fn a_test_network_is_found_and_a_token_comes_in_three_ways() {
    let mut test = Devnet::small_network();
    test.method = "ion:test".into();
    let devnet = Devnet::start(test).unwrap();
    devnet.mine();
    let setup = Setup::new(&devnet).with_writer(&devnet);
    let setup = setup.with("writer.token_file", "token");
    fs::write(setup.path("token"), "s3cret").unwrap();
    let node = setup.synced(&devnet);
    let user = User::of(&node.url());
    assert_has(user.run("create").failure(), "wants a token");
    assert_has(
        user.run("create --token wrong").failure(),
        "not take this token",
    );
    fs::write(user.path("token"), "\u{feff}s3cret\r\n").unwrap();
    let did = user.create("--token-file token");
    assert!(did.starts_with("did:ion:test:Ei"), "{did}");
    Output::of(user.command("create").env("SIDELIGHT_TOKEN", "s3cret")).ok();
    user.apply(&devnet, &format!("publish {did} --token s3cret"));
    user.apply(&devnet, &format!("update {did} {HOME} --token s3cret"));
    assert_eq!(node.services(&did), ["home"]);

    let of_mainnet = user.create("--offline");
    let refused = user.run(&format!("publish {of_mainnet} --token s3cret"));
    assert_has(refused.failure(), "refuses the DID");
}

#[test]
fn bad_input_is_refused_before_anything_is_stored_and_no_secret_is_imported() {
    let user = User::of(&free_address());
    let did = Controller::new("someone").did();
    let secret = SecretKey::generate(Algorithm::Es256).unwrap();
    fs::write(user.path("private.jwk"), secret.jwk().to_string()).unwrap();
    fs::write(user.path("oct.jwk"), r#"{"kty":"oct","k":"abc"}"#).unwrap();
    let many = "--new-key a --new-key b --new-key c --new-key d --new-key e";
    for (line, cause) in [
        ("create --service home", "an id and an endpoint"),
        ("create --service home=example.com", "neither a URI"),
        ("create --service h.me=a:b", "must be 1 to 50"),
        ("create --service a=a:b --service a=a:c", "given twice"),
        (
            &format!("create --service a={}", secret.jwk()),
            "private JWK",
        ),
        ("create --new-key a=RSA", "the curves are"),
        ("create --new-key a:login", "is no purpose"),
        ("create --import-key a=oct.jwk", "symmetric"),
        ("create --import-key a=absent.jwk", "absent.jwk"),
        ("create --type 00001", "a type is 1 to 4"),
        (&format!("create {many}"), "1,000 bytes"),
        ("create", "did not answer"),
        ("create --offline --keys oct.jwk", "oct.jwk"),
        (&format!("update {did}"), "must add or remove"),
        ("deactivate did:ion:abc", "is no DID"),
        (&format!("publish {did}"), "holds no create"),
    ] {
        assert_has(user.run(line).failure(), cause);
        assert!(!user.keys().exists(), "{line}");
    }

    let imported = user.run("create --import-key a=private.jwk --dry-run");
    assert_has(&imported.err, "only its public part");
    let request: Value = serde_json::from_str(&imported.ok()).unwrap();
    let key = &request["delta"]["patches"][0]["document"]["publicKeys"][0];
    assert_eq!(key["publicKeyJwk"], secret.public().jwk());
    assert_has(user.run("list").ok(), "unknown");
    let listed = user.json("list")["dids"][0].take();
    let record = Path::new(listed["folder"].as_str().unwrap()).join("request-0001.json");
    let altered = fs::read_to_string(&record)
        .unwrap()
        .replace("P-256", "P-384");
    fs::write(record, altered).unwrap();
    let listed = user.json("list")["dids"][0].take();
    assert_eq!(listed["longForm"], Value::Null);
    assert_has(listed["warnings"].to_string(), "has been altered");
    fs::write(user.keys().join("sidelight-keys.json"), r#"{"format":2}"#).unwrap();
    assert_has(user.run("create --offline").failure(), "format 2");
}

#[test]
fn a_thiefs_document_neither_stops_a_recovery_nor_reaches_the_terminal() {
    let (devnet, _setup, node) = network();
    let mut thief = created(&devnet, "robbed");
    let service = r#"{"id":"x","type":"\ud800","serviceEndpoint":"a:\u009b2J"}"#;
    let patch = format!(r#"{{"action":"add-services","services":[{service}]}}"#);
    anchor(&devnet, &[thief.update(&patch)]);
    node.catch_up(&devnet);

    // The recovery key of a `Controller`, as another program would have saved it.
    let secret = sidelight_protocol::sha256("robbed key 1");
    let recover: Value = serde_json::from_str(&to_json(&thief.clone().deactivate())).unwrap();
    let payload = recover["signedData"].as_str().unwrap().split('.').nth(1);
    let payload = sidelight_protocol::encoding::decode(payload.unwrap());
    let mut jwk = serde_json::from_slice::<Value>(&payload).unwrap()["recoveryKey"].take();
    jwk["d"] = sidelight_protocol::encoding::encode(secret).into();
    let (user, did) = (User::of(&node.url()), thief.did());
    fs::write(user.path("old.jwk"), jwk.to_string()).unwrap();

    assert_has(
        user.run(&format!("show {did}")).ok(),
        r#"#x "\ud800" "a:\u009b2J""#,
    );
    user.apply(&devnet, &format!("recover {did} {SHOP} --recovery-keys ."));
    assert_eq!(node.services(&did), ["shop"]);
}

#[test]
fn a_key_folder_of_format_1_still_signs() {
    let (devnet, _setup, node) = network();
    let user = User::of(&node.url());
    copy_folder(&repository().join("tests/fixtures/keys-1"), &user.keys());
    let did = user.json("list")["dids"][0]["did"].take();
    let did = did.as_str().unwrap();
    user.apply(&devnet, &format!("publish {did}"));
    user.apply(&devnet, &format!("update {did} {SHOP}"));
    assert_eq!(node.services(did), ["home", "shop"]);
    user.apply(&devnet, &format!("deactivate {did}"));
}

#[test]
fn the_library_has_the_same_four_operations() {
    let (devnet, setup, node) = network();
    let examples = Path::new(env!("CARGO_BIN_EXE_sidelight")).with_file_name("examples");
    let mut example = Command::new(examples.join("owner"));
    example.arg(setup.path("keys")).arg(node.url());
    let (success, log) = mining(&devnet, example);
    assert!(success, "{log}");
    let did = log.split_whitespace().nth(1).unwrap();
    assert_eq!(node.resolve(did).status, 410);
    assert_eq!(node.status()["operations"], 4);

    let stranger = created(&devnet, "stranger").did();
    node.catch_up(&devnet);
    let owner = Owner::new(setup.path("keys"), &node.url()).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (add, unknown) = (
        Changes::new().service("a", "A", "a:b"),
        Controller::new("?").did(),
    );
    for (did, changes, kind) in [
        (did, add.clone(), ErrorKind::NotApplied),
        (&stranger, add.clone(), ErrorKind::KeyMissing),
        (&unknown, add.clone(), ErrorKind::NotFound),
        ("did:ion", add.clone(), ErrorKind::InvalidDid),
        (
            did,
            add.import_key("k", "{", &[]),
            ErrorKind::InvalidOptions,
        ),
    ] {
        let (owner, did) = (owner.clone(), did.to_owned());
        let task = runtime.spawn(async move { owner.update(&did, &changes).await });
        assert_eq!(runtime.block_on(task).unwrap().unwrap_err().kind(), kind);
    }
}
