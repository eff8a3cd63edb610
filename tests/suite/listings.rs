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
