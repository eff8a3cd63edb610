//! Past each limit comes a clear refusal, and ordinary resolutions go on.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use sidelight_api::limits;

use crate::feed::open_stream;
use crate::support::*;

fn status_line(stream: &TcpStream) -> String {
    BufReader::new(stream).lines().next().unwrap().unwrap()
}

#[test]
fn large_requests_and_too_many_streams_or_connections_are_refused() {
    let most = rustix::process::getrlimit(rustix::process::Resource::Nofile).maximum;
    rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit {
            current: most,
            maximum: most,
        },
    )
    .unwrap();
    let devnet = devnet();
    let owner = created(&devnet, "ordinary");
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let long = node.resolve(&"a".repeat(limits::URL_BYTES));
    assert_eq!(
        (long.status, long.json()["code"].take()),
        (414, json!("url_too_long"))
    );
    let large = node.post(
        &format!("/1.0/identifiers/{}", owner.did()),
        &" ".repeat(limits::BODY_BYTES + 1),
    );
    assert_eq!(
        (large.status, large.json()["code"].take()),
        (413, json!("body_too_large"))
    );

    let streams: Vec<_> = (0..limits::STREAMS)
        .map(|_| open_stream(&node, 3))
        .collect();
    streams
        .iter()
        .for_each(|stream| assert_has(status_line(stream), "200"));
    assert_has(status_line(&open_stream(&node, 3)), "503");
    assert_eq!(node.resolve(&owner.did()).status, 200);

    let idle: Vec<_> = (0..limits::CONNECTIONS - limits::STREAMS)
        .map(|_| TcpStream::connect(node.address()).unwrap())
        .collect();
    assert_has(
        Client::new(&node.url).resolve(&owner.did()).text(),
        "limit of 2048 connections",
    );
    assert_eq!(
        node.resolve(&owner.did()).status,
        200,
        "an open connection is still served"
    );
    drop((idle, streams));
    until("room", || {
        Client::new(&node.url).resolve(&owner.did()).status == 200
    });
}

#[test]
fn costly_requests_are_refused_past_their_line_while_resolving_goes_on() {
    let devnet = devnet();
    let mut owner = created(&devnet, "long history");
    for _ in 0..4 {
        (0..250).for_each(|_| _ = devnet.anchor(&[owner.update("")], &Anchoring::default()));
        devnet.mine();
    }
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let mut streams: Vec<_> = (0..limits::COSTLY_WAITING * 3)
        .map(|_| TcpStream::connect(node.address()).unwrap())
        .collect();
    for stream in &mut streams {
        stream
            .write_all(
                format!(
                    "GET /identifiers/{}?versionTime=2030-01-01T00:00:00Z HTTP/1.0\r\n\r\n",
                    owner.did()
                )
                .as_bytes(),
            )
            .unwrap();
    }
    assert_eq!(node.resolve(&owner.did()).status, 200);
    let statuses: std::collections::BTreeSet<_> = streams
        .iter()
        .map(|stream| status_line(stream)[9..12].to_owned())
        .collect();
    assert_eq!(Vec::from_iter(statuses), ["200", "503"]);
}

#[test]
#[ignore = "waits for the idle limit; `make endurance` runs it"]
fn idle_and_slow_clients_are_let_go() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let node = setup.start();
    let starts = [
        "",
        "GET /status HTT",
        "GET /status HTTP/1.1\r\n\r\n",
        "POST /1.0/identifiers/x HTTP/1.1\r\ncontent-length: 9\r\n\r\n{",
    ];
    let streams = starts.map(|start| {
        let mut stream = TcpStream::connect(node.address()).unwrap();
        stream.set_read_timeout(Some(limits::IDLE * 3)).unwrap();
        stream.write_all(start.as_bytes()).map(|()| stream).unwrap()
    });
    let answers = streams.map(|mut stream| {
        let mut answer = String::new();
        stream
            .read_to_string(&mut answer)
            .map(|_| answer)
            .expect("the node closes the connection")
    });
    assert_has(&answers[3], "408");
}

#[test]
fn large_answers_that_nobody_reads_make_room_for_new_ones() {
    let devnet = devnet();
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = || -> String {
        std::iter::repeat_with(|| random.alphanumeric())
            .take(750)
            .collect()
    };
    let owner = Controller::new("in a large batch");
    let commitments = ["update", "recovery"].map(sidelight_protocol::Hash::of);
    let others = (1..10_000)
        .map(|_| Controller::creating(None, &add_service("s", &noise()), commitments.clone()));
    let creates: Vec<_> = others.chain([owner.create()]).collect();
    let lock = devnet.chain().lock(
        &Devnet::key("large"),
        devnet.network.lock_duration,
        700_000_000,
    );
    let how = Anchoring {
        writer: Some("large"),
        fee: Some(100_000),
        ..Anchoring::default()
    };
    devnet.write(&devnet.store(&creates, Some(&lock)).anchor, &how);
    devnet.mine();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let path = format!("/dids/{}/proof", owner.did());
    let proof = node.get(&path);
    assert_eq!(
        proof.header("content-length"),
        proof.bytes.len().to_string()
    );

    let open = || {
        let mut stream = TcpStream::connect(node.address()).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        stream.peek(&mut [0]).unwrap();
        stream
    };
    let waiting: Vec<_> = (0..limits::BACKLOG_BYTES / proof.bytes.len() + 2)
        .map(|_| open())
        .collect();
    assert!(node.get(&path).bytes == proof.bytes);
    let is_whole = |mut stream: &TcpStream| {
        let mut bytes = Vec::new();
        stream.read_to_end(&mut bytes).is_ok() && bytes.ends_with(&proof.bytes)
    };
    assert_eq!(
        [&waiting[0], waiting.last().unwrap()].map(is_whole),
        [false, true]
    );
}
