//! The log, which goes to standard error.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;

use sidelight::internal::LogFormat;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::terminal::{BARS, plain};

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

/// Writes to standard error, around any progress bar.
struct Log;

impl Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // A log that cannot be written, on a full disk say, is no reason to stop.
        BARS.suspend(|| _ = io::stderr().write_all(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub fn start(level: tracing::Level, format: LogFormat) {
    // The libraries' own logs can hold URLs with credentials.
    let filter = Targets::new().with_target("sidelight", level);
    let has_colour = io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let layer = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(|| Log);
    let layer = match format {
        LogFormat::Text => layer.with_ansi(has_colour).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry()
        .with(layer)
        .with(filter)
        .init();
    _ = FORMAT.set(format);
}

fn is_json() -> bool {
    FORMAT.get() == Some(&LogFormat::Json)
}

/// A plain line for a person, or a record if the log is JSON.
pub fn warning(message: &str) {
    match is_json() {
        true => tracing::warn!("{message}"),
        false => _ = writeln!(io::stderr(), "warning: {}", plain(message)),
    }
}

/// The same for the error that ends the process.
pub fn failure(message: &str) {
    match is_json() {
        true => tracing::error!("{message}"),
        false => _ = writeln!(io::stderr(), "sidelight: {}", plain(message)),
    }
}
