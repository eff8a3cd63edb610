//! The list of sources, asked in turn.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use prometheus::{IntCounterVec, Opts};
use sidelight_base::lock;

use crate::body::Download;
use crate::failure::Failure;
use crate::http::{Endpoint, Http, HttpSettings};
use crate::source::{Source, Want};

/// Every configured source, in the order of the settings.
#[derive(Debug)]
pub struct Sources {
    sources: Mutex<Arc<[Arc<Source>]>>,
    settings: HttpSettings,
    errors: IntCounterVec,
}

/// No source gave the block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unavailable {
    /// At least one was reached.
    pub reached: bool,
    /// At least one of those works.
    pub answered: bool,
}

impl Sources {
    /// It fails only if HTTPS cannot be set up.
    pub fn new(endpoints: Vec<Endpoint>, settings: &HttpSettings) -> reqwest::Result<Sources> {
        let opts = Opts::new(
            "sidelight_source_errors_total",
            "Requests for a block that a file source did not satisfy",
        );
        let errors = IntCounterVec::new(opts, &["source", "kind"]).expect("the names are valid");
        let sources = Sources {
            sources: Mutex::default(),
            settings: settings.clone(),
            errors,
        };
        for endpoint in endpoints {
            sources.add(endpoint)?;
        }
        Ok(sources)
    }

    /// Adds one after the others.
    pub fn add(&self, endpoint: Endpoint) -> reqwest::Result<Arc<Source>> {
        let source = Arc::new(Source::new(
            Http::new(endpoint, &self.settings)?,
            self.errors.clone(),
        ));
        let mut sources = lock(&self.sources);
        *sources = sources.iter().cloned().chain([source.clone()]).collect();
        Ok(source)
    }

    pub fn remove(&self, source: &Arc<Source>) {
        let mut sources = lock(&self.sources);
        *sources = sources
            .iter()
            .filter(|other| !Arc::ptr_eq(other, source))
            .cloned()
            .collect();
    }

    pub fn all(&self) -> Arc<[Arc<Source>]> {
        lock(&self.sources).clone()
    }

    /// The counter of failures, for the metrics.
    pub fn errors(&self) -> IntCounterVec {
        self.errors.clone()
    }

    /// Whether every source has asked to be left alone for now.
    pub fn are_all_resting(&self) -> bool {
        let sources = self.all();
        !sources.is_empty() && sources.iter().all(|source| source.is_resting())
    }

    /// Says so, with each source's reason, if none of them can be reached.
    pub async fn outage(&self) -> Option<String> {
        let sources = self.all();
        if sources.is_empty() {
            return Some("there is no file source; set ipfs.api or ipfs.gateways".to_owned());
        }
        let mut reasons = Vec::new();
        for source in sources.iter() {
            reasons.push(format!("{} {}", source.endpoint(), source.outage().await?));
        }
        Some(format!(
            "no file source answers: {}",
            reasons.join(", and ")
        ))
    }

    pub fn session(&self) -> Session {
        Session {
            sources: self.all(),
            last_good: AtomicUsize::new(0),
        }
    }
}

/// The downloads of related files. The source that had one block is asked first for the next.
#[derive(Debug)]
pub struct Session {
    sources: Arc<[Arc<Source>]>,
    last_good: AtomicUsize,
}

impl Session {
    /// Asks each source until one gives the block. Those that are resting come last, and are waited
    /// for, so every working source has had its chance when this fails.
    pub async fn block(&self, want: &Want) -> Result<Download, Unavailable> {
        let last_good = self.last_good.load(Ordering::Relaxed);
        let mut unasked: Vec<(usize, &Arc<Source>)> = self.sources.iter().enumerate().collect();
        unasked.sort_by_cached_key(|(position, source)| {
            (source.is_distrusted(), *position != last_good)
        });
        let mut unavailable = Unavailable {
            reached: false,
            answered: false,
        };
        for wait_for_rest in [false, true] {
            for (position, source) in std::mem::take(&mut unasked) {
                match source.block(want, wait_for_rest).await {
                    Ok(download) => {
                        self.last_good.store(position, Ordering::Relaxed);
                        return Ok(download);
                    }
                    Err(Failure::Limited) => unasked.push((position, source)),
                    Err(failure) => {
                        unavailable.reached |= failure.reached();
                        unavailable.answered |= failure.answered();
                    }
                }
            }
        }
        Err(unavailable)
    }
}
