//! The writer's loop. Each step works out what to do from the queue, the index and the node alone,
//! so a crash at any point is followed by the same step again.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use sidelight_base::{ThrottledLog, lock};
use sidelight_cas::{Inbox, Kubo, Sources};
use sidelight_index::{Index, Tip};
use sidelight_ledger::{BitcoinCore, Coin, Key};
use sidelight_protocol::{LedgerHash, Lock, LockId};
use tokio::sync::Notify;

use crate::queue::Queue;
use crate::{Error, Fees};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two steps, however often the loop is woken.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);

/// When to cut a batch, and what its anchor may cost.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The most operations in a batch, if the lock allows so many.
    pub batch_size: u32,
    /// How long the oldest operation waits for its batch to fill.
    pub batch_timeout: Duration,
    pub fees: Fees,
    /// Satoshis in any 24 hours.
    pub daily_budget: u64,
    /// The value-time lock that buys larger batches.
    pub lock_id: Option<LockId>,
}

/// What a writer works with.
pub struct Dependencies {
    /// Signs the anchors, and holds the coins that pay for them.
    pub key: Key,
    pub index: Index,
    pub ledger: Arc<BitcoinCore>,
    /// Where files are added.
    pub kubo: Kubo,
    /// That same daemon, as an observer reads from it.
    pub read_back: Arc<Sources>,
    /// For each block that is read back.
    pub ipfs_timeout: Duration,
}

/// Takes operations with [`Writer::submit`], and anchors them while [`Writer::run`] is polled.
pub struct Writer {
    pub(crate) key: Key,
    pub(crate) index: Index,
    pub(crate) ledger: Arc<BitcoinCore>,
    pub(crate) kubo: Kubo,
    pub(crate) read_back: Arc<Sources>,
    pub(crate) ipfs_timeout: Duration,
    pub(crate) inbox: Inbox,
    pub(crate) settings: Settings,
    /// Tells the loop that the queue has changed.
    pub(crate) wake: Notify,
    queue: Mutex<Queue>,
    pub(crate) cached_lock: Mutex<CachedLock>,
    /// Why the last step could not go on.
    pub(crate) last_error: Mutex<Option<String>>,
}

/// The value-time lock in force, and the tip at which that was found.
#[derive(Default)]
pub(crate) struct CachedLock {
    pub tip: LedgerHash,
    pub lock: Option<Lock>,
}

/// What the loop may forget without harm.
#[derive(Default)]
pub(crate) struct Cache {
    /// The key's coins, as far as known. Each is checked before it is spent.
    pub coins: BTreeSet<Coin>,
    /// The tip at the last search for coins.
    pub coins_searched_at: Option<LedgerHash>,
    pub last_mempool_check: Option<MempoolCheck>,
    /// The batches whose files this process has handed to IPFS and to the observer.
    pub published: BTreeSet<u64>,
}

/// A check that found a batch's anchor in the mempool, or put it there.
#[derive(Clone, Copy)]
pub(crate) struct MempoolCheck {
    pub batch_number: u64,
    pub tip: LedgerHash,
    /// Unix milliseconds.
    pub checked_at: u64,
}

impl Writer {
    /// Opens the queue in the data folder, or makes an empty one.
    pub fn open(
        data_dir: &Path,
        settings: Settings,
        dependencies: Dependencies,
    ) -> Result<Arc<Writer>, Error> {
        let queue = Queue::open(&data_dir.join("writer"))?;
        Ok(Arc::new(Writer {
            key: dependencies.key,
            index: dependencies.index,
            ledger: dependencies.ledger,
            kubo: dependencies.kubo,
            read_back: dependencies.read_back,
            ipfs_timeout: dependencies.ipfs_timeout,
            inbox: Inbox::of(data_dir),
            settings,
            wake: Notify::new(),
            queue: Mutex::new(queue),
            cached_lock: Mutex::default(),
            last_error: Mutex::default(),
        }))
    }

    pub(crate) fn queue(&self) -> MutexGuard<'_, Queue> {
        lock(&self.queue)
    }

    /// Works until it is dropped, which is safe at any point.
    pub async fn run(self: Arc<Self>) -> Infallible {
        let mut cache = Cache::default();
        let mut log = ThrottledLog::default();
        loop {
            let error = self.step(&mut cache).await.err();
            self.queue().cutting.clear();
            *lock(&self.last_error) = error.as_ref().map(Error::to_string);
            match error {
                None => {
                    tokio::time::sleep(MIN_PAUSE).await;
                    _ = tokio::time::timeout(POLL_INTERVAL, self.wake.notified()).await;
                }
                Some(Error::Behind) => tokio::time::sleep(POLL_INTERVAL).await,
                Some(error) => {
                    log.warn(error);
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn step(&self, cache: &mut Cache) -> Result<(), Error> {
        if self.queue().entries.is_empty() && self.queue().batches.is_empty() {
            return Ok(());
        }
        let status = self.index.status();
        let tip = match status.totals.tip {
            Some(tip) if status.scanned => tip,
            _ => return Err(Error::Behind),
        };
        // A writer's second anchor in a block is ignored, so there is one in flight at most.
        let are_all_indexed = self.check_batches_in_flight(tip, cache).await?;
        if are_all_indexed {
            self.cut_if_due(tip, cache).await?;
        }
        Ok(())
    }

    /// Fails unless both the index and the node are still at `tip`, so that what the index lacks is
    /// not confirmed.
    pub(crate) async fn check_tip(&self, tip: Tip) -> Result<(), Error> {
        let is_at_tip =
            self.ledger.info().await?.hash == tip.hash && self.index.totals().tip == Some(tip);
        if is_at_tip {
            Ok(())
        } else {
            Err(Error::Behind)
        }
    }
}
