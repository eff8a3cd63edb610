//! A resolver's sight of the buckets. It keeps nothing but the layout.

use std::convert::Infallible;
use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::time::Duration;

use sidelight_index::StoredState;
use sidelight_observer::Complaints;
use sidelight_observer::now;
use sidelight_protocol::{AnchorNumber, Suffix};
use sidelight_resolver::{Absence, Found, Lookup};

use super::connect::Nats;
use super::layout::{Bucket, FleetStatus, OPERATION_HEADER, PARTS_HEADER, UNBORN_HEADER};
use super::{Error, Settings};

const REFRESH: Duration = Duration::from_millis(500);

pub struct Fleet {
    settings: Settings,
    nats: OnceLock<Nats>,
    /// The last status seen, for the network's name and the number of shards.
    known: RwLock<Option<Arc<FleetStatus>>>,
}

impl FleetStatus {
    /// How long ago the states were last known to be current.
    pub fn age(&self) -> Duration {
        Duration::from_millis(now().saturating_sub(self.fresh_at))
    }
}

impl Fleet {
    pub fn new(settings: Settings) -> Arc<Fleet> {
        Arc::new(Fleet { settings, nats: OnceLock::new(), known: RwLock::default() })
    }

    /// Connects, and keeps the layout current, until it is dropped.
    pub async fn run(self: Arc<Self>) -> Infallible {
        let mut complaints = Complaints::default();
        loop {
            if self.nats.get().is_none() {
                match Nats::connect(&self.settings).await {
                    Ok(nats) => _ = self.nats.set(nats),
                    Err(error) => complaints.warn_of(error),
                }
            }
            if let (Some(_), Err(error)) = (self.nats.get(), self.status().await) {
                complaints.warn_of(error);
            }
            tokio::time::sleep(REFRESH).await;
        }
    }

    fn nats(&self) -> Result<&Nats, Error> {
        self.nats.get().ok_or_else(|| Error::Unreachable("no server is connected".into()))
    }

    /// The status as NATS has it now.
    pub async fn status(&self) -> Result<Arc<FleetStatus>, Error> {
        let status = Arc::new(self.nats()?.status().await?.ok_or(Error::Empty)?);
        *self.known.write().unwrap_or_else(PoisonError::into_inner) = Some(status.clone());
        Ok(status)
    }

    /// The last status seen, or else the present one.
    pub async fn layout(&self) -> Result<Arc<FleetStatus>, Error> {
        let known = self.known.read().unwrap_or_else(PoisonError::into_inner).clone();
        match known {
            Some(status) => Ok(status),
            None => self.status().await,
        }
    }

    pub async fn look_up(&self, suffix: Option<Suffix>) -> Result<Lookup, Error> {
        let Some(suffix) = suffix else { return Ok(Err(Absence::default())) };
        // Parts may be replaced while they are read, and the buckets may be made anew with another layout.
        for _ in 0..3 {
            let shards = self.layout().await?.shards;
            match self.read(Bucket::of(suffix, shards), suffix).await? {
                Some(Err(absence)) => match self.status().await? {
                    status if status.shards == shards => {
                        return Ok(Err(Absence { syncing: !status.synced, ..absence }));
                    }
                    _ => {}
                },
                Some(found) => return Ok(found),
                None => {}
            }
        }
        Err(Error::Unreachable("the state kept changing while it was read".into()))
    }

    async fn read(&self, bucket: Bucket, suffix: Suffix) -> Result<Option<Lookup>, Error> {
        let (nats, stream) = (self.nats()?, bucket.stream());
        let head = nats.last(&stream, &bucket.subject(suffix)).await?;
        let Some(head) = head.filter(|head| head.headers.get(OPERATION_HEADER).is_none()) else {
            return Ok(Some(Err(Absence::default())));
        };
        let number = |name| head.headers.get(name).and_then(|value| value.as_str().parse::<u64>().ok());
        let text = || String::from_utf8_lossy(&head.payload).into_owned();
        if let Some(anchor) = number(UNBORN_HEADER) {
            return Ok(Some(Err(Absence { syncing: false, create: Some((AnchorNumber(anchor), text())) })));
        }
        let mut whole = Vec::new();
        for at in 0..number(PARTS_HEADER).unwrap_or(0) {
            let Some(part) = nats.last(&stream, &bucket.subject(format!("{}.{at}", text()))).await? else {
                return Ok(None);
            };
            whole.extend(part.payload);
        }
        let stored = StoredState::decode(if whole.is_empty() { &head.payload } else { &whole })?;
        Ok(Some(Ok(Found { stored, next: None })))
    }
}
