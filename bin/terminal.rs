//! Output for a person, progress bars, and signals.

use std::io::{self, IsTerminal, Write};
use std::sync::LazyLock;

use indicatif::{MultiProgress, ProgressBar, ProgressStyle};
use sidelight_index::Stale;
use sidelight_protocol::Height;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

/// Prints a line of text that may hold a stranger's, and passes on a closed pipe as an error.
macro_rules! say {
    () => { $crate::terminal::line("")? };
    ($($format:tt)*) => { $crate::terminal::line(&$crate::terminal::plain(&format!($($format)*)))? };
}
pub(crate) use say;

pub static BARS: LazyLock<MultiProgress> = LazyLock::new(MultiProgress::new);

pub fn line(text: &str) -> io::Result<()> {
    writeln!(io::stdout().lock(), "{text}")
}

/// Escapes what could move the cursor, start a line, or turn text around. Inside a JSON string the
/// result is still JSON.
pub fn plain(text: &str) -> String {
    let acts = |character: char| {
        character.is_control()
            || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|character| {
            if acts(character) {
                format!("\\u{:04x}", u32::from(character))
            } else {
                character.into()
            }
        })
        .collect()
}

/// Says on standard error that what is printed may be out of date, if it may.
pub fn warn_if_stale(stale: Option<&Stale>) {
    if let Some(stale) = stale {
        _ = writeln!(
            io::stderr(),
            "warning: this may be stale: {}",
            plain(&stale.to_string())
        );
    }
}

/// On a terminal, fails unless the user agrees. A script is not asked.
pub fn confirm(question: &str) -> anyhow::Result<()> {
    if !io::stdin().is_terminal() {
        return Ok(());
    }
    write!(io::stderr(), "{} [y/N] ", plain(question))?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer)?;
    let is_yes = ["y", "yes"].contains(&&*answer.trim().to_lowercase());
    anyhow::ensure!(is_yes, "nothing was sent");
    Ok(())
}

/// Such as `1,234 anchors`.
pub fn count(number: u64, noun: &str) -> String {
    let ending = match noun.chars().last() {
        _ if number == 1 => "",
        Some('h') => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", indicatif::HumanCount(number))
}

/// Such as `, and 2 waiting for a parent transaction`, or nothing.
pub fn and_undecided(undecided: u64) -> String {
    match undecided {
        0 => String::new(),
        _ => format!(
            ", and {} waiting for a parent transaction",
            count(undecided, "more anchor")
        ),
    }
}

/// It shows only on a terminal, and goes when it is dropped.
pub fn progress_bar(unit: &str, length: u64) -> ProgressBar {
    let template =
        format!("{{wide_bar}} {{human_pos}} of {{human_len}} {unit}, {{eta}} left {{msg}}");
    let style =
        ProgressStyle::with_template(&template).unwrap_or_else(|_| ProgressStyle::default_bar());
    BARS.add(
        ProgressBar::new(length)
            .with_style(style)
            .with_finish(indicatif::ProgressFinish::AndClear),
    )
}

/// A progress bar over the blocks from `first` on, for work that stops at a signal.
pub fn block_progress(first: Height) -> io::Result<impl FnMut(Height, Height) -> bool> {
    let (bar, stop) = (progress_bar("blocks", 0), stop_signal()?);
    Ok(move |done: Height, last: Height| {
        bar.set_length(last.plus(1).minus(first.0).0.into());
        bar.set_position(done.plus(1).minus(first.0).0.into());
        !stop.is_cancelled()
    })
}

/// Cancelled by SIGINT or SIGTERM. A second signal ends the process at once, which loses nothing
/// either.
pub fn stop_signal() -> io::Result<CancellationToken> {
    let (mut interrupt, mut terminate) = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::terminate())?,
    );
    let stop = CancellationToken::new();
    let token = stop.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = interrupt.recv() => {}
                _ = terminate.recv() => {}
            }
            if token.is_cancelled() {
                std::process::exit(130);
            }
            token.cancel();
            // `make` and `timeout` pass a terminal's signal on, so one key press can arrive twice.
            let echo = async { while interrupt.recv().await.is_some() {} };
            _ = tokio::time::timeout(std::time::Duration::from_secs(1), echo).await;
        }
    });
    Ok(stop)
}
