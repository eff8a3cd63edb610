//! Folding one operation at a time, in any order, equals folding from scratch.

use sidelight_protocol::{
    AnchorNumber, Anchored, Delta, Fate, Flaw, Hash, InMemory, Kind, Operation, Patch, Stamp,
    Story, advance, fold,
};

/// So few commitments that chains collide, loop and share their keys.
fn operation(random: &mut fastrand::Rng, keys: u8) -> Operation {
    let mut key = || [random.u8(..keys); 32];
    let (under, [update, recovery]) = (key(), [key(), key()].map(Hash::Usual));
    let delta = Delta {
        patches: vec![Patch::RemoveKeys(Vec::new())],
        update_commitment: update,
    };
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

#[test]
fn advancing_equals_folding_from_scratch() {
    let mut longest = 0;
    for seed in 0..3000 {
        let mut random = fastrand::Rng::with_seed(seed);
        let keys = random.u8(2..14);
        let stamp = |number| Stamp {
            number: AnchorNumber(number),
            time: number as u32,
        };
        let mut operations: Vec<_> = (1..40)
            .map(|number| Anchored {
                stamp: stamp(number),
                operation: operation(&mut random, keys),
            })
            .collect();
        match seed % 3 {
            0 => random.shuffle(&mut operations),
            1 => operations.chunks_mut(4).for_each(|run| random.shuffle(run)),
            _ => {}
        }
        let (mut history, mut state) = (InMemory::default(), None);
        for added in &operations {
            let before = state.clone();
            history.insert(added.clone());
            let Ok(changed) = advance(&mut state, added.clone(), &mut history);
            assert_eq!(Ok(&state), fold(&mut history).as_ref(), "seed {seed}");
            assert!(changed || state == before, "seed {seed}");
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
