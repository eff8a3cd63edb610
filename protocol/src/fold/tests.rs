//! State transitions and the fold. A commitment is a number here, and each delta adds one key.

use super::{Advance, advance, fold};
use crate::testing::{delta_with, join, json, key_ids, respelled, table};
use crate::{
    AnchorNumber, Anchored, Chain, Delta, Draft, Flaw, Hash, History, InMemory, Kind, Operation,
    ReadDelta, Stamp, State,
};
use crate::{Step, Timeline};

fn to(commitment: u8) -> Hash {
    Hash::Usual([commitment; 32])
}

fn adding(key: &str, next: Hash) -> Delta {
    let read = ReadDelta::read(json(&delta_with(key, "null"))).unwrap();
    Delta {
        update_commitment: next,
        ..read.delta
    }
}

/// Adds the key `c`, and commits to 1 for updates and to 11 for recovery.
fn create() -> Operation {
    create_with(Ok(adding("c", to(1))))
}

fn create_with(delta: Result<Delta, Flaw>) -> Operation {
    Operation::Create {
        recovery_commitment: to(11),
        did_type: None,
        delta,
    }
}

fn update(under: u8, next: u8, key: &str) -> Operation {
    Operation::Update {
        under: [under; 32],
        delta: adding(key, to(next)),
    }
}

/// Adds `key`, and commits to 5 for updates.
fn recover(under: u8, next: u8, key: &str) -> Operation {
    recover_with(under, next, Ok(adding(key, to(5))))
}

fn recover_with(under: u8, next: u8, delta: Result<Delta, Flaw>) -> Operation {
    Operation::Recover {
        under: [under; 32],
        recovery_commitment: to(next),
        delta,
    }
}

fn deactivate(under: u8) -> Operation {
    Operation::Deactivate { under: [under; 32] }
}

fn unusable(kind: Kind) -> Operation {
    Operation::Unusable {
        kind,
        flaw: Flaw::ExtremeNumber,
    }
}

/// The state after `operations` in the order given, which both ways of folding must reach.
fn state(operations: &[Operation]) -> Option<State> {
    let (mut history, mut state) = (InMemory::default(), None);
    for (at, operation) in (1..).zip(operations.iter().cloned()) {
        let stamp = Stamp {
            number: AnchorNumber(at),
            time: 0,
        };
        let added = Anchored { stamp, operation };
        history.insert(added.clone());
        if advance(&mut state, added, &mut history) == Ok(Advance::NeedsFold) {
            state = fold(&mut history).unwrap().map(Draft::from);
        }
    }
    let state = state.map(Draft::into_state);
    assert_eq!(fold(&mut history).as_ref(), Ok(&state));
    state
}

/// The keys, the update commitment and the recovery commitment.
fn resolve(operations: &[Operation]) -> String {
    let Some(state) = state(operations) else {
        return "not found".into();
    };
    let [update, recovery] =
        [state.update_commitment, state.recovery_commitment].map(|one| match one {
            Some(Hash::Usual(digest)) => digest[0].to_string(),
            Some(Hash::Odd(_)) => "odd".into(),
            None => "-".into(),
        });
    format!("[{}] {update} {recovery}", key_ids(&state.document))
}

#[test]
fn the_earliest_create_with_a_delta_starts_the_state() {
    let wrong = || create_with(Err(Flaw::WrongDelta));
    table! { resolve;
        "a create": &[create()] => "[c] 1 11";
        "no create": &[update(1, 2, "a"), recover(11, 12, "r")] => "not found";
        "an unusable create": &[unusable(Kind::Create)] => "not found";
        "a usable one after it": &[unusable(Kind::Create), create()] => "[c] 1 11";
        "a wrong delta": &[wrong()] => "[] - 11";
        "the right delta comes too late": &[wrong(), create()] => "[] - 11";
        "a wrong delta comes too late": &[create(), wrong()] => "[c] 1 11";
        "recovering from a wrong delta": &[wrong(), recover(11, 12, "r")] => "[r] 5 12";
    }
}

fn after_create(operations: &[Operation]) -> String {
    resolve(&[&[create()], operations].concat())
}

#[test]
fn updates_follow_their_commitments() {
    let odd = Hash::parse(&respelled(&to(2).to_string())).unwrap();
    let to_odd = || Operation::Update {
        under: [1; 32],
        delta: adding("a", odd.clone()),
    };
    table! { after_create;
        "a chain": &[update(1, 2, "a"), update(2, 3, "b")] => "[c,a,b] 3 11";
        "anchored backwards": &[update(2, 3, "b"), update(1, 2, "a")] => "[c,a,b] 3 11";
        "the earliest wins": &[update(1, 2, "a"), update(1, 3, "b")] => "[c,a] 2 11";
        "another key": &[update(2, 3, "a")] => "[c] 1 11";
        "the recovery key": &[update(11, 2, "a")] => "[c] 1 11";
        "after an unusable one": &[unusable(Kind::Update), update(1, 2, "a")] => "[c,a] 2 11";
        "to the current commitment": &[update(1, 1, "a"), update(1, 2, "b")] => "[c,b] 2 11";
        "to a used commitment":
            &[update(1, 2, "a"), update(2, 1, "x"), update(2, 3, "b")] => "[c,a,b] 3 11";
        "to the other chain's commitment": &[update(1, 11, "a")] => "[c,a] 11 11";
        "to a respelled commitment": &[to_odd(), update(2, 3, "b")] => "[c,a] odd 11";
    }
    table! { resolve;
        "anchored before its create": &[update(1, 2, "a"), create()] => "[c,a] 2 11";
    }
}

#[test]
fn the_recovery_chain_comes_first() {
    let first = || recover(11, 12, "r");
    let onto_2 = || recover_with(11, 12, Ok(adding("r", to(2))));
    table! { after_create;
        "a recover empties the document": &[update(1, 2, "a"), first()] => "[r] 5 12";
        "the old update key is void": &[first(), update(1, 2, "a")] => "[r] 5 12";
        "an update anchored before it": &[update(5, 6, "a"), first()] => "[r,a] 6 12";
        "anchored backwards": &[recover(12, 13, "s"), first()] => "[s] 5 13";
        "the earliest wins": &[first(), recover(11, 13, "s")] => "[r] 5 12";
        "the update key": &[recover(1, 12, "r")] => "[c] 1 11";
        "no delta": &[recover_with(11, 12, Err(Flaw::FileMissing))] => "[] - 12";
        "to the current commitment": &[recover(11, 11, "x"), first()] => "[r] 5 12";
        "to a used commitment": &[first(), recover(12, 11, "x")] => "[r] 5 12";
        "used update commitments are forgotten":
            &[update(1, 9, "x"), onto_2(), update(2, 1, "a")] => "[r,a,x] 9 12";
        "a deactivate": &[deactivate(11), update(1, 2, "a")] => "[] - -";
        "a deactivate by the update key": &[deactivate(1)] => "[c] 1 11";
        "a deactivate before a recover": &[deactivate(11), first()] => "[] - -";
        "a deactivate by a spent key": &[first(), deactivate(11)] => "[r] 5 12";
        "a deactivate by the new key": &[first(), deactivate(12)] => "[] - -";
    }
}

#[test]
fn an_update_fills_the_nulls_that_came_before_it() {
    let jwks = |operations: &[Operation]| {
        join(
            state(operations)
                .unwrap()
                .document
                .keys
                .iter()
                .map(|key| &key.jwk),
        )
    };
    table! { jwks;
        "a create": &[create()] => r#"{"n":null}"#;
        "a recover": &[create(), recover(11, 12, "r")] => r#"{"n":null}"#;
        "an update": &[create(), update(1, 2, "a")] => r#"{"n":{}},{"n":null}"#;
        "a skipped update": &[create(), update(1, 1, "a")] => r#"{"n":null}"#;
    }
}

/// Counts the look-ups.
struct Counted(InMemory, usize);

impl History for Counted {
    type Error = std::convert::Infallible;

    fn first_create(&mut self) -> Result<Option<Anchored>, Self::Error> {
        self.1 += 1;
        self.0.first_create()
    }

    fn first_under(
        &mut self,
        chain: Chain,
        commit: &[u8; 32],
        from: AnchorNumber,
    ) -> Result<Option<Anchored>, Self::Error> {
        self.1 += 1;
        self.0.first_under(chain, commit, from)
    }
}

#[test]
fn what_a_stranger_can_anchor_again_costs_a_few_look_ups() {
    let (mut history, mut draft) = (Counted(InMemory::default(), 0), None);
    let mut cost = |number, operation| {
        let stamp = Stamp {
            number: AnchorNumber(number),
            time: 0,
        };
        let added = Anchored { stamp, operation };
        history.0.insert(added.clone());
        history.1 = 0;
        if advance(&mut draft, added, &mut history) == Ok(Advance::NeedsFold) {
            draft = fold(&mut history).unwrap().map(Draft::from);
        }
        history.1
    };
    cost(1, create());
    for key in 1..200 {
        assert_eq!(cost(u64::from(key) * 10, update(key, key + 1, "a")), 1);
    }
    cost(3000, update(200, 1, "loop"));
    assert_eq!(
        cost(3001, update(200, 1, "loop")),
        2,
        "an update to a used commitment"
    );
    assert_eq!(
        cost(3002, update(5, 6, "a")),
        0,
        "an update that has applied"
    );
    assert_eq!(
        cost(55, update(5, 6, "a")),
        2,
        "the same in a batch that comes late"
    );
    assert_eq!(cost(3003, create()), 0, "the create");
}

#[test]
fn recovers_onto_one_old_chain_do_not_multiply_the_timeline() {
    let updates = (20..220).map(|key| update(if key == 20 { 1 } else { key }, key + 1, "a"));
    let recovers = (11..211).map(|key| recover_with(key, key + 1, Ok(adding("r", to(1)))));
    let mut history = InMemory::default();
    for (at, operation) in (1..).zip([create()].into_iter().chain(updates).chain(recovers)) {
        history.insert(Anchored {
            stamp: Stamp {
                number: AnchorNumber(at),
                time: 0,
            },
            operation,
        });
    }
    let mut steps = Vec::new();
    let Ok(timeline) = Timeline::of(&mut history, |step, _| {
        steps.push(step);
        Ok::<_, std::convert::Infallible>(())
    });
    assert!(
        timeline.is_abridged() && steps.len() < 2500,
        "{}",
        steps.len()
    );
    // After the gap come the last recover and its 200 updates.
    assert!(matches!(steps[steps.len() - 202], Step::Gap));
}
