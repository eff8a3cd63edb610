//! Runs work off the threads that serve requests.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::task::JoinError;

/// Runs computation on the CPU pool, which has one thread for each core.
pub async fn spawn_cpu<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    rayon::spawn_fifo(move || {
        if !sender.is_closed() {
            _ = sender.send(work());
        }
    });
    receiver
        .await
        .expect("the pool ends the process if its work panics")
}

/// Runs work that waits for the disk or a lock on a thread of its own. It starts at once, and goes
/// on to its end even if the future is dropped.
pub fn spawn_blocking<T, F>(work: F) -> impl Future<Output = T> + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let task = tokio::task::spawn_blocking(work);
    async move { task_output(task.await) }
}

/// A few threads that are kept for one kind of blocking work.
///
/// The allocator keeps for each thread about as much memory as that thread last used. Work that
/// takes much memory would leave that much with every thread of [`spawn_blocking`] in turn.
#[derive(Clone, Debug)]
pub struct OwnThreads(Arc<rayon::ThreadPool>);

impl OwnThreads {
    pub fn new(name: &'static str, count: usize) -> OwnThreads {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(count)
            .thread_name(move |_| name.to_owned())
            .build()
            .expect("the system can start a thread");
        OwnThreads(Arc::new(pool))
    }

    /// As [`spawn_blocking`], on one of these threads.
    pub fn spawn<T, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        T: Send + 'static,
        F: FnOnce() -> T + Send + 'static,
    {
        let pool = self.0.clone();
        // The runtime waits for its own blocking tasks when it stops, and so for this work.
        spawn_blocking(move || pool.install(work))
    }
}

/// What a task returned. If the task panicked, so does the caller.
pub fn task_output<T>(joined: Result<T, JoinError>) -> T {
    match joined.map_err(JoinError::try_into_panic) {
        Ok(output) => output,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        Err(Err(cancelled)) => std::panic::resume_unwind(Box::new(cancelled)),
    }
}

/// Locks a mutex even if a thread panicked while holding it. That panic stops the node by itself.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
