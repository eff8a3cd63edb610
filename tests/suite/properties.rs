//! Seeded random histories.

use std::collections::{BTreeMap, BTreeSet};

use crate::support::*;

fn deactivated(node: &Client) -> BTreeSet<String> {
    let dids = node.list("/dids?").into_iter();
    let dids = dids.filter(|item| item["deactivated"] == true);
    dids.map(|item| item["did"].as_str().unwrap().to_owned())
        .collect()
}

fn documents(node: &Client) -> BTreeMap<String, Value> {
    let document = |did: String| (did.clone(), node.resolve(&did).json()["didDocument"].take());
    node.states().into_keys().map(document).collect()
}

#[test]
fn late_files_forks_and_crashes_leave_no_trace_but_in_the_feed() {
    for seed in 0..rounds("SEEDS", 5) {
        let mut world = World::new(seed);
        let setup = Setup::new(&world.devnet);
        let (mut node, mut from_start, mut from_middle) = (setup.start(), Folded::default(), None);
        for step in 0..50 {
            world.step();
            match world.random.u32(..12) {
                0 => drop(std::mem::replace(
                    &mut node,
                    Running::spawn(setup.command(&["--version"])),
                )),
                1..6 => {
                    world.settle(&node);
                    from_start.follow(&node);
                    assert_eq!(from_start.states, node.states(), "seed {seed}, step {step}");
                    from_middle.get_or_insert_with(|| Folded {
                        states: node.states(),
                        deactivated: deactivated(&node),
                        documents: documents(&node),
                        seq: node.status()["seq"].as_u64().unwrap(),
                    });
                }
                _ => {}
            }
            if node.url.is_empty() {
                (0..world.random.u32(..4)).for_each(|_| world.step());
                node = setup.start();
            }
        }
        world.settle(&node);
        for consumer in [&mut from_start, &mut from_middle.unwrap()] {
            consumer.follow(&node);
            assert_eq!(consumer.states, node.states(), "seed {seed}");
            assert_eq!(consumer.documents, documents(&node), "seed {seed}");
            assert_eq!(consumer.deactivated, deactivated(&node), "seed {seed}");
        }
        let other = Setup::new(&world.devnet);
        assert_eq!(
            node.everything(),
            other.synced(&world.devnet).everything(),
            "seed {seed}"
        );
        let [ours, fresh] = [&setup, &other].map(|setup| {
            setup.cli(&["archive", "create", "archive"]).ok();
            (
                setup.cli(&["verify"]).ok(),
                std::fs::read(setup.path("archive")).unwrap(),
            )
        });
        assert!(ours == fresh, "seed {seed}");
    }
}

#[test]
fn the_past_is_what_a_node_that_stopped_then_answers() {
    for seed in 100..100 + rounds("SEEDS", 2) {
        let mut world = World::new(seed);
        (0..20).for_each(|_| world.block());
        world.publish_all();
        let (whole, stepping) = (Setup::new(&world.devnet), Setup::new(&world.devnet));
        let full = whole.synced(&world.devnet);
        world.devnet.core().behind_at = Some(1);
        let stopped = stepping.start();
        let answers = |node: &Client, query: &str| -> Vec<_> {
            let dids = world
                .owners
                .iter()
                .flat_map(|owner| [owner.did(), owner.long_form()]);
            dids.map(|did| {
                let mut body = node.resolve(&format!("{did}{query}")).json();
                let next = body["didDocumentMetadata"].as_object_mut().map(|metadata| {
                    ["nextUpdate", "nextVersionId"].map(|name| metadata.remove(name))
                });
                (
                    (
                        body["didDocument"].take(),
                        body["didDocumentMetadata"].take(),
                        body["code"].take(),
                    ),
                    next.and_then(|[_, id]| id),
                )
            })
            .collect()
        };

        let top = world.devnet.chain().height();
        let mut seen = Vec::new();
        for height in 1..=top {
            world.devnet.core().behind_at = Some(height);
            let status = eventually("the next block", || {
                Some(stopped.status())
                    .filter(|status| status["synced"] == true && status["tip"]["height"] == height)
            });
            seen.push((
                status["tip"]["time"].as_str().unwrap().to_owned(),
                answers(&stopped, ""),
            ));
        }
        assert!(
            seen.windows(2).any(|pair| pair[0].0 == pair[1].0),
            "no header time went backwards"
        );
        for (time, _) in &seen {
            let (_, expected) = seen.iter().rfind(|(then, _)| then <= time).unwrap();
            for (at, ((past, next), (then, _))) in answers(&full, &format!("?versionTime={time}"))
                .into_iter()
                .zip(expected)
                .enumerate()
            {
                assert_eq!(past, *then, "seed {seed} at {time}");
                let (did, Some(version)) =
                    (world.owners[at / 2].did(), past.1["versionId"].as_str())
                else {
                    continue;
                };
                let by_id = |id: &str| {
                    full.resolve(&format!("{did}?versionId={id}")).json()["didDocumentMetadata"]
                        .take()
                };
                assert_eq!(by_id(version)["digest"], past.1["digest"]);
                assert_eq!(
                    next.is_none(),
                    full.resolve(&did).json()["didDocumentMetadata"]["versionId"] == version
                );
                next.iter()
                    .for_each(|next| assert_eq!(by_id(next.as_str().unwrap())["versionId"], *next));
            }
        }
    }
}
