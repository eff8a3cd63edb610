//! How long each stage of the pipeline takes.

use prometheus::{Histogram, HistogramOpts, HistogramVec, Registry};

pub(crate) struct Stages {
    /// One block, from the request to its summary.
    pub scan: Histogram,
    /// One file, from its first block to its last.
    pub fetch: Histogram,
    /// One reading of a batch's stored files.
    pub read: Histogram,
    pub commit: Histogram,
}

impl Stages {
    pub fn new(registry: &Registry) -> Stages {
        let opts = HistogramOpts::new(
            "sidelight_stage_seconds",
            "Time for one block, file or commit in a stage of the pipeline",
        )
        .buckets(vec![0.001, 0.01, 0.05, 0.25, 1.0, 5.0, 30.0]);
        let stages = HistogramVec::new(opts, &["stage"]).expect("the names are valid");
        _ = registry.register(Box::new(stages.clone()));
        let [scan, fetch, read, commit] =
            ["scan", "fetch", "read", "commit"].map(|stage| stages.with_label_values(&[stage]));
        Stages {
            scan,
            fetch,
            read,
            commit,
        }
    }
}
