//! Bounds the memory of many downloads at once.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};
use std::time::Duration;

use tokio::sync::OnceCell;
use tokio::time::Instant;

use crate::places::{Place, Places};

/// What a download may hold without a place among the large ones.
const SMALL: usize = 256 << 10;
/// How many milliseconds in all a download may wait for sources on a place that others want.
const PATIENCE: u32 = 1000;
const TICK: Duration = Duration::from_millis(100);

/// One download's claim on memory. Small ones never wait. A large one takes a single place, so no two can wait for
/// each other, and keeps it until it is dropped or [gives way](Allowance::give_way).
#[derive(Debug)]
pub struct Allowance {
    places: Arc<Places>,
    rank: u64,
    held: AtomicUsize,
    /// The place, and when it was taken.
    place: OnceCell<(Place, Instant)>,
    /// The milliseconds spent on it in waiting for sources.
    waited: AtomicU32,
}

impl Allowance {
    pub(crate) fn new(places: Arc<Places>, rank: u64) -> Allowance {
        Allowance { places, rank, held: AtomicUsize::new(0), place: OnceCell::new(), waited: AtomicU32::new(0) }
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
            || self.places.try_take().is_some_and(|place| self.place.set((place, Instant::now())).is_ok())
    }

    pub async fn make_large(&self) {
        self.place.get_or_init(|| async { (self.places.take(self.rank).await, Instant::now()) }).await;
    }

    /// Waits for `answers`, or gives nothing once that has kept others from this place for too long.
    pub async fn unless_in_the_way<T>(&self, answers: impl Future<Output = T>) -> Option<T> {
        let asked = Instant::now();
        let waited = || {
            let now = self.place.get().map_or(0, |(_, taken)| asked.max(*taken).elapsed().as_millis());
            self.waited.load(Ordering::Relaxed).saturating_add(now.try_into().unwrap_or(u32::MAX))
        };
        let in_the_way = async {
            while waited() < PATIENCE || !self.places.are_wanted() {
                tokio::time::sleep(TICK).await;
            }
        };
        let answers = tokio::select! {
            biased;
            answers = answers => Some(answers),
            () = in_the_way => None,
        };
        self.waited.store(waited(), Ordering::Relaxed);
        answers
    }

    /// Gives the place up and starts anew. All that was held must have been let go.
    pub fn give_way(&mut self) {
        let old = std::mem::replace(self, Allowance::new(self.places.clone(), self.rank));
        if let Some((place, _)) = old.place.into_inner() {
            place.give_up();
        }
    }
}
