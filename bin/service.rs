//! What a process that runs for long owes to its service manager.

use std::io;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::terminal;

/// As [`terminal::stop_signal`]. SIGHUP, which log rotation and a closed terminal send, is ignored.
pub fn stop_signal() -> io::Result<CancellationToken> {
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            tracing::info!("SIGHUP is ignored; settings are read only at the start");
        }
    });
    terminal::stop_signal()
}

/// Tells systemd that requests are taken. A first sync can take days, so it does not wait for that.
pub fn notify_ready() {
    notify(NotifyState::Ready);
}

pub fn notify_stopping() {
    notify(NotifyState::Stopping);
}

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("the service manager at NOTIFY_SOCKET cannot be told: {error}");
    }
}
