//! The feed and the current states on NATS JetStream. `docs/scaling.md` describes the streams and
//! buckets.

mod buckets;
mod cache;
mod connect;
mod events;
mod fleet;
mod follower;
mod layout;
mod marks;
mod publisher;
mod shards;
mod states;

pub use buckets::take_over;
pub use connect::{Settings, check};
pub use events::start_over;
pub use fleet::Fleet;
pub use follower::Lag;
pub use layout::FleetStatus;
pub use publisher::Publisher;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("NATS is out of reach: {0}")]
    Unreachable(String),
    #[error(
        "the stream SIDELIGHT_EVENTS holds the feed of another index ({0}), so this node adds nothing to it; \
         to delete it and start over with this node's feed, run `sidelight nats start-over`"
    )]
    ForeignFeed(String),
    #[error(
        "the state buckets belong to another index ({0}), so this node stands by; \
         to fence that one out and take them over, run `sidelight nats take-over`"
    )]
    ForeignStates(String),
    #[error(
        "the state buckets {0}; delete the SIDELIGHT_* buckets to start over, or use another NATS account"
    )]
    Mismatch(String),
    #[error("no observer has published its states to this NATS yet")]
    Empty,
    #[error(
        "the state buckets have lost something, and cannot be used until the observer has filled them again"
    )]
    Lost,
    #[error(transparent)]
    Index(#[from] sidelight_index::Error),
    #[error(transparent)]
    Resolver(#[from] sidelight_resolver::Error),
}

impl<Kind: Clone + std::fmt::Debug + std::fmt::Display + PartialEq>
    From<async_nats::error::Error<Kind>> for Error
{
    fn from(error: async_nats::error::Error<Kind>) -> Self {
        Error::Unreachable(error.to_string())
    }
}

/// Reads the index off the threads that serve requests.
async fn blocking<T: Send + 'static>(
    read: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<T, Error> {
    tokio::task::spawn_blocking(read)
        .await
        .map_err(|error| Error::Unreachable(error.to_string()))?
}
