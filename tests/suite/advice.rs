//! `doctor` and the node name the true cause of a fault, in the same words.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crate::support::*;

const TOKEN: &str = "4f2c9a7be01d";

/// Both say each of `parts`, and neither says `wrong`.
#[track_caller]
fn both_say(setup: &Setup, parts: &[&str], wrong: &str) -> Running {
    let doctor = setup.cli(&["doctor"]);
    assert!(!doctor.success, "{}", doctor.out);
    let node = setup.start();
    node.waits_because(parts[0]);
    until("the log to say so", || node.log().contains(parts[0]));
    for text in [doctor.out, node.status().to_string(), node.log()] {
        parts.iter().for_each(|part| assert_has(&text, part));
        assert!(!text.contains(wrong), "{text}");
    }
    node
}

fn hosted(devnet: &Devnet, url: &str) -> Setup {
    let setup = Setup::new(devnet)
        .without("bitcoin.user")
        .without("bitcoin.password");
    setup.with("bitcoin.url", format!("{url}/v1/{TOKEN}"))
}

#[test]
fn core_is_loading() {
    let devnet = devnet();
    devnet.core().down = true;
    both_say(
        &Setup::new(&devnet),
        &["is starting", "Loading block index", "wait for it"],
        "server=1",
    );
}

#[test]
fn cores_work_queue_is_full() {
    let devnet = devnet();
    for status in ["500 Internal Server Error", "503 Service Unavailable"] {
        let url = provider(&devnet, move |_| {
            refusal(status, "Work queue depth exceeded")
        });
        let setup = Setup::new(&devnet).with("bitcoin.url", url);
        both_say(
            &setup,
            &["rpcworkqueue", "Work queue depth exceeded"],
            "bitcoin.url",
        );
    }
}

#[test]
fn a_barred_method_is_told_from_a_barred_address() {
    let devnet = devnet();
    created(&devnet, "any");
    devnet.core().version = 25;
    for method in ["getblockchaininfo", "getblockhash", "getblock"] {
        let url = provider(&devnet, move |asked| match asked.has_credentials {
            false => refusal("401 Unauthorized", ""),
            true => refusal("403 Forbidden", "").filter(|_| asked.calls(method)),
        });
        let setup = Setup::new(&devnet).with("bitcoin.url", url);
        let barred = format!("does not allow {method} ");
        both_say(
            &setup,
            &[&barred, "rpcwhitelist", "getchaintips,getconnectioncount"],
            "rpcallowip",
        );
    }
    let url = provider(&devnet, |_| refusal("403 Forbidden", ""));
    both_say(
        &Setup::new(&devnet).with("bitcoin.url", url),
        &["rpcallowip"],
        "rpcwhitelist",
    );
}

#[test]
fn core_was_started_from_a_snapshot() {
    let devnet = devnet();
    let owner = created(&devnet, "old");
    devnet.chain().mine_empty(40);
    for lacking in [1..30, 15..30] {
        devnet.core().not_downloaded = lacking;
        let setup = Setup::new(&devnet);
        let node = both_say(
            &setup,
            &["UTXO snapshot", "not fully downloaded"],
            "No faults",
        );
        devnet.core().not_downloaded = 0..0;
        node.catch_up(&devnet);
        assert_eq!(node.resolve(&owner.did()).status, 200);
    }
}

#[test]
fn core_will_prune_what_is_needed_only_if_the_index_is_far_behind() {
    let devnet = devnet();
    let synced = Setup::new(&devnet);
    synced.cli(&["sync"]).ok();
    *devnet.core() = sidelight_devnet::Core {
        syncing: true,
        headers_ahead: 200,
        pruned_below: Some(0),
        ..Default::default()
    };
    both_say(
        &Setup::new(&devnet),
        &["with prune set", "prune=1"],
        "wait for it",
    );
    both_say(&synced, &["still syncing", "wait for it"], "prune");
    devnet.core().headers_ahead = 400;
    both_say(&synced, &["with prune set"], "wait for it");
}

#[test]
fn an_old_tip_is_scanned_and_its_answers_are_stale() {
    let devnet = devnet();
    let owner = created(&devnet, "old");
    devnet.core().syncing = true;
    let setup = Setup::new(&devnet);
    let doctor = setup.cli(&["doctor"]).out;
    let node = setup.synced(&devnet);
    assert_eq!(
        (
            node.resolve(&owner.did()).status,
            &*node.stale(&owner.did())
        ),
        (200, "ledger_behind")
    );
    for text in [doctor, node.status().to_string(), node.log()] {
        assert_has(&text, "block 2, is old");
        assert_has(&text, "maxtipage");
        assert!(!text.contains("still syncing"), "{text}");
    }
    devnet.core().syncing = false;
    until("the node to be current", || {
        node.get("/ready").status == 200
    });
}

#[test]
fn an_address_is_a_fault_unless_it_is_free_or_this_nodes() {
    let (devnet, address) = (devnet(), free_address());
    let setup = Setup::new(&devnet).with("listen", &address);
    let _node = setup.synced(&devnet);
    assert_has(setup.cli(&["doctor"]).ok(), "the running node serves");
    for key in ["listen", "metrics_listen"] {
        let other = Setup::new(&devnet).with(key, &address);
        let taken = format!("cannot listen on {address}");
        assert_has(other.cli(&["doctor"]).out, &taken);
        assert_has(other.cli(&["run"]).failure(), &taken);
    }
    let other = Setup::new(&devnet).with("listen", &address);
    let _elsewhere = Running::serving(other.command(&["run", "--listen", "127.0.0.1:0"]));
    assert_has(other.cli(&["doctor"]).out, "cannot listen");
}

/// The ways in which providers refuse a batch of more than three calls.
fn over_the_limit(way: usize, asked: &Asked) -> Option<String> {
    let error = |id: &Value| json!({"id": id, "error": {"code": -32000, "message": "request limit exceeded"}});
    let each: Value = asked
        .body
        .as_array()?
        .iter()
        .map(|call| error(&call["id"]))
        .collect();
    let response = match way {
        0 => refusal("413 Payload Too Large", "too many"),
        1 => refusal("200 OK", &error(&Value::Null).to_string()),
        2 => refusal("200 OK", &each.to_string()),
        3 => refusal(
            "403 Forbidden",
            r#"{"message": "your plan has no batches"}"#,
        ),
        4 => refusal("403 Forbidden", ""),
        5 => refusal("401 Unauthorized", "batches need a paid plan"),
        6 => refusal("429 Too Many Requests\r\nretry-after: 1", ""),
        _ => Some(String::new()),
    };
    response.filter(|_| asked.batch_size() > if way == 3 { 0 } else { 3 })
}

#[test]
fn a_hosted_provider_gives_the_answers_that_core_gives() {
    let world = World::after(21, 40);
    let expected = Setup::new(&world.devnet).synced(&world.devnet).everything();
    for way in 0..8 {
        let requests = AtomicUsize::new(0);
        let url = provider(&world.devnet, move |asked| {
            match requests.fetch_add(1, Ordering::Relaxed) % 23 {
                _ if asked.is_get => refusal("200 OK", "<html><h1>Welcome</h1></html>"),
                _ if asked.path != format!("/v1/{TOKEN}") => refusal("401 Unauthorized", ""),
                3 => refusal("502 Bad Gateway", "<html>Bad Gateway</html>"),
                7 => Some(String::new()),
                9 => refusal("500 Internal Server Error", "oops"),
                11 => refusal("429 Too Many Requests", "slow down"),
                17 => refusal(
                    "200 OK",
                    r#"{"id": null, "error": {"code": -32005, "message": "limit reached"}}"#,
                ),
                _ => over_the_limit(way, asked),
            }
        });
        let setup = hosted(&world.devnet, &url).with("log", "debug");
        assert_has(setup.cli(&["doctor"]).ok(), "blocks come by RPC");
        let node = setup.synced(&world.devnet);
        assert_eq!(node.everything(), expected, "way {way}");
        assert!(!node.stop().contains(TOKEN));
    }
}

#[test]
fn an_allowance_smaller_than_one_round_of_the_scan_is_enough() {
    let devnet = devnet();
    let owner = created(&devnet, "rationed");
    devnet.chain().mine_empty(30);
    let window = Mutex::new((Instant::now(), 0));
    let url = provider(&devnet, move |asked| {
        let mut window = window.lock().unwrap();
        if window.0.elapsed() > Duration::from_secs(3) {
            *window = (Instant::now(), 0);
        }
        window.1 += 1;
        let limited = refusal(
            "429 Too Many Requests\r\nretry-after: 3",
            "20 requests in 3 s",
        );
        limited
            .filter(|_| window.1 > 20)
            .or_else(|| over_the_limit(0, asked))
    });
    let setup = hosted(&devnet, &url).with("bitcoin.poll_interval", "1s");
    let node = setup.synced(&devnet);
    assert_eq!(node.resolve(&owner.did()).status, 200);
    assert_has(node.log(), "20 requests in 3 s");
}

#[test]
fn a_providers_own_words_are_passed_on_without_the_token() {
    let devnet = devnet();
    for (status, body, cause) in [
        (
            "401 Unauthorized",
            r#"{"error": "key TOKEN has expired"}"#,
            "key … has expired",
        ),
        (
            "404 Not Found",
            "<pre>Cannot POST /v1/TOKEN</pre>",
            "Cannot POST /v1/…",
        ),
        (
            "429 Too Many Requests\r\nretry-after: 900",
            "daily quota spent",
            "daily quota spent",
        ),
        ("502 Bad Gateway", "no backend", "no backend"),
        (
            "403 Forbidden",
            "bad key TOKEN",
            "refused the credentials (HTTP 403 Forbidden: bad key …",
        ),
        (
            "402 Payment Required",
            "month used up",
            "wants payment (HTTP 402 Payment Required: month used up",
        ),
        (
            "200 OK",
            r#"{"id": 0, "message": "not on your plan"}"#,
            "not on your plan",
        ),
        ("200 OK", r#"{"message": "maintenance"}"#, "maintenance"),
    ] {
        let url = provider(&devnet, move |_| {
            refusal(status, &body.replace("TOKEN", TOKEN))
        });
        both_say(&hosted(&devnet, &url), &[cause], TOKEN);
    }
}

#[test]
fn an_audit_that_cannot_go_on_is_no_clean_bill() {
    let devnet = devnet();
    created(&devnet, "audited");
    devnet.chain().mine_empty(10);
    let source = Setup::new(&devnet);
    source.cli(&["sync"]).ok();
    source.cli(&["archive", "create", "archive"]).ok();
    let setup = Setup::new(&devnet).with("follow.audit", true);
    setup
        .cli(&[
            "archive",
            "restore",
            source.path("archive").to_str().unwrap(),
        ])
        .ok();
    devnet.core().pruned_below = Some(8);
    let doctor = setup.cli(&["doctor"]);
    assert!(!doctor.success);
    assert_has(doctor.out, "pruned block 1");
}

#[test]
fn a_provider_gets_its_token_in_the_query_and_never_the_local_cookie() {
    let devnet = devnet();
    let url = provider(&devnet, |asked| {
        let is_right = asked.path == "/?key=a%2Bsecret" && !asked.has_credentials;
        refusal("400 Bad Request", "a+secret is wrong here").filter(|_| !is_right)
    });
    let setup = hosted(&devnet, &url).with("bitcoin.url", format!("{url}/?key=a%2Bsecret"));
    std::fs::create_dir_all(setup.path(".bitcoin/regtest")).unwrap();
    std::fs::write(setup.path(".bitcoin/regtest/.cookie"), "__cookie__:local").unwrap();
    setup.cli(&["sync"]).ok();
    assert!(!setup.cli(&["config", "show"]).ok().contains("secret"));
    let setup = setup.with("bitcoin.url", format!("{url}/x?key=a%2Bsecret"));
    both_say(&setup, &["… is wrong here"], "secret");
}

#[test]
fn a_payment_whose_answer_is_lost_is_never_called_unsent() {
    let devnet = devnet();
    let mut setup = Setup::new(&devnet).with_writer(&devnet);
    let payee = Devnet::key("payee").address().to_string();
    for (is_relayed, body) in [
        (false, r#"{"id": 0, "result": null}"#),
        (
            false,
            r#"{"id": 0, "error": {"code": -1, "message": "request id conflict"}}"#,
        ),
        (false, r#"{"id": 0, "message": "not on your plan"}"#),
        (
            true,
            r#"{"id": 0, "error": {"code": -32603, "message": "upstream timeout"}}"#,
        ),
    ] {
        let core = provider(&devnet, |_| None);
        let url = provider(&devnet, move |asked| {
            if is_relayed && asked.calls("sendrawtransaction") {
                Client::new(&core).post("/", &asked.body.to_string());
            }
            refusal("200 OK", body).filter(|_| asked.calls("sendrawtransaction"))
        });
        setup = setup.with("bitcoin.url", url);
        let output = setup.cli(&["writer", "withdraw", &payee, "--amount", "5000000"]);
        assert_eq!(
            (output.success, devnet.chain().waiting()),
            (is_relayed, is_relayed.into())
        );
        assert_eq!(
            output.err.contains("may have been sent"),
            !is_relayed,
            "{}",
            output.err
        );
    }
}

#[test]
fn a_batch_that_earns_a_long_rest_is_not_sent_again() {
    let devnet = devnet();
    devnet.chain().mine_empty(18);
    let url = provider(&devnet, |asked| {
        refusal("429 Too Many Requests\r\nretry-after: 65", "").filter(|_| asked.batch_size() > 10)
    });
    hosted(&devnet, &url).synced(&devnet);
}
