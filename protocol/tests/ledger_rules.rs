//! The ledger's rules at limits that no recording reaches.

use sidelight_protocol::{Candidate, Height, Reason, Writer, fee, select};

#[test]
fn selection_ends_with_the_anchor_that_reaches_or_passes_the_blocks_limit() {
    let outcome = |counts: &[u32]| {
        let texts: Vec<_> = [10_000; 59]
            .iter()
            .chain(counts)
            .map(|count| format!("{count}.uri"))
            .collect();
        let anchors: Vec<_> = (0..)
            .zip(&texts)
            .map(|(at, anchor)| Candidate {
                anchor,
                writer: Writer([at; 20]),
                fee: 1000 - u64::from(at),
            })
            .collect();
        select(&anchors)
            .into_iter()
            .skip(59)
            .map(Result::err)
            .collect::<Vec<_>>()
    };
    assert_eq!(outcome(&[10_000, 1]), [None, Some(Reason::BlockFull)]);
    assert_eq!(
        outcome(&[9999, 2, 1]),
        [None, Some(Reason::BlockFull), Some(Reason::BlockFull)]
    );
    assert_eq!(
        outcome(&[10_001, 9999, 1]),
        [Some(Reason::Malformed), None, None]
    );
}

#[test]
fn the_required_fee_is_the_least_that_passes() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let (count, normalized) = (random.u32(1..=10_000), random.u64(1..200_000));
        let required = fee::required(count, normalized);
        assert!(
            fee::check(required, count, normalized).is_ok()
                && fee::check(required - 1, count, normalized).is_err()
        );
    }
}

#[test]
fn the_subsidy_halves_every_210_000_blocks() {
    assert_eq!(fee::block_fees(Height(839_999), 630_000_000), 5_000_000);
    assert_eq!(fee::block_fees(Height(840_000), 300_000_000), -12_500_000);
    assert_eq!(fee::block_fees(Height(u32::MAX), 7), 7);
}
