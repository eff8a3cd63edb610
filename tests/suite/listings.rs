//! Listings and counters, after forks and late files.

use std::collections::BTreeMap;

use crate::support::*;

fn tally(items: &[Value], name: impl Fn(&Value) -> Option<&str>) -> Value {
    let mut counts = BTreeMap::<_, u64>::new();
    items
        .iter()
        .filter_map(name)
        .for_each(|name| *counts.entry(name).or_default() += 1);
    json!(counts)
}

#[test]
fn filters_and_counters_equal_a_recount() {
    let mut world = World::new(21);
    let setup = Setup::new(&world.devnet);
    let node = setup.start();
    for _ in 0..60 {
        world.step();
        world.settle(&node);
    }
    assert!(!node.events(0, "&type=fork").is_empty());
    let (anchors, dids, stats) = (
        node.list("/anchors?"),
        node.list("/dids?"),
        node.json("/stats"),
    );
    let only = |items: &[Value], name: &str, value: &Value| {
        items
            .iter()
            .filter(|item| item[name] == *value)
            .cloned()
            .collect::<Vec<_>>()
    };
    let numbers = |items: Vec<Value>| {
        items
            .iter()
            .map(|item| item["number"].clone())
            .collect::<Vec<_>>()
    };
    let sum = |items: &[Value], pointer: &str| {
        json!(
            items
                .iter()
                .map(|item| item.pointer(pointer).unwrap().as_u64().unwrap())
                .sum::<u64>()
        )
    };

    let busiest = &stats["writers"][0];
    let own = only(&anchors, "writer", &busiest["writer"]);
    assert_eq!(
        [
            &busiest["operations"],
            &busiest["fees"],
            &busiest["anchors"]
        ],
        [
            &sum(&own, "/operations"),
            &sum(&own, "/fee"),
            &json!(own.len())
        ]
    );
    let writer = busiest["writer"].as_str().unwrap();
    assert_eq!(
        numbers(node.list(&format!("/anchors?writer={writer}&"))),
        numbers(own.clone())
    );
    for outcome in ["indexed", "pending", "partial", "rejected", "skipped"] {
        assert_eq!(
            numbers(node.list(&format!("/anchors?outcome={outcome}&"))),
            numbers(only(&anchors, "outcome", &json!(outcome)))
        );
        assert_eq!(
            numbers(node.list(&format!("/anchors?outcome={outcome}&writer={writer}&"))),
            numbers(only(&own, "outcome", &json!(outcome)))
        );
    }
    for did_type in ["0005", "x", "000"] {
        assert_eq!(
            node.list(&format!("/dids?type={did_type}&")),
            only(&dids, "didType", &json!(did_type))
        );
    }

    let (totals, days) = (&stats["totals"], stats["daily"].as_array().unwrap());
    assert_eq!(
        [&totals["anchors"], &totals["dids"], &totals["fees"]],
        [
            &json!(anchors.len()),
            &json!(dids.len()),
            &sum(&anchors, "/fee")
        ]
    );
    assert_eq!(
        totals["outcomes"],
        tally(&anchors, |anchor| anchor["outcome"].as_str())
    );
    assert_eq!(
        totals["rejections"],
        tally(&anchors, |anchor| anchor["reasonCode"]
            .as_str()
            .filter(|_| anchor["outcome"] != "pending"))
    );
    assert_eq!(
        totals["didsByType"],
        tally(&dids, |did| Some(did["didType"].as_str().map_or(
            "none",
            |name| if name == "x" { "other" } else { name }
        )))
    );
    assert!(days.len() > 1);
    for day in days {
        let then: Vec<_> = anchors
            .iter()
            .filter(|anchor| {
                anchor["time"]
                    .as_str()
                    .unwrap()
                    .starts_with(day["date"].as_str().unwrap())
            })
            .cloned()
            .collect();
        for kind in ["create", "update", "recover", "deactivate"] {
            assert_eq!(
                day["operations"][kind],
                sum(&then, &format!("/counts/{kind}"))
            );
            assert_eq!(
                totals["operations"][kind],
                sum(&anchors, &format!("/counts/{kind}"))
            );
        }
    }

    assert_eq!(
        node.json(&format!("/anchors/{}", anchors[3]["number"]))["txid"],
        anchors[3]["txid"]
    );
    for (path, status) in [
        ("/anchors/1", 404),
        ("/anchors/x", 400),
        ("/dids?limit=0", 400),
        ("/dids?after=x", 400),
        ("/anchors?outcome=fine", 400),
        ("/nowhere", 404),
    ] {
        assert_eq!(node.get(path).status, status, "{path}");
    }
}

#[test]
fn orders_ranges_blocks_and_search_agree_with_the_whole_list() {
    let mut world = World::new(22);
    let setup = Setup::new(&world.devnet);
    let node = setup.start();
    (0..70).for_each(|_| world.step());
    world.settle(&node);
    let anchors = node.list("/anchors?");
    assert!(anchors.len() > 37);
    let numbers = |items: &[Value], keep: &dyn Fn(&Value) -> bool| -> Vec<Value> {
        let kept = items.iter().filter(|item| keep(item));
        kept.map(|item| item["number"].clone()).collect()
    };
    let assert_lists = |query: String, keep: &dyn Fn(&Value) -> bool| {
        let mut expected = numbers(&anchors, keep);
        for order in ["asc", "desc"] {
            let listed = node.list(&format!("/anchors?{query}&order={order}&"));
            assert_eq!(numbers(&listed, &|_| true), expected, "{query} {order}");
            expected.reverse();
        }
    };
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    assert_lists("since=2000-01-01".into(), &|_| true);
    assert_lists("until=2000-01-01".into(), &|_| false);
    assert_lists("reason=underpaid".into(), &|item| {
        item["reasonCode"] == "underpaid"
    });
    for anchor in &anchors {
        let (height, time, number) = (
            &anchor["height"],
            text(&anchor["time"]),
            anchor["number"].to_string(),
        );
        assert_lists(format!("height={height}"), &|item| {
            item["height"] == *height
        });
        assert_lists(format!("until={time}"), &|item| text(&item["time"]) < time);
        assert_lists(
            format!(
                "since={time}&outcome=indexed&writer={}",
                text(&anchor["writerAddress"])
            ),
            &|item| {
                text(&item["time"]) >= time
                    && item["writer"] == anchor["writer"]
                    && item["outcome"] == "indexed"
            },
        );
        let block = node.json(&format!("/blocks/{height}"));
        assert_eq!(
            block["anchors"],
            numbers(&anchors, &|item| item["height"] == *height).len()
        );
        assert_eq!(
            node.json(&format!("/blocks/{}", text(&block["hash"]))),
            block
        );
        let updates = node.list(&format!("/anchors/{number}/dids?type=update&"));
        assert!(updates.iter().all(|item| item["type"] == "update"));
        assert!(anchor["outcome"] != "indexed" || anchor["counts"]["update"] == updates.len());

        for (asked, kind, id) in [
            (&anchor["txid"], "anchor", number),
            (&block["hash"], "block", height.to_string()),
            (&anchor["writerAddress"], "writer", text(&anchor["writer"])),
        ] {
            assert_eq!(
                node.json(&format!("/search?q={}", text(asked))),
                json!({"type": kind, "id": id})
            );
        }
    }
    for (path, status) in [
        ("/anchors?order=up", 400),
        ("/anchors?since=yesterday", 400),
        ("/anchors?reason=bad", 400),
        ("/blocks/4000000", 404),
        ("/blocks/x", 400),
        ("/writers/1BoatSLRHtKNngkdXEeobR76b53LETtpyT", 400),
        ("/writers/0000000000000000000000000000000000000001", 404),
        ("/search?q=x", 404),
        ("/search", 400),
    ] {
        assert_eq!(node.get(path).status, status, "{path}");
    }
}

#[test]
fn a_batch_lists_every_file_that_is_known_of_it() {
    let devnet = devnet();
    let mut owners = ["a", "b"].map(|name| created(&devnet, name));
    let requests = [owners[0].update(""), owners[1].recover("")];
    let (txid, batch) = devnet.anchor(&requests, &withholding(FileKind::ProvisionalProof));
    devnet.withhold(batch.uri(FileKind::Chunk));
    let invalid = devnet.write(
        &format!("1.{}", devnet.add_file(b"no gzip")),
        &Anchoring::default(),
    );
    let unpaid = Anchoring {
        fee: Some(1),
        ..Anchoring::default()
    };
    let (unread, _) = devnet.anchor(&[Controller::new("unpaid").create()], &unpaid);
    devnet.mine();
    let setup = Setup::new(&devnet);
    let node = setup.synced(&devnet);
    let statuses = |txid| {
        let files = node.json(&format!("/anchors/{txid}/files"));
        let items = files["items"].as_array().unwrap().iter().map(|item| {
            let found = node.json(&format!("/search?q={}", item["cid"].as_str().unwrap()));
            assert_eq!(
                found,
                json!({"type": "files", "id": files["anchor"].to_string()})
            );
            item["status"].as_str().unwrap().to_owned()
        });
        items.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(statuses(txid), "stored stored stored missing unread");
    assert_eq!([statuses(invalid), statuses(unread)], ["invalid", "unread"]);
    for kind in [FileKind::ProvisionalProof, FileKind::Chunk] {
        devnet.publish(batch.uri(kind));
    }
    until("the late files", || node.status()["pending"] == 0);
    assert_eq!(statuses(txid), "stored stored stored stored stored");
}
