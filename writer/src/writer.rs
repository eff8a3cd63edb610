//! The writer's loop. Each step works out what to do from the queue, the index and the node alone,
//! so a crash at any point is followed by the same step again.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use sidelight_base::{ThrottledLog, lock, spawn_blocking};
use sidelight_cas::{Inbox, Kubo, Sources};
use sidelight_index::{Index, MAX_LAG, StaleReason, Tip};
use sidelight_ledger::{BitcoinCore, Key};
use sidelight_protocol::{Height, LedgerHash, Lock, LockId, Suffix};
use tokio::sync::Notify;

use crate::in_flight::Flight;
use crate::queue::Queue;
use crate::wallet::Wallet;
use crate::{Error, Fees};

const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// The least time between two steps, however often the loop is woken.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(1);
const COUNT_PEERS_EVERY: Duration = Duration::from_secs(15);

/// What to tell an operator whose IPFS daemon has no peers.
pub const NO_PEERS: &str = "the writer's IPFS daemon has no peers, so no other node can fetch the \
    batches that it pays to anchor; let the daemon go online, and open its swarm port";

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
    pub(crate) creates: Arc<Mutex<BTreeSet<(Suffix, u64)>>>,
    pub(crate) cached_lock: Mutex<CachedLock>,
    pub(crate) condition: Mutex<Condition>,
    data_dir: PathBuf,
}

/// What the loop has last seen, for the reports.
#[derive(Clone, Default)]
pub(crate) struct Condition {
    /// Why the last step could not go on.
    pub error: Option<String>,
    /// The satoshis that are confirmed, and those of them that are not newly mined.
    pub balance: Option<(u64, u64)>,
    pub has_no_peers: bool,
    /// A request has come through a proxy, and there is no token.
    pub is_exposed: bool,
}

/// The value-time lock in force, and the tip at which that was found.
#[derive(Default)]
pub(crate) struct CachedLock {
    pub tip: LedgerHash,
    pub lock: Option<Lock>,
}

/// What the loop may forget without harm.
pub(crate) struct Cache {
    pub wallet: Wallet,
    /// The tip and the last event at the last review.
    pub reviewed_at: Option<(LedgerHash, u64)>,
    /// The Bitcoin node's best header when it last lacked blocks. Those were mined while nothing of
    /// ours could reach a miner.
    pub caught_up_at: Height,
    /// The tip at which each abandoned batch was first found unable to confirm.
    pub conflicted_at: HashMap<u64, Height>,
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
            creates: queue.creates.clone(),
            queue: Mutex::new(queue),
            cached_lock: Mutex::default(),
            condition: Mutex::default(),
            data_dir: data_dir.to_owned(),
        }))
    }

    pub(crate) fn queue(&self) -> MutexGuard<'_, Queue> {
        lock(&self.queue)
    }

    /// Works until it is dropped, which is safe at any point.
    pub async fn run(self: Arc<Self>) -> Infallible {
        tokio::select! {
            never = self.keep_stepping() => never,
            never = self.watch_peers() => never,
        }
    }

    async fn watch_peers(&self) -> Infallible {
        loop {
            let has_none = matches!(self.kubo.peers().await, Ok(Some(0)));
            let had_none = std::mem::replace(&mut lock(&self.condition).has_no_peers, has_none);
            if has_none && !had_none {
                tracing::warn!("{NO_PEERS}");
            }
            tokio::time::sleep(COUNT_PEERS_EVERY).await;
        }
    }

    async fn keep_stepping(self: &Arc<Self>) -> Infallible {
        let mut cache = Cache {
            wallet: Wallet::open(&self.data_dir, &self.key, self.index.network()),
            reviewed_at: None,
            caught_up_at: Height(0),
            conflicted_at: HashMap::new(),
            last_mempool_check: None,
            published: BTreeSet::new(),
        };
        let mut log = ThrottledLog::default();
        loop {
            let error = self.step(&mut cache).await.err();
            lock(&self.condition).error = error.as_ref().map(Error::to_string);
            match error {
                None => {
                    tokio::time::sleep(MIN_PAUSE).await;
                    _ = tokio::time::timeout(POLL_INTERVAL, self.wake.notified()).await;
                }
                Some(Error::Behind | Error::NotCurrent(_)) => {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
                Some(error) => {
                    log.warn(error);
                    tokio::time::sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn step(self: &Arc<Self>, cache: &mut Cache) -> Result<(), Error> {
        let tip = match self.current_tip(cache) {
            Err(_) if self.queue().entries.is_empty() => return Ok(()),
            tip => tip?,
        };
        let flight = self.check_batches_in_flight(tip, cache).await;
        let version = Some((tip.hash, self.index.totals().events));
        if cache.reviewed_at != version {
            let writer = self.clone();
            spawn_blocking(move || writer.review()).await?;
            cache.reviewed_at = version;
        }
        // The balance is reported even while something holds the writer up.
        let followed = self.follow_coins(tip, cache).await;
        // A writer's second anchor in a block is ignored, so there is one in flight at most.
        if let Flight::Free(replacing) = flight? {
            followed?;
            self.cut_if_due(replacing, tip, cache).await?;
        }
        Ok(())
    }

    /// The index's tip, if the node is current. Otherwise nothing is cut or raised, since neither
    /// what the index lacks nor the count of blocks means anything.
    fn current_tip(&self, cache: &mut Cache) -> Result<Tip, Error> {
        let status = self.index.status();
        if let Some(stale) = status.stale {
            if stale.reason == StaleReason::LedgerBehind
                && let Some(ledger) = self.index.watch().borrow().report.ledger
            {
                cache.caught_up_at = ledger.headers;
            }
            return Err(Error::NotCurrent(stale.message));
        }
        let tip = status.totals.tip.filter(|_| status.scanned);
        tip.ok_or(Error::Behind)
    }

    /// Brings the wallet to `tip`, or beyond.
    pub(crate) async fn follow_coins(&self, tip: Tip, cache: &mut Cache) -> Result<(), Error> {
        if cache.wallet.is_at(tip.hash) {
            return Ok(());
        }
        if lock(&self.condition).balance.is_none() && !self.queue().entries.is_empty() {
            let cause = "the writer is looking for its coins, which may take minutes";
            lock(&self.condition).error.get_or_insert(cause.to_owned());
        }
        cache.wallet.catch_up(&self.ledger).await?;
        let mature = cache.wallet.mature_coins();
        let mature = mature.iter().map(|coin| coin.value).sum();
        lock(&self.condition).balance = Some((cache.wallet.balance(), mature));
        Ok(())
    }

    /// Fails unless both the index and the node are still at `tip`, so that what the index lacks is
    /// not confirmed. Returns the height of the node's best header.
    pub(crate) async fn check_tip(&self, tip: Tip) -> Result<Height, Error> {
        let node = self.ledger.info().await?;
        let is_at_tip = node.hash == tip.hash && self.index.totals().tip == Some(tip);
        if is_at_tip && node.headers <= tip.height.plus(MAX_LAG) {
            Ok(node.headers.max(tip.height))
        } else {
            Err(Error::Behind)
        }
    }
}
