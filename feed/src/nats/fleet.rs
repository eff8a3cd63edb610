//! A resolver's sight of the buckets. It keeps their status, and what it has read under that.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use sidelight_base::{ThrottledLog, lock};
use sidelight_index::StoredState;
use sidelight_protocol::{AnchorNumber, Suffix};
use sidelight_resolver::{Absence, Found, Lookup};

use super::cache::{Cache, Stored};
use super::connect::Nats;
use super::layout::{Bucket, FleetStatus, OPERATION_HEADER, PARTS_HEADER, UNBORN_HEADER};
use super::marks::Fit;
use super::{Error, Settings};

const REFRESH: Duration = Duration::from_millis(500);
/// For this long after the buckets were checked against their marks, a state that is found in them
/// is believed.
const CHECK_LASTS: Duration = Duration::from_secs(1);

pub struct Fleet {
    settings: Settings,
    nats: OnceLock<Nats>,
    known: RwLock<Option<Known>>,
}

/// The last status that the buckets were found to fit.
#[derive(Clone)]
struct Known {
    status: Arc<FleetStatus>,
    /// When that was, and on which of the client's connections. Absent once a later check has
    /// failed.
    checked: Option<(Instant, u64)>,
    /// It passes from one status to the next for as long as they describe the same states.
    cache: Arc<Mutex<Cache>>,
}

fn has_same_states(old: &FleetStatus, new: &FleetStatus) -> bool {
    !(old.writing || new.writing)
        && (&old.index_id, old.seq, &old.marks) == (&new.index_id, new.seq, &new.marks)
}

impl Fleet {
    pub fn new(settings: Settings) -> Arc<Fleet> {
        Arc::new(Fleet {
            settings,
            nats: OnceLock::new(),
            known: RwLock::default(),
        })
    }

    /// Connects, and keeps the status current, until it is dropped.
    pub async fn run(self: Arc<Self>) -> Infallible {
        let mut log = ThrottledLog::default();
        loop {
            if self.nats.get().is_none() {
                match Nats::connect(&self.settings).await {
                    Ok(nats) => _ = self.nats.set(nats),
                    Err(error) => log.warn(error),
                }
            }
            if let (Some(_), Err(error)) = (self.nats.get(), self.status().await) {
                log.warn(error);
            }
            tokio::time::sleep(REFRESH).await;
        }
    }

    fn nats(&self) -> Result<&Nats, Error> {
        self.nats
            .get()
            .ok_or_else(|| Error::Unreachable("no server is connected".into()))
    }

    fn known(&self) -> Option<Known> {
        self.known
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
    }

    /// The status as NATS has it now. It fails unless every bucket holds what that says.
    pub async fn status(&self) -> Result<Arc<FleetStatus>, Error> {
        let checked = Some((Instant::now(), self.nats()?.connections()));
        let status = Arc::new(self.checked_status(None).await?);
        let mut known = self.known.write().unwrap_or_else(PoisonError::into_inner);
        if known.as_ref().is_none_or(|known| known.checked < checked) {
            let same = known
                .take()
                .filter(|old| old.checked.is_some() && has_same_states(&old.status, &status));
            *known = Some(Known {
                status: status.clone(),
                checked,
                cache: same.map(|old| old.cache).unwrap_or_default(),
            });
        }
        Ok(status)
    }

    /// Checks the bucket of one DID, or all.
    async fn checked_status(&self, only: Option<Suffix>) -> Result<FleetStatus, Error> {
        let check = async {
            let (nats, earlier) = (self.nats()?, self.last_status());
            let status = nats.status().await?.ok_or(Error::Empty)?;
            let has_gone_back = earlier.is_some_and(|earlier| {
                earlier.index_id == status.index_id
                    && status.seq < earlier.seq
                    && status.fresh_at < earlier.fresh_at
            });
            let is_wanted = |shard: &u32| {
                only.is_none_or(|did| Bucket::of(did, status.shards) == Bucket::States(*shard))
            };
            let is_whole = match nats
                .fit(&status, (0..status.shards).filter(is_wanted))
                .await?
            {
                Fit::Exact => true,
                Fit::Changed if status.writing => true,
                // The owner may have begun to write since the status was read.
                Fit::Changed => nats
                    .status()
                    .await?
                    .is_some_and(|now| now.writing || now.marks != status.marks),
                Fit::Lost => false,
            };
            if is_whole && !status.refilling && !has_gone_back {
                Ok(status)
            } else {
                Err(Error::Lost)
            }
        };
        check.await.inspect_err(|_| {
            if let Some(known) = self
                .known
                .write()
                .unwrap_or_else(PoisonError::into_inner)
                .as_mut()
            {
                known.checked = None;
            }
        })
    }

    pub fn last_status(&self) -> Option<Arc<FleetStatus>> {
        Some(self.known()?.status)
    }

    /// The last status seen, or else the present one.
    pub async fn layout(&self) -> Result<Arc<FleetStatus>, Error> {
        match self.last_status() {
            Some(status) => Ok(status),
            None => self.status().await,
        }
    }

    /// The last status, unless the buckets may have lost something since, as a server does when it
    /// restarts.
    fn trusted(&self) -> Option<Known> {
        let (known, nats) = (self.known()?, self.nats.get()?);
        let (at, connection) = known.checked?;
        (at.elapsed() < CHECK_LASTS && connection == nats.connections()).then_some(known)
    }

    /// A DID's state, and a status that is no newer.
    pub async fn look_up(
        &self,
        suffix: Option<Suffix>,
    ) -> Result<(Lookup, Arc<FleetStatus>), Error> {
        // Parts may be replaced while they are read, and the buckets may be made anew with another
        // layout.
        for _ in 0..3 {
            let connection = self.nats()?.connections();
            let (status, cache) = match self.trusted() {
                Some(known) => (known.status, known.cache),
                None => (Arc::new(self.checked_status(suffix).await?), Arc::default()),
            };
            let Some(suffix) = suffix else {
                return Ok((Err(Absence::default()), status));
            };
            let cached = lock(&cache).get(suffix);
            if let Some(stored) = cached {
                return Ok((describe(stored, &status)?, status));
            }
            let Some(stored) = self.read(Bucket::of(suffix, status.shards), suffix).await? else {
                continue;
            };
            let mut now = status.clone();
            // A bucket that has just been purged lacks every DID, and a long form would resolve to
            // its first keys.
            if stored.is_err() {
                now = Arc::new(self.checked_status(Some(suffix)).await?);
                if now.shards != status.shards || !now.first_marks().eq(status.first_marks()) {
                    self.status().await?;
                    continue;
                }
            } else if connection != self.nats()?.connections() {
                continue;
            }
            lock(&cache).insert(suffix, stored.clone());
            return Ok((describe(stored, &now)?, status));
        }
        Err(Error::Unreachable(
            "the state kept changing while it was read".into(),
        ))
    }

    async fn read(&self, bucket: Bucket, suffix: Suffix) -> Result<Option<Stored>, Error> {
        let (nats, stream) = (self.nats()?, bucket.stream());
        let head = nats.last(&stream, &bucket.subject(suffix)).await?;
        let Some(head) = head.filter(|head| head.headers.get(OPERATION_HEADER).is_none()) else {
            return Ok(Some(Err(Box::default())));
        };
        let number = |name| {
            head.headers
                .get(name)
                .and_then(|value| value.as_str().parse::<u64>().ok())
        };
        let text = || String::from_utf8_lossy(&head.payload).into_owned();
        if let Some(anchor) = number(UNBORN_HEADER) {
            return Ok(Some(Err(Box::new(Absence {
                create: Some((AnchorNumber(anchor), text())),
                ..Absence::default()
            }))));
        }
        let mut whole = Vec::new();
        for at in 0..number(PARTS_HEADER).unwrap_or(0) {
            let Some(part) = nats
                .last(&stream, &bucket.subject(format!("{}.{at}", text())))
                .await?
            else {
                return Ok(None);
            };
            whole.extend(part.payload);
        }
        // A copy, since the payload may be a slice of a much larger buffer.
        let bytes = if whole.is_empty() {
            &head.payload[..]
        } else {
            &whole
        };
        Ok(Some(Ok(Bytes::copy_from_slice(bytes))))
    }
}

fn describe(stored: Stored, status: &FleetStatus) -> Result<Lookup, Error> {
    Ok(match stored {
        Ok(bytes) => Ok(Found {
            stored: StoredState::decode(&bytes)?,
            next: None,
        }),
        Err(absence) => Err(Absence {
            syncing: !status.synced,
            unread: status.unread,
            ..*absence
        }),
    })
}
