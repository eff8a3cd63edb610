//! Runs the two followers of the feed. They read from the index at their own pace, so NATS never
//! slows the observer.

use std::convert::Infallible;
use std::sync::Arc;

use sidelight_base::ThrottledLog;
use sidelight_index::Index;

use super::connect::Nats;
use super::follower::{Follower, Lag, PAUSE};
use super::{Settings, events, states};

pub struct Publisher {
    index: Index,
    settings: Settings,
    events: Follower,
    states: Follower,
}

impl Publisher {
    pub fn new(index: Index, settings: Settings) -> Arc<Publisher> {
        Arc::new(Publisher {
            index,
            settings,
            events: Follower::default(),
            states: Follower::default(),
        })
    }

    /// The lag of the stream of events, and of the buckets.
    pub fn lags(&self) -> [(&'static str, Lag); 2] {
        let last = self.index.totals().events;
        [("events", &self.events), ("states", &self.states)].map(|(name, follower)| {
            let known = follower.lock().clone();
            (
                name,
                Lag {
                    lag: last.saturating_sub(known.seq),
                    ..known
                },
            )
        })
    }

    /// Publishes until it is dropped.
    pub async fn run(self: Arc<Self>) -> Infallible {
        let Publisher {
            index,
            settings,
            events,
            states,
        } = &*self;
        let mut log = ThrottledLog::default();
        let nats = loop {
            match Nats::connect(settings).await {
                Ok(nats) => break nats,
                Err(error) => [events, states]
                    .into_iter()
                    .for_each(|follower| follower.failed(&error, &mut log)),
            }
            tokio::time::sleep(PAUSE).await;
        };
        tokio::select! {
            never = events.keep(|| events::publish(&nats, index, settings, events)) => never,
            never = states.keep(|| states::mirror(&nats, index, settings, states)) => never,
        }
    }
}
