//! Runs the target that `TARGET` names under libFuzzer, after writing its samples into the folder
//! `CORPUS`.
#![no_main]

use std::sync::LazyLock;

use sidelight_fuzz::{TARGETS, Target, samples};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let [name, corpus] = ["TARGET", "CORPUS"]
        .map(|variable| std::env::var(variable).expect("scripts/fuzz sets this"));
    for (at, sample) in samples(&name).into_iter().enumerate() {
        std::fs::write(format!("{corpus}/sample-{at}"), sample).expect("the corpus can be written");
    }
    TARGETS
        .into_iter()
        .find(|(known, _)| *known == name)
        .expect("there is such a target")
        .1
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |bytes: &[u8]| TARGET(bytes));
