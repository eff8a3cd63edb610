//! The node under a service manager, or in a container.

use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn systemd_is_told_when_requests_are_taken_and_sighup_ends_nothing() {
    let (devnet, address) = (devnet(), free_address());
    let setup = Setup::new(&devnet).with("listen", &address);
    let socket = UnixDatagram::bind(setup.path("notify")).unwrap();
    socket
        .set_read_timeout(Some(Duration::from_secs(90)))
        .unwrap();
    let next = || {
        let mut message = [0; 100];
        let length = socket.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length])
            .trim()
            .to_owned()
    };
    let mut command = setup.command(&["run"]);
    command.env("NOTIFY_SOCKET", setup.path("notify"));
    let (node, client) = (
        Running::spawn(command),
        Client::new(&format!("http://{address}")),
    );
    assert_eq!(next(), "READY=1");
    assert_eq!(client.get("/health").status, 200);
    node.signal(Signal::HUP);
    until("the signal to be logged", || node.log().contains("SIGHUP"));
    let owner = created(&devnet, "after the signal");
    until("the DID", || client.resolve(&owner.did()).status == 200);
    node.stop();
    assert_eq!(next(), "STOPPING=1");
}

#[test]
fn every_line_of_a_json_log_is_a_record_and_debug_tells_each_step() {
    let (devnet, address) = (devnet(), free_address());
    let owner = created(&devnet, "logged");
    let setup = Setup::new(&devnet)
        .with("listen", &address)
        .with("log_format", "json")
        .with("log", "debug");
    let node = Running::spawn(setup.command(&["run"]));
    until("the sync", || node.log().contains("synced to block"));
    Client::new(&format!("http://{address}")).resolve(&owner.did());
    let refused = setup.cli(&["run"]).failure();
    let log = node.stop() + &refused;
    let records: Vec<Value> = log
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    for (level, part) in [
        ("DEBUG", "RPC getblockhash"),
        ("DEBUG", "committed the blocks below 3"),
        ("DEBUG", "read 1 operations"),
        ("DEBUG", &format!("GET /identifiers/{}: 200", owner.did())),
        ("INFO", "stopped"),
        ("ERROR", "in use by another"),
    ] {
        let says = |record: &Value| {
            record["level"] == level && record["message"].as_str().unwrap().contains(part)
        };
        assert!(records.iter().any(says), "{part}:\n{log}");
    }
    assert!(records.iter().all(|record| record["timestamp"].is_string()));
}

#[test]
fn metrics_move_to_their_own_address() {
    let (devnet, address) = (devnet(), free_address());
    let setup = Setup::new(&devnet).with("metrics_listen", &address);
    let (node, metrics) = (
        setup.synced(&devnet),
        Client::new(&format!("http://{address}")),
    );
    let paths = ["/metrics", "//metrics/", "/ready", "/status"];
    assert_eq!(
        paths.map(|path| node.get(path).status),
        [404, 404, 200, 200]
    );
    assert_eq!(
        paths.map(|path| metrics.get(path).status),
        [200, 200, 200, 404]
    );
    let manual = std::fs::read_to_string(repository().join("docs/monitoring.md")).unwrap();
    for line in metrics
        .get("/metrics")
        .text()
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE sidelight_"))
    {
        assert_has(&manual, format!("`{}`", line.split(' ').next().unwrap()));
    }
}

#[test]
fn the_check_passes_only_while_a_node_is_current() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let check = || setup.cli(&["status", "--check"]);
    assert_has(check().failure(), "holds no sidelight data");
    let node = setup.synced(&devnet);
    until("the check to pass", || check().out == "current\n");
    devnet.core().down = true;
    until("the check to fail", || {
        check().err.contains("Loading block index")
    });
    devnet.core().down = false;
    until("the check to pass", || check().success);
    drop(node);
    assert_has(check().failure(), "no node is running");
}
