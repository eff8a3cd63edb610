//! Bounds the memory of many downloads at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::{OnceCell, OwnedSemaphorePermit, Semaphore};

/// What a download may hold without a place among the large ones.
const SMALL: usize = 256 << 10;

/// One download's claim on memory. Small ones never wait. A large one takes a single place and keeps it until it is
/// dropped, so no two can wait for each other.
#[derive(Debug)]
pub struct Allowance {
    places: Arc<Semaphore>,
    held: AtomicUsize,
    place: OnceCell<Option<OwnedSemaphorePermit>>,
}

impl Allowance {
    pub fn new(places: Arc<Semaphore>) -> Allowance {
        Allowance { places, held: AtomicUsize::new(0), place: OnceCell::new() }
    }

    fn is_large_with(&self, bytes: usize) -> bool {
        self.held.fetch_add(bytes, Ordering::Relaxed).saturating_add(bytes) > SMALL
    }

    /// Waits until `bytes` more may be held.
    pub async fn grow(&self, bytes: usize) {
        if self.is_large_with(bytes) {
            self.make_large().await;
        }
    }

    /// Whether `bytes` more may be held now. If not, let go of them and call [`Allowance::make_large`].
    pub fn try_grow(&self, bytes: usize) -> bool {
        !self.is_large_with(bytes)
            || self.place.initialized()
            || self.places.clone().try_acquire_owned().is_ok_and(|place| self.place.set(Some(place)).is_ok())
    }

    pub async fn make_large(&self) {
        self.place.get_or_init(|| async { self.places.clone().acquire_owned().await.ok() }).await;
    }
}
