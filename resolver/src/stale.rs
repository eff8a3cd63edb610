//! How an answer says that it may be out of date, and when it is refused for that.

use std::time::Duration;

use serde_json::{Value, json};
use sidelight_index::Stale;

use crate::{Error, ErrorKind, time};

/// As it stands in a resolution's metadata, in `/status` and in an export's manifest.
pub fn describe_stale(stale: &Stale) -> Value {
    json!({"code": stale.reason.code(), "message": stale.message, "lastCurrent": last_current(stale)})
}

fn last_current(stale: &Stale) -> Option<String> {
    stale
        .last_current
        .map(|milliseconds| time::format((milliseconds / 1000) as i64))
}

/// Fails if the node has not been current for `max_staleness`, or never was.
pub fn check_staleness(
    stale: Option<&Stale>,
    max_staleness: Option<Duration>,
) -> Result<(), Error> {
    let Some(stale) = stale.filter(|stale| max_staleness.is_some_and(|limit| stale.exceeds(limit)))
    else {
        return Ok(());
    };
    let since = last_current(stale).map_or("is not known to have ever been current".into(), |at| {
        format!("was last current at {at}")
    });
    Err(ErrorKind::Unavailable.because(format!(
        "this node {since}, so max_staleness forbids an answer: {stale}"
    )))
}
