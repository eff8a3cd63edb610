//! Gets the blocks of files into the store. Each is stored as soon as it is verified, so a restart
//! loses no progress.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use sidelight_base::OwnThreads;
use sidelight_cas::{Cid, Download, Priority, Progress, Session, Unavailable, Walk, Want};
use sidelight_protocol::files::FileKind;
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, sleep};

use crate::context::Context;
use crate::error::Error;

/// A try ends once its blocks have taken this many times `ipfs.timeout` to come. Open requests are
/// still waited for.
const DEADLINE_TIMEOUTS: u32 = 10;
/// The largest batch that is stored in the usual way has 73 blocks. Up to this many, waiting for a
/// source's pace is no fault of the batch, and does not count towards the deadline.
const USUAL_BLOCKS: usize = 128;
/// How many threads may be at the store for all downloads together.
const STORE_THREADS: usize = 2;

/// What all downloads share.
pub(super) struct Downloads {
    store_threads: OwnThreads,
    store_turns: Semaphore,
    /// Told when the inbox has new blocks.
    pub inbox_news: watch::Sender<()>,
}

impl Downloads {
    pub fn new() -> Arc<Downloads> {
        Arc::new(Downloads {
            store_threads: OwnThreads::new("files", STORE_THREADS),
            store_turns: Semaphore::new(STORE_THREADS),
            inbox_news: watch::Sender::new(()),
        })
    }

    async fn at_store<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let _permit = self.store_turns.acquire().await;
        self.store_threads.spawn(work).await
    }
}

/// How the download of one file ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Downloaded {
    Whole,
    /// The blocks so far show that it is invalid.
    Invalid,
    /// Its graph is past its budget, so no block can help.
    Beyond,
    /// No source gave one of its blocks.
    Unavailable(Unavailable),
    /// The try has reached its deadline. The next goes on from the blocks that came.
    OutOfTime,
}

/// How the download of one block ended.
enum Fetch {
    Stored { took: Duration },
    Failed(Unavailable),
}

/// The downloads of one try.
pub(super) struct Downloader {
    context: Arc<Context>,
    shared: Arc<Downloads>,
    session: Session,
    priority: Priority,
    timeout: Duration,
    /// The time that counts towards the deadline.
    spent: Duration,
    /// How many blocks it has stored.
    pub new_blocks: usize,
}

impl Downloader {
    /// Each source may search for `timeout` for each block.
    pub fn new(
        context: Arc<Context>,
        shared: Arc<Downloads>,
        priority: Priority,
        timeout: Duration,
    ) -> Downloader {
        let session = context.sources.session();
        Downloader {
            context,
            shared,
            session,
            priority,
            timeout,
            spent: Duration::ZERO,
            new_blocks: 0,
        }
    }

    pub async fn download(&mut self, kind: FileKind, uri: &str) -> Result<Downloaded, Error> {
        let _timer = self.context.stages.fetch.start_timer();
        let mut walk = Walk::new(uri, kind.limit());
        let mut failure = None;
        loop {
            let progress;
            (walk, progress) = self.advance(walk).await?;
            let cids = match progress {
                Progress::Needs(cids) => cids,
                Progress::Whole => return Ok(Downloaded::Whole),
                Progress::Invalid(_) => return Ok(Downloaded::Invalid),
                Progress::Beyond => return Ok(Downloaded::Beyond),
            };
            if let Some(unavailable) = failure {
                return Ok(Downloaded::Unavailable(unavailable));
            }
            if self.spent >= self.context.settings.ipfs_timeout * DEADLINE_TIMEOUTS {
                return Ok(Downloaded::OutOfTime);
            }
            failure = self.fetch_together(&cids, walk.block_limit()).await?;
        }
    }

    /// Takes the walk as far as the store and the inbox allow. Blocks from the inbox move into the
    /// store.
    async fn advance(&mut self, mut walk: Walk) -> Result<(Walk, Progress), Error> {
        let (index, inbox) = (self.context.index.clone(), self.context.inbox.clone());
        let work = move || {
            let mut from_inbox = 0;
            let view = index.view();
            let progress = walk.advance(|multihash| {
                if let Some(bytes) = view.file_block(multihash)? {
                    return Ok::<_, Error>(Some(bytes));
                }
                let Some(bytes) = inbox.get(multihash) else {
                    return Ok(None);
                };
                index.put_file_block(multihash, &bytes)?;
                from_inbox += 1;
                Ok(Some(bytes))
            })?;
            walk.shrink();
            Ok::<_, Error>((walk, progress, from_inbox))
        };
        let (walk, progress, from_inbox) = self.shared.at_store(work).await?;
        self.new_blocks += from_inbox;
        Ok((walk, progress))
    }

    /// Returns why, if one of the blocks did not come.
    async fn fetch_together(
        &mut self,
        cids: &[Cid],
        max_bytes: usize,
    ) -> Result<Option<Unavailable>, Error> {
        let started = Instant::now();
        let fetches = cids.iter().map(|cid| {
            self.fetch(Want {
                cid: *cid,
                max_bytes,
                timeout: self.timeout,
                priority: self.priority,
            })
        });
        let outcomes = join_all(fetches).await;
        let is_usual = self.new_blocks < USUAL_BLOCKS;
        let mut longest = Duration::ZERO;
        let mut failure = None;
        for outcome in outcomes {
            match outcome? {
                Fetch::Stored { took } => {
                    self.new_blocks += 1;
                    longest = longest.max(took);
                }
                Fetch::Failed(unavailable) => failure = failure.or(Some(unavailable)),
            }
        }
        self.spent += if is_usual { longest } else { started.elapsed() };
        Ok(failure)
    }

    async fn fetch(&self, want: Want) -> Result<Fetch, Error> {
        let download = tokio::select! {
            answer = self.session.block(&want) => match answer {
                Ok(download) => download,
                Err(unavailable) => return Ok(Fetch::Failed(unavailable)),
            },
            download = self.ask_anew(want) => download,
            () = self.arrival_in_inbox(&want.cid) => {
                return Ok(Fetch::Stored { took: Duration::ZERO });
            }
        };
        let took = download.took;
        let index = self.context.index.clone();
        let store = move || {
            let download = download;
            index.put_file_block(download.block.multihash(), download.block.bytes())
        };
        self.shared.at_store(store).await?;
        Ok(Fetch::Stored { took })
    }

    /// A search that is under way may miss a block that is published meanwhile. So if it outlasts
    /// `max_retry_after`, which by default none does, the sources are asked anew that often, each
    /// time as briefly as at a first try.
    async fn ask_anew(&self, want: Want) -> Download {
        let settings = &self.context.settings;
        if want.timeout <= settings.ipfs_timeout * 2 {
            return std::future::pending().await;
        }
        sleep(settings.ipfs_timeout).await;
        loop {
            sleep(settings.max_retry_after).await;
            let brief = Want {
                timeout: settings.ipfs_timeout,
                ..want
            };
            if let Ok(download) = self.session.block(&brief).await {
                return download;
            }
        }
    }

    async fn arrival_in_inbox(&self, cid: &Cid) {
        let mut news = self.shared.inbox_news.subscribe();
        while news.changed().await.is_ok()
            && self.context.inbox.get(&cid.hash().to_bytes()).is_none()
        {}
    }
}
