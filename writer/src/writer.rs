//! The writer's loop. Each turn works out what to do from the queue, the index and the node alone,
//! so a crash at any point is followed by the same turn again.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use sidelight_base::ThrottledLog;
use sidelight_cas::{Inbox, Kubo, Sources};
use sidelight_index::{Index, Tip};
use sidelight_ledger::{BitcoinCore, Coin, Key};
use sidelight_protocol::{LedgerHash, Lock, LockId};
use tokio::sync::Notify;

use crate::queue::Queue;
use crate::{Error, Fees};

const TURN: Duration = Duration::from_millis(250);
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub struct Settings {
    pub batch_size: u32,
    pub batch_timeout: Duration,
    pub fees: Fees,
    /// Satoshis in any 24 hours.
    pub daily_budget: u64,
    pub lock_id: Option<LockId>,
}

/// What a writer works with.
pub struct Parts {
    pub key: Key,
    pub index: Index,
    pub ledger: Arc<BitcoinCore>,
    /// Where files are added.
    pub kubo: Kubo,
    /// That same daemon, as an observer reads from it.
    pub read_back: Arc<Sources>,
    pub ipfs_timeout: Duration,
}

pub struct Writer {
    pub(crate) key: Key,
    pub(crate) index: Index,
    pub(crate) ledger: Arc<BitcoinCore>,
    pub(crate) kubo: Kubo,
    pub(crate) read_back: Arc<Sources>,
    pub(crate) ipfs_timeout: Duration,
    pub(crate) inbox: Inbox,
    pub(crate) settings: Settings,
    pub(crate) wake: Notify,
    queue: Mutex<Queue>,
    /// The lock in force, and the tip at which that was found.
    pub(crate) lock: Mutex<(LedgerHash, Option<Lock>)>,
    /// Why the last turn could not go on.
    pub(crate) waiting: Mutex<Option<String>>,
}

/// What the loop may forget without harm.
#[derive(Default)]
pub(crate) struct Memory {
    pub coins: BTreeSet<Coin>,
    /// The tip at the last search for coins.
    pub searched_at: Option<LedgerHash>,
    /// The flight that was last looked after, the tip then, and when.
    pub tended: Option<(u64, LedgerHash, u64)>,
    /// The flights whose files this process has handed to IPFS and to the observer.
    pub published: BTreeSet<u64>,
}

impl Writer {
    pub fn open(data_dir: &Path, settings: Settings, parts: Parts) -> Result<Arc<Writer>, Error> {
        let Parts {
            key,
            index,
            ledger,
            kubo,
            read_back,
            ipfs_timeout,
        } = parts;
        let (queue, inbox) = (
            Mutex::new(Queue::open(&data_dir.join("writer"))?),
            Inbox::of(data_dir),
        );
        let (wake, lock, waiting) = Default::default();
        Ok(Arc::new(Writer {
            key,
            index,
            ledger,
            kubo,
            read_back,
            ipfs_timeout,
            inbox,
            settings,
            wake,
            queue,
            lock,
            waiting,
        }))
    }

    pub(crate) fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Works until it is dropped, which is safe at any point.
    pub async fn run(self: Arc<Self>) -> Infallible {
        let (mut memory, mut log) = (Memory::default(), ThrottledLog::default());
        loop {
            let fault = self.turn(&mut memory).await.err();
            self.queue().cutting.clear();
            *self.waiting.lock().unwrap_or_else(PoisonError::into_inner) =
                fault.as_ref().map(Error::to_string);
            match fault {
                None => {
                    tokio::time::sleep(TURN / 5).await;
                    _ = tokio::time::timeout(TURN, self.wake.notified()).await;
                }
                Some(Error::Behind) => tokio::time::sleep(TURN).await,
                Some(error) => {
                    log.warn(error);
                    tokio::time::sleep(PAUSE_AFTER_FAULT).await;
                }
            }
        }
    }

    async fn turn(&self, memory: &mut Memory) -> Result<(), Error> {
        if self.queue().entries.is_empty() && self.queue().flights.is_empty() {
            return Ok(());
        }
        let status = self.index.status();
        let tip = status
            .totals
            .tip
            .filter(|_| status.scanned)
            .ok_or(Error::Behind)?;
        // A writer's second anchor in a block is ignored, so there is one in flight at most.
        if self.see_flights_through(tip, memory).await? {
            self.cut_if_due(tip, memory).await?;
        }
        Ok(())
    }

    /// Fails unless both the index and the node are still at `tip`, so that what the index lacks is
    /// not confirmed.
    pub(crate) async fn still_at(&self, tip: Tip) -> Result<(), Error> {
        let same =
            self.ledger.info().await?.hash == tip.hash && self.index.totals().tip == Some(tip);
        if same { Ok(()) } else { Err(Error::Behind) }
    }
}
