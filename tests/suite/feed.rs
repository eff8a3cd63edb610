//! The feed's forms. Its promise is in `properties.rs`.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::support::*;

#[test]
fn events_name_each_change() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let (node, mut owner) = (setup.start(), Controller::with("owner", Some("0005"), ""));
    created(&devnet, "bystander");
    anchor(&devnet, &[owner.create()]);
    let (_, late) = devnet.anchor(
        &[owner.clone().update(&add_service("early", "a:b"))],
        &withholding(FileKind::Chunk),
    );
    anchor(&devnet, &[owner.update("")]);
    node.catch_up(&devnet);
    devnet.publish(late.uri(FileKind::Chunk));
    until("the late file", || node.status()["pending"] == 0);
    for request in [owner.recover(""), owner.deactivate()] {
        anchor(&devnet, &[request]);
        node.catch_up(&devnet);
    }
    for depth in [1, 3] {
        devnet.chain().rewind(depth);
        node.catch_up(&devnet);
    }
    let events = node.events(0, &format!("&did={}", owner.did()));
    let changes: Vec<_> = events
        .iter()
        .map(|event| event["change"].as_str().unwrap())
        .collect();
    assert_eq!(
        changes,
        [
            "created",
            "updated",
            "revised",
            "recovered",
            "deactivated",
            "revised",
            "removed"
        ]
    );
    let deactivated: Vec<_> = events.iter().map(|event| &event["deactivated"]).collect();
    assert_eq!(
        deactivated,
        [false, false, false, false, true, false, false]
    );
    assert_eq!(node.events(0, "&didType=0005,0006"), events);
    let latest = node.events(0, &format!("&did={}&documents=latest", owner.did()));
    let has_document = latest
        .iter()
        .map(|event| event["current"].get("document").is_some());
    assert!(has_document.eq([false, false, false, false, false, false, true]));
    assert_eq!(
        node.events(0, "&type=fork")
            .iter()
            .map(|fork| fork["depth"].clone())
            .collect::<Vec<_>>(),
        [1, 3]
    );
    assert_eq!(
        node.events(0, "&type=anchor")
            .iter()
            .filter(|event| event["outcome"] == "removed")
            .count(),
        5
    );

    let page = node.get("/events?after=2&limit=3");
    assert_eq!(
        (
            page.text().lines().count(),
            page.header("sidelight-index-id")
        ),
        (3, node.status()["indexId"].as_str().unwrap())
    );
    assert_eq!(
        setup.cli(&["tail", "--after", "2", "--limit", "3"]).ok(),
        page.text()
    );
    assert_eq!(
        setup.cli(&["tail", "--no-follow"]).ok(),
        node.get("/events").text()
    );
    for (query, status) in [
        ("limit=1001", 400),
        ("after=-1", 400),
        ("type=block", 400),
        ("did=did:web:x", 400),
        ("typo=1", 400),
        ("indexId=other", 409),
        ("after=9999", 409),
        ("cursor=3-0000000000000000", 409),
        ("cursor=3", 400),
        ("cursor=&after=0", 400),
        ("cursor=", 200),
    ] {
        assert_eq!(
            node.get(&format!("/events?{query}")).status,
            status,
            "{query}"
        );
    }
}

#[test]
fn a_deactivation_shows_whatever_the_change_is_called() {
    let devnet = devnet();
    let owner = Controller::new("owner");
    let (_, late) = devnet.anchor(&[owner.create()], &withholding(FileKind::CoreIndex));
    anchor(&devnet, &[owner.deactivate()]);
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    devnet.publish(late.uri(FileKind::CoreIndex));
    let event = eventually("the late create", || node.events(0, "&type=did").pop());
    assert_eq!(
        (&event["change"], &event["deactivated"]),
        (&json!("created"), &json!(true))
    );
}

#[test]
fn a_cursor_is_refused_by_a_copy_that_went_another_way_and_after_a_reindex() {
    let devnet = devnet();
    created(&devnet, "in both");
    let (setup, copy) = (Setup::new(&devnet), Setup::new(&devnet));
    setup.cli(&["sync"]).ok();
    copy_folder(&setup.path("data"), &copy.path("data"));
    created(&devnet, "only in the first");
    let events = setup.synced(&devnet).events(0, "");
    let [shared, own] = [2, 5].map(|at| events[at]["cursor"].as_str().unwrap());
    let resume = |node: &Client, cursor| node.get(&format!("/events?cursor={cursor}"));
    let first = setup.start();
    assert_eq!(resume(&first, own).status, 200);
    // The event is in both histories, and the document beside it only in the first.
    let early = first.get("/events?type=did&limit=1&documents=true").json();
    assert_eq!(
        [&early["cursor"], &early["current"]["cursor"]],
        [shared, own]
    );
    drop(first);

    devnet.chain().rewind(1);
    for name in ["only in the copy", "and more"] {
        created(&devnet, name);
    }
    let node = copy.synced(&devnet);
    assert_eq!(
        resume(&node, shared).text(),
        node.get("/events?after=3").text()
    );
    assert_eq!(resume(&node, own).json()["code"], "other_history");
    assert_eq!(
        node.get(&format!("/events?cursor={shared}&seen={own}"))
            .status,
        409
    );
    assert_eq!(
        copy.cli(&["tail", "--no-follow", "--cursor", shared]).ok(),
        resume(&node, shared).text()
    );
    assert_has(
        copy.cli(&["tail", "--cursor", own]).failure(),
        "another history",
    );
    assert_has(copy.cli(&["tail", "--after", "99"]).failure(), "before 99");

    let mut stream = TcpStream::connect(node.address()).unwrap();
    let head = format!("accept: text/event-stream\r\nlast-event-id: {shared}");
    write!(
        stream,
        "GET /events?cursor=&limit=1 HTTP/1.0\r\n{head}\r\n\r\n"
    )
    .unwrap();
    let next = node.events(3, "").remove(0);
    let text = std::io::read_to_string(stream).unwrap();
    assert_has(text, format!("id: {}\n", next["cursor"].as_str().unwrap()));

    node.stop();
    copy.cli(&["reindex"]).ok();
    assert_eq!(resume(&copy.start(), shared).status, 409);
}

pub fn open_stream(node: &Client, last_event: u64) -> TcpStream {
    let mut stream = TcpStream::connect(node.address()).unwrap();
    write!(stream, "GET /events?after=0 HTTP/1.0\r\naccept: text/event-stream\r\nlast-event-id: {last_event}\r\n\r\n")
        .unwrap();
    stream
        .set_read_timeout(Some(std::time::Duration::from_secs(90)))
        .unwrap();
    stream
}

#[test]
fn a_stream_resumes_and_goes_on_live_and_so_does_tail() {
    let devnet = devnet();
    created(&devnet, "before");
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let (stream, tail) = (
        open_stream(&node, 2),
        Running::spawn(setup.command(&["tail"])),
    );
    let mut ids = BufReader::new(stream)
        .lines()
        .filter_map(|line| line.unwrap().strip_prefix("id: ")?.parse::<u64>().ok());
    assert_eq!(ids.next(), Some(3));
    until("tail to start", || tail.log().lines().count() == 3);
    let after = created(&devnet, "after");
    assert_eq!(ids.by_ref().take(3).collect::<Vec<_>>(), [4, 5, 6]);
    until("tail to follow", || tail.log().contains(&after.did()));
    node.stop();
    assert_eq!((ids.next(), tail.ended().0), (None, true));
}

/// A block with a hundred creates in each batch.
fn create_many(devnet: &Devnet, batches: std::ops::Range<u32>) {
    for batch in batches {
        let commitments =
            |at| [batch, at].map(|n: u32| sidelight_protocol::Hash::of(n.to_be_bytes()));
        let creates: Vec<_> = (0..100)
            .map(|at| Controller::creating(None, "", commitments(at)))
            .collect();
        devnet.anchor(&creates, &Anchoring::default());
    }
    devnet.mine();
}

#[test]
fn a_filter_that_matches_little_is_told_how_far_the_scan_got() {
    let devnet = devnet();
    for block in 0..4 {
        create_many(&devnet, block * 300..(block + 1) * 300);
    }
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let did = created(&devnet, "the last").did();
    node.catch_up(&devnet);
    let last = node.status()["seq"].to_string();

    let first = node.get(&format!("/events?did={did}&cursor="));
    assert_eq!(
        (first.text(), first.header("sidelight-scanned")),
        ("", "100000")
    );
    let second = node.get(&format!(
        "/events?did={did}&cursor={}",
        first.header("sidelight-cursor")
    ));
    assert_eq!(
        (&second.json()["did"], second.header("sidelight-scanned")),
        (&json!(did), &*last)
    );
    let cursor = second.header("sidelight-cursor");
    let third = node.get(&format!("/events?did={did}&cursor={cursor}"));
    assert_eq!(
        (third.text(), third.header("sidelight-cursor")),
        ("", cursor)
    );
    // A client that has no cursor takes an empty answer for the end.
    assert_eq!(
        node.get(&format!("/events?did={did}&after=0")).text(),
        second.text()
    );

    let mut stream = TcpStream::connect(node.address()).unwrap();
    write!(
        stream,
        "GET /events?did={did}&cursor=&limit=1 HTTP/1.0\r\naccept: text/event-stream\r\n\r\n"
    )
    .unwrap();
    let text = std::io::read_to_string(stream).unwrap();
    assert_has(
        text,
        format!("\n\nid: {}\n\n", first.header("sidelight-cursor")),
    );

    let page = node.json("/dids?commitment=none");
    assert!(
        page["items"] == json!([]) && page["next"].is_string(),
        "{page}"
    );
    let commitment =
        node.resolve(&did).json()["didDocumentMetadata"]["method"]["updateCommitment"].take();
    let found = node.list(&format!(
        "/dids?commitment={}&",
        commitment.as_str().unwrap()
    ));
    assert_eq!(
        found.iter().map(|item| &item["did"]).collect::<Vec<_>>(),
        [&json!(did)]
    );
}

#[test]
fn a_consumer_that_reads_nothing_holds_up_nothing() {
    let devnet = devnet();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let _stalled: Vec<_> = (0..8).map(|_| open_stream(&node, 0)).collect();
    // Far more than the sockets' buffers hold.
    create_many(&devnet, 0..300);
    node.catch_up(&devnet);
    assert_eq!(node.status()["dids"], 30_000);
}

#[test]
fn many_dids_resolve_at_once_as_each_does_alone() {
    let world = World::after(5, 25);
    let setup = Setup::new(&world.devnet);
    let node = setup.synced(&world.devnet);
    let forms = world
        .owners
        .iter()
        .flat_map(|owner| [owner.did(), owner.long_form()]);
    let dids: Vec<String> = forms.chain(["did:ion:x".into(), "\"".into()]).collect();
    let answer = node.post("/identifiers", &json!({"dids": dids}).to_string());
    assert_eq!(
        answer.header("sidelight-seq"),
        node.status()["seq"].to_string()
    );
    let items = answer.json()["items"].take();
    assert_eq!(items.as_array().unwrap().len(), dids.len());
    for (item, did) in items.as_array().unwrap().iter().zip(&dids) {
        let alone = node.resolve(&did.replace('"', "%22"));
        assert_eq!(
            *item,
            json!({"did": did, "status": alone.status, "result": alone.json()})
        );
    }
    let many = |count| json!(vec![world.owners[0].long_form(); count]).to_string();
    for (body, status) in [(many(1000), 200), (many(1001), 400), ("{}".into(), 400)] {
        assert_eq!(node.post("/identifiers", &body).status, status);
    }
}

#[test]
fn the_mirror_example_follows_forks_a_restored_copy_and_a_reindex() {
    let mut world = World::after(7, 15);
    let (setup, copy) = (Setup::new(&world.devnet), Setup::new(&world.devnet));
    setup.cli(&["sync"]).ok();
    copy_folder(&setup.path("data"), &copy.path("data"));
    let python = |args: &[&str]| {
        Output::of(
            Command::new("python3")
                .args(args)
                .current_dir(setup.path("")),
        )
    };
    let example = repository().join("examples/mirror.py");
    let dump =
        "import json, sqlite3; rows = sqlite3.connect('mirror').execute('select * from dids')
print(json.dumps({did: [bool(gone), json.loads(text)] for did, _, gone, text in rows}))";
    let assert_mirrored = |node: &Running, starts_again: bool| {
        let run = python(&[example.to_str().unwrap(), &node.url(), "mirror"]);
        assert_eq!(
            run.err.contains("starts again"),
            starts_again,
            "{}",
            run.err
        );
        run.ok();
        let expected = node.states().into_keys().map(|did| {
            let answer = node.resolve(&did);
            (
                did,
                json!([answer.status == 410, answer.json()["didDocument"]]),
            )
        });
        let mirrored: Value = serde_json::from_str(&python(&["-c", dump]).ok()).unwrap();
        assert_eq!(mirrored, Value::Object(expected.collect()));
    };
    let node = setup.start();
    for _ in 0..4 {
        (0..6).for_each(|_| world.step());
        world.settle(&node);
        assert_mirrored(&node, false);
    }
    assert!(!node.events(0, "&type=fork").is_empty());
    world.devnet.chain().rewind(3);
    (0..4).for_each(|_| world.block());
    for reindexes in [false, true] {
        if reindexes {
            copy.cli(&["reindex"]).ok();
        }
        let node = copy.start();
        world.settle(&node);
        assert_mirrored(&node, true);
    }
}
