//! `tail`.

use std::time::Duration;

use anyhow::{Result, anyhow, bail};
use sidelight::internal::{Settings, open_beside};
use sidelight_feed::{Documents, Filter, Start, page};
use sidelight_index::Folder;

use crate::terminal::{say, stop_signal, warn_if_stale};

const POLL: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
pub struct Args {
    /// Start after this event
    #[arg(long, value_name = "SEQ", default_value_t = 0)]
    after: u64,
    /// Start after the event with this cursor, and fail if the node's history is another
    #[arg(long, conflicts_with = "after", value_parser = cursor)]
    cursor: Option<Start>,
    /// Stop after this many events
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Only these types of event: did, anchor, fork
    #[arg(long = "type", value_name = "LIST")]
    types: Option<String>,
    /// Only events of these DIDs
    #[arg(long, value_name = "LIST")]
    did: Option<String>,
    /// Only events of DIDs with these declared types
    #[arg(long, value_name = "LIST")]
    did_type: Option<String>,
    /// Add each DID's current document to its events
    #[arg(long)]
    documents: bool,
    /// Wait for more even while no node is running [default: wait only while one is]
    #[arg(long, short)]
    follow: bool,
    /// Stop at the last event so far
    #[arg(long, conflicts_with = "follow")]
    no_follow: bool,
}

fn cursor(text: &str) -> Result<Start> {
    Start::at_cursor(text).ok_or_else(|| anyhow!("it must be an event's cursor, or empty"))
}

pub fn run(args: Args, settings: &Settings) -> Result<()> {
    let (index, stop, mut filter) = (open_beside(settings)?, stop_signal()?, Filter::default());
    for (name, list) in [
        ("type", args.types),
        ("did", args.did),
        ("didType", args.did_type),
    ] {
        list.iter()
            .try_for_each(|list| filter.add(name, list, index.network()))
            .map_err(|fault| anyhow!(fault))?;
    }
    if args.documents {
        filter.documents = Documents::All;
    }
    let mut start = args.cursor.unwrap_or(Start::After(args.after));
    let (mut wanted, mut last_round) = (args.limit.unwrap_or(usize::MAX), args.no_follow);
    let (id, mut warned_of) = (index.id(), None);
    while wanted > 0 && !stop.is_cancelled() {
        if index.id() != id {
            bail!(
                "the index was rebuilt and is now {}; its feed starts again from 1",
                index.id()
            );
        }
        let stale = index.status().stale;
        let reason = stale.as_ref().map(|stale| stale.reason);
        if std::mem::replace(&mut warned_of, reason) != reason {
            warn_if_stale(stale.as_ref());
        }
        if let Some(lost) = start.check(&index.view())? {
            return Err(lost.into());
        }
        let page = page(&index, start.seq(), wanted.min(1000), &filter)?;
        start = page
            .cursor
            .map_or(start, |cursor| Start::Cursor(Some(cursor)));
        wanted -= page.lines.len();
        for line in page.lines {
            say!("{}", line.json);
        }
        if page.at_end && wanted > 0 {
            if last_round {
                break;
            }
            // One more round takes what the node committed as it stopped.
            last_round = !args.follow && !Folder::is_claimed(&settings.data_dir);
            std::thread::sleep(if last_round { Duration::ZERO } else { POLL });
            index.catch_up()?;
        }
    }
    Ok(())
}
