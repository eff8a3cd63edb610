//! Folding one operation at a time, in any order, equals folding from scratch, and so does a
//! timeline at each of its versions.

use std::collections::{BTreeMap, HashSet};
use std::convert::Infallible;

use sidelight_protocol::json::Json;
use sidelight_protocol::{
    Advance, AnchorNumber, Anchored, Delta, Document, Draft, Entries, Entry, Fate, Flaw, Hash,
    InMemory, Kind, Operation, ReadDelta, Stamp, State, Status, Step, Story, Timeline, Until,
    advance, fold, version_after,
};

/// A few patches over so few ids that they meet.
fn patches(random: &mut fastrand::Rng) -> String {
    let mut patch = || {
        let (id, value) = (
            random.char('a'..='c'),
            ["null", "{}", r#"{"a":null}"#][random.usize(..3)],
        );
        let key = format!(r#"{{"id":"{id}","type":"T","publicKeyJwk":{value}}}"#);
        let service = format!(r#"{{"id":"{id}","type":"T","serviceEndpoint":{value}}}"#);
        match random.u32(..7) {
            0 => format!(r#"{{"action":"replace","document":{{"services":[{service}]}}}}"#),
            1 => format!(r#"{{"action":"remove-public-keys","ids":["{id}"]}}"#),
            2 => format!(r#"{{"action":"remove-services","ids":["{id}"]}}"#),
            3 | 4 => format!(r#"{{"action":"add-public-keys","publicKeys":[{key}]}}"#),
            _ => format!(r#"{{"action":"add-services","services":[{service}]}}"#),
        }
    };
    [patch(), patch(), patch()].join(",")
}

fn delta(random: &mut fastrand::Rng, commitment: Hash) -> Delta {
    let text = format!(
        r#"{{"patches":[{}],"updateCommitment":"{commitment}"}}"#,
        patches(random)
    );
    ReadDelta::read(Json::parse(&text).unwrap()).unwrap().delta
}

/// So few commitments that chains collide, loop and share their keys.
fn operation(random: &mut fastrand::Rng, keys: u8) -> Operation {
    let mut key = || [random.u8(..keys); 32];
    let (under, [update, recovery]) = (key(), [key(), key()].map(Hash::Usual));
    let delta = delta(random, update);
    let perhaps = if random.u32(..6) == 0 {
        Err(Flaw::WrongDelta)
    } else {
        Ok(delta.clone())
    };
    match random.u32(..30) {
        0..3 => Operation::Create {
            recovery_commitment: recovery,
            did_type: None,
            delta: perhaps,
        },
        3..8 => Operation::Recover {
            under,
            recovery_commitment: recovery,
            delta: perhaps,
        },
        8 if random.bool() => Operation::Deactivate { under },
        9 => Operation::Unusable {
            kind: Kind::Update,
            flaw: Flaw::BadSignature,
        },
        _ => Operation::Update { under, delta },
    }
}

fn operations(random: &mut fastrand::Rng) -> Vec<Anchored> {
    let keys = random.u8(2..14);
    let anchored = |number| Anchored {
        stamp: Stamp {
            number: AnchorNumber(number),
            time: number as u32,
        },
        operation: operation(random, keys),
    };
    (1..40).map(anchored).collect()
}

#[test]
fn advancing_equals_folding_from_scratch() {
    let mut longest = 0;
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut operations = operations(&mut random);
        match seed % 3 {
            0 => random.shuffle(&mut operations),
            1 => operations.chunks_mut(4).for_each(|run| random.shuffle(run)),
            _ => {}
        }
        let (mut history, mut state) = (InMemory::default(), None);
        for added in &operations {
            let before: Option<State> = state.take();
            history.insert(added.clone());
            let mut draft = before.clone().map(|state| {
                Draft::resume(State {
                    document: Document::default(),
                    ..state
                })
            });
            let Ok(advanced) = advance(&mut draft, added.clone(), &mut history);
            if advanced == Advance::NeedsFold {
                draft = fold(&mut history).unwrap().map(Draft::from);
            }
            let stored = || Ok::<_, Infallible>(before.clone().unwrap().document);
            state = draft.map(|draft| draft.finish(stored).unwrap());
            assert_eq!(Ok(&state), fold(&mut history).as_ref(), "seed {seed}");
            assert!(
                advanced != Advance::Unchanged || state == before,
                "seed {seed}"
            );
        }

        // The operations that are said to apply give the same state without the others.
        let (Ok(story), mut applied) = (Story::of(&mut history), InMemory::default());
        operations
            .into_iter()
            .filter(|one| story.fate(one) == Fate::Applied)
            .for_each(|one| applied.insert(one));
        assert_eq!(fold(&mut applied), Ok(state), "seed {seed}");
        longest = longest.max(story.applied().len());
    }
    assert!(longest > 8);
}

#[test]
fn the_timeline_meets_every_version_that_folding_gives() {
    let mut superseded = 0;
    for seed in 0..1000 {
        let operations = operations(&mut fastrand::Rng::with_seed(seed));
        let mut history = InMemory::default();
        operations
            .iter()
            .for_each(|one| history.insert(one.clone()));
        let (mut entries, mut current, mut versions) =
            (Entries::default(), BTreeMap::new(), BTreeMap::new());
        let Ok(timeline) = Timeline::of(&mut history, |step, version| {
            let Step::Applied(anchored) = step else {
                panic!("seed {seed} has a gap")
            };
            for effect in entries.apply(anchored.operation) {
                assert_ne!(effect.old, effect.new, "seed {seed}");
                assert_eq!(current.remove(&effect.id), effect.old, "seed {seed}");
                current.extend(effect.new.map(|new| (effect.id, new)));
            }
            versions.insert(
                version.number,
                current.values().cloned().collect::<Vec<_>>(),
            );
            Ok::<_, Infallible>(())
        });

        let (mut folded, mut first_versions) = (BTreeMap::new(), BTreeMap::new());
        for last in operations.iter().map(|one| one.stamp.number) {
            let mut until = Until {
                history: &mut history,
                last,
            };
            let (Ok(Some(state)), Ok(story)) = (fold(&mut until), Story::of(&mut until)) else {
                continue;
            };
            let (version, mut document) = (state.version(), state.document);
            let mut services = document.services.take().unwrap_or_default();
            document.keys.sort_by_key(|key| key.id.clone());
            services.sort_by_key(|service| service.id.clone());
            let keys = document.keys.into_iter().map(Entry::Key);
            folded.insert(
                version,
                keys.chain(services.into_iter().map(Entry::Service))
                    .collect::<Vec<_>>(),
            );
            for number in story.applied() {
                first_versions.entry(number).or_insert(version);
            }
        }
        assert_eq!(versions, folded, "seed {seed}");
        for version in folded.keys() {
            let next = version_after(&mut history, *version)
                .unwrap()
                .map(|next| next.number);
            assert_eq!(
                next.as_ref(),
                folded.keys().find(|later| *later > version),
                "seed {seed}"
            );
        }
        let Ok(story) = Story::of(&mut history);
        let applied: HashSet<_> = story.applied().into_iter().collect();
        for one in &operations {
            let (standing, first) = (
                timeline.standing(one),
                first_versions.get(&one.stamp.number).copied(),
            );
            let expected = match first {
                _ if applied.contains(&one.stamp.number) => Status::Applied,
                Some(_) => Status::Superseded,
                None => Status::Failed,
            };
            assert_eq!(
                (standing.status, standing.version),
                (expected, first),
                "seed {seed}"
            );
            superseded += u32::from(expected == Status::Superseded);
        }
    }
    assert!(superseded > 100);
}
