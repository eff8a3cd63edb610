//! Pins the files that were read on the operator's IPFS daemon. It follows the feed, so it slows
//! nothing.
//!
//! An anchor whose pins fail is set aside and tried again, so it holds up no other and is never
//! forgotten.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidelight_base::{ThrottledLog, spawn_cpu};
use sidelight_cas::{Block, Cid, Kubo, KuboError, Multihashes, Progress, Walk, parse_cid};
use sidelight_index::{Event, Index};
use sidelight_protocol::AnchorNumber;
use sidelight_protocol::files::Fetched;
use tokio::time::{Instant, sleep, timeout_at};

use crate::context::Context;
use crate::error::Error;

/// Release 05ca562 kept its place under `pin`, and passed over pins that failed. Starting anew
/// makes those too.
const BOOKMARK: &str = "pins";
const EVENTS_AT_ONCE: usize = 10_000;
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(3600);

#[derive(Default, Serialize, Deserialize)]
struct Bookmark {
    /// The last event that has been dealt with.
    seq: u64,
    /// The anchors up to there whose pins have failed.
    failed: BTreeSet<AnchorNumber>,
}

/// A file that the index holds whole.
struct StoredFile {
    root: Cid,
    blocks: Multihashes,
    has_skipped_links: bool,
}

struct Pinner<'a> {
    index: &'a Index,
    kubo: &'a Kubo,
    bookmark: Bookmark,
    log: ThrottledLog,
}

pub(crate) async fn run(context: &Context) -> Result<Infallible, Error> {
    let Some(kubo) = &context.settings.pin else {
        return std::future::pending().await;
    };
    let index = &context.index;
    let bookmark = index.bookmark(BOOKMARK)?.unwrap_or_default();
    let mut pinner = Pinner {
        index,
        kubo,
        bookmark,
        log: ThrottledLog::default(),
    };
    let mut progress = index.watch();
    // The failed anchors are tried in rounds, with ever longer pauses between.
    let (mut round, mut pause, mut next_round) = (Vec::new(), FIRST_PAUSE, Instant::now());
    loop {
        if index.totals().events > pinner.bookmark.seq {
            if !pinner.follow_feed().await? {
                pause = FIRST_PAUSE;
                next_round = Instant::now() + pause;
            }
            if !round.is_empty() || Instant::now() < next_round {
                continue;
            }
        }
        if let Some(number) = round.pop() {
            pinner.retry(number).await?;
        } else if Instant::now() >= next_round {
            round.extend(&pinner.bookmark.failed);
            pause = (pause * 2).min(MAX_PAUSE);
            next_round = Instant::now() + pause;
        } else {
            let seq = pinner.bookmark.seq;
            _ = timeout_at(
                next_round,
                progress.wait_for(|progress| progress.totals.events > seq),
            )
            .await;
        }
    }
}

impl Pinner<'_> {
    /// Deals with the next events. Returns whether all their pins were made.
    async fn follow_feed(&mut self) -> Result<bool, Error> {
        let events: Vec<_> = self
            .index
            .view()
            .events_after(self.bookmark.seq)
            .take(EVENTS_AT_ONCE)
            .collect::<Result<_, _>>()?;
        let mut all_pinned = true;
        for (seq, event) in events {
            if let Event::Anchor {
                stamp,
                verdict: Some(_),
                ..
            } = event
                && !self.pin_anchor(stamp.number).await?
            {
                self.bookmark.failed.insert(stamp.number);
                all_pinned = false;
            }
            self.bookmark.seq = seq;
        }
        self.index.set_bookmark(BOOKMARK, &self.bookmark)?;
        Ok(all_pinned)
    }

    async fn retry(&mut self, number: AnchorNumber) -> Result<(), Error> {
        if self.pin_anchor(number).await? {
            self.bookmark.failed.remove(&number);
            self.index.set_bookmark(BOOKMARK, &self.bookmark)?;
        }
        Ok(())
    }

    /// Returns whether all its files were pinned. While the daemon is down, it waits.
    async fn pin_anchor(&mut self, number: AnchorNumber) -> Result<bool, Error> {
        let index = self.index.clone();
        let mut all_pinned = true;
        for file in spawn_cpu(move || stored_files(&index, number)).await? {
            while let Some(error) = self.pin_file(&file).await? {
                self.log.warn_on(
                    "pin",
                    format_args!("pinning {}: {error}; it will be tried again", file.root),
                );
                if self.kubo.version().await.is_ok() {
                    all_pinned = false;
                    break;
                }
                sleep(FIRST_PAUSE).await;
            }
        }
        Ok(all_pinned)
    }

    /// Returns the daemon's error, if it had one.
    async fn pin_file(&self, file: &StoredFile) -> Result<Option<KuboError>, Error> {
        // The daemon cannot pin a root that links to blocks that we never read, so each block is
        // then pinned by itself.
        let pin_each = file.has_skipped_links;
        for multihash in &file.blocks {
            let bytes = self.index.view().existing_file_block(multihash)?;
            let block = Block::verified(multihash.clone(), bytes.into());
            let block = block.ok_or_else(|| {
                sidelight_index::Error::Damaged("an IPFS block does not match its hash".into())
            })?;
            if let Err(error) = self.kubo.put(&block, pin_each).await {
                return Ok(Some(error));
            }
        }
        Ok(if pin_each {
            None
        } else {
            self.kubo.pin(&file.root).await.err()
        })
    }
}

/// Each of an anchor's files that the index holds whole.
fn stored_files(index: &Index, number: AnchorNumber) -> Result<Vec<StoredFile>, Error> {
    let view = index.view();
    let mut files = Vec::new();
    let Some(anchor) = view.anchor(number)? else {
        return Ok(files);
    };
    if view.file_blocks_of(number)?.is_empty() {
        return Ok(files);
    }
    anchor.batch_reader(view.network()).read_all(|kind, uri| {
        let (progress, visited) =
            Walk::new(uri, kind.limit()).read(|multihash| view.file_block(multihash))?;
        let (Progress::Whole, Some(root)) = (progress, parse_cid(uri)) else {
            return Ok::<_, Error>(Fetched::Missing);
        };
        files.push(StoredFile {
            root,
            blocks: visited.blocks,
            has_skipped_links: visited.has_skipped_links,
        });
        Ok(Fetched::File(visited.content))
    })?;
    Ok(files)
}
