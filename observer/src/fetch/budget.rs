//! The one budget of memory for reading batches.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use sidelight_base::lock;
use sidelight_cas::Priority;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

/// What a reading claims before its size is known, which is about what a full batch takes. Nothing
/// waits for more while it holds a claim, so a larger batch counts as this too, and the files' own
/// limits bound it.
const READING_BYTES: usize = 8 << 20;

/// For all that has been read of batches whose next files are being downloaded.
const PAUSED_BYTES: usize = 16 << 20;

/// The bytes that batches may take, from when their reading starts until they are committed.
#[derive(Debug)]
pub(super) struct Budget {
    balance: Mutex<Balance>,
    paused: Arc<Semaphore>,
}

#[derive(Debug)]
struct Balance {
    free: usize,
    /// Each under its priority and a serial number.
    waiting: BTreeMap<(Priority, u64), oneshot::Sender<Claim>>,
    next_serial: u64,
}

/// A share of the budget. Dropping it gives it back.
#[derive(Debug)]
pub(super) struct Claim {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    /// Enough for a full batch for each core, read or being committed, and many small ones beside
    /// them.
    pub fn new() -> Arc<Budget> {
        let cores = std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 4));
        let free = cores * READING_BYTES + READING_BYTES / 2;
        Arc::new(Budget {
            balance: Mutex::new(Balance {
                free,
                waiting: BTreeMap::new(),
                next_serial: 0,
            }),
            paused: Arc::new(Semaphore::new(PAUSED_BYTES)),
        })
    }

    /// Room to keep a reading while it waits for a file, if there is any. Nothing waits for it.
    pub fn room_to_pause(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.paused
            .clone()
            .try_acquire_many_owned(bytes.try_into().ok()?)
            .ok()
    }

    /// Waits until a full batch fits.
    pub async fn claim(self: &Arc<Self>, priority: Priority) -> Claim {
        let (sender, granted) = oneshot::channel();
        {
            let mut balance = lock(&self.balance);
            let key = (priority, balance.next_serial);
            balance.next_serial += 1;
            balance.waiting.insert(key, sender);
        }
        self.give_back(0);
        granted
            .await
            .expect("a request leaves the line only with its claim")
    }

    /// Frees `bytes`, and grants as many claims as then fit.
    fn give_back(self: &Arc<Self>, bytes: usize) {
        let mut balance = lock(&self.balance);
        balance.free += bytes;
        while balance.free >= READING_BYTES
            && let Some((_, waiter)) = balance.waiting.pop_first()
        {
            match waiter.send(Claim {
                budget: self.clone(),
                bytes: READING_BYTES,
            }) {
                Ok(()) => balance.free -= READING_BYTES,
                // Its try was cancelled. An empty claim is dropped without the lock that we hold.
                Err(mut unwanted) => unwanted.bytes = 0,
            }
        }
    }
}

impl Claim {
    /// Gives back what is more than `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let spare = self.bytes.saturating_sub(bytes);
        self.bytes -= spare;
        self.budget.give_back(spare);
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.bytes > 0 {
            self.budget.give_back(self.bytes);
        }
    }
}
