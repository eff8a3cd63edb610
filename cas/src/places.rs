//! The few places for large downloads, and who gets the next.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

#[derive(Debug)]
pub(crate) struct Places(Mutex<Line>);

#[derive(Debug)]
struct Line {
    free: usize,
    /// In order of arrival, each with its rank.
    waiting: VecDeque<(u64, oneshot::Sender<Place>)>,
    ranks_turn: bool,
}

/// Dropping it hands it to whoever has waited longest.
#[derive(Debug)]
pub(crate) struct Place {
    places: Arc<Places>,
    given_up: bool,
}

impl Places {
    pub fn new(count: usize) -> Arc<Places> {
        Arc::new(Places(Mutex::new(Line { free: count, waiting: VecDeque::new(), ranks_turn: false })))
    }

    fn line(&self) -> MutexGuard<'_, Line> {
        let mut line = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        line.waiting.retain(|(_, waiter)| !waiter.is_closed());
        line
    }

    pub fn are_wanted(&self) -> bool {
        !self.line().waiting.is_empty()
    }

    pub fn try_take(self: &Arc<Self>) -> Option<Place> {
        self.take_from(&mut self.line())
    }

    fn take_from(self: &Arc<Self>, line: &mut Line) -> Option<Place> {
        line.free = line.free.checked_sub(1)?;
        Some(Place { places: self.clone(), given_up: false })
    }

    pub async fn take(self: &Arc<Self>, rank: u64) -> Place {
        let (waiter, turn) = oneshot::channel();
        {
            let mut line = self.line();
            match self.take_from(&mut line) {
                Some(place) => return place,
                None => line.waiting.push_back((rank, waiter)),
            }
        }
        turn.await.expect("a waiter leaves the line only with a place")
    }
}

impl Place {
    /// Every second place that is given up goes to the highest rank. So a line of stalled downloads cannot delay a
    /// newer one, and newer ones cannot starve the line.
    pub fn give_up(mut self) {
        self.given_up = true;
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut line = self.places.line();
        line.ranks_turn ^= self.given_up;
        let next = match self.given_up && line.ranks_turn {
            true => (0..line.waiting.len()).max_by_key(|at| line.waiting[*at].0).unwrap_or(0),
            false => 0,
        };
        match line.waiting.remove(next) {
            Some((_, waiter)) => {
                // If the waiter has just left, the new place is dropped, which needs the lock.
                drop(line);
                _ = waiter.send(Place { places: self.places.clone(), given_up: false });
            }
            None => line.free += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::task::{Context, Poll, Waker};

    use super::*;

    /// The order in which waiters of the ranks 1 to 5 are served, after 2 has left the line.
    fn served(release: fn(Place)) -> Vec<u64> {
        let (places, mut context) = (Places::new(1), Context::from_waker(Waker::noop()));
        let mut held = places.try_take().unwrap();
        let mut line: Vec<_> = (1..=5).map(|rank| (rank, Box::pin(places.take(rank)))).collect();
        assert!(line.iter_mut().all(|(_, turn)| turn.as_mut().poll(&mut context).is_pending()));
        line.retain(|(rank, _)| *rank != 2);
        let mut order = Vec::new();
        while places.are_wanted() {
            release(held);
            let polled = line.iter_mut().map(|(_, turn)| turn.as_mut().poll(&mut context)).enumerate();
            let mut ready: Vec<_> = polled.filter(|(_, turn)| turn.is_ready()).collect();
            let (Some((at, Poll::Ready(place))), None) = (ready.pop(), ready.pop()) else {
                panic!("not one is served")
            };
            order.push(line.remove(at).0);
            held = place;
        }
        assert!(places.try_take().is_none());
        release(held);
        assert!(places.try_take().is_some());
        order
    }

    #[test]
    fn finished_downloads_keep_the_order_and_stalled_ones_let_the_newest_past() {
        assert_eq!(served(drop), [1, 3, 4, 5]);
        assert_eq!(served(Place::give_up), [5, 1, 4, 3]);
    }
}
