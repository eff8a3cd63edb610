//! Runs work off the threads that serve requests.

use std::sync::{Mutex, MutexGuard, PoisonError};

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
