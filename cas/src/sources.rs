//! The list of sources, tried in turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use prometheus::{IntCounterVec, Opts};

use crate::places::Places;
use crate::{Allowance, Block, Cid, Endpoint, Source};

/// How many downloads may be large at once: one for each core, and one being committed. Each holds at most a batch's
/// files and what is read from them.
fn large_downloads() -> usize {
    std::thread::available_parallelism().map_or(3, |cores| (cores.get() + 1).clamp(3, 5))
}

#[derive(Debug)]
pub struct Sources {
    sources: Vec<Source>,
    places: Arc<Places>,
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
    pub fn new(http: &reqwest::Client, endpoints: Vec<Endpoint>, timeout: Duration) -> Sources {
        let opts =
            Opts::new("sidelight_source_errors_total", "Requests for a block that a file source did not satisfy");
        let errors = IntCounterVec::new(opts, &["source", "kind"]).expect("the names are valid");
        let sources = endpoints
            .into_iter()
            .map(|endpoint| Source::new(http.clone(), endpoint, timeout, errors.clone()))
            .collect();
        Sources { sources, places: Places::new(large_downloads()), errors }
    }

    pub fn all(&self) -> &[Source] {
        &self.sources
    }

    pub fn errors(&self) -> IntCounterVec {
        self.errors.clone()
    }

    /// Says so, with each source's reason, if none of them can be reached.
    pub async fn outage(&self) -> Option<String> {
        if self.sources.is_empty() {
            return Some("there is no file source; set ipfs.api or ipfs.gateways".to_owned());
        }
        let mut reasons = Vec::new();
        for source in &self.sources {
            reasons.push(format!("{} {}", source.endpoint, source.outage().await?));
        }
        Some(format!("no file source answers: {}", reasons.join(", and ")))
    }

    /// A session of a higher `rank` is newer work, which older downloads that stall must not delay.
    pub fn session(self: &Arc<Self>, rank: u64) -> Session {
        Session {
            sources: self.clone(),
            allowance: Allowance::new(self.places.clone(), rank),
            last_good: AtomicUsize::new(0),
        }
    }
}

/// The downloads of related files. The source that had one block is asked first for the next.
#[derive(Debug)]
pub struct Session {
    sources: Arc<Sources>,
    pub allowance: Allowance,
    last_good: AtomicUsize,
}

impl Session {
    pub async fn block(&self, cid: &Cid, limit: usize) -> Result<Block, Unavailable> {
        let last_good = self.last_good.load(Ordering::Relaxed);
        let mut order: Vec<_> = self.sources.sources.iter().enumerate().collect();
        order.sort_by_cached_key(|(place, source)| (source.is_distrusted(), *place != last_good));
        let (mut reached, mut answered) = (false, false);
        for (place, source) in order {
            match source.block(cid, limit, &self.allowance).await {
                Ok(block) => {
                    self.last_good.store(place, Ordering::Relaxed);
                    return Ok(block);
                }
                Err(failure) => {
                    reached |= failure.reached();
                    answered |= failure.answered();
                }
            }
        }
        Err(Unavailable { reached, answered })
    }
}
