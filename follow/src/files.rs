//! Gets the files that a followed node has and we lack, without waiting for the back-off.

use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::lock;
use sidelight_observer::Observer;
use sidelight_protocol::{AnchorNumber, Height};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::error::Error;
use crate::follower::Follower;
use crate::node::Node;
use crate::record::NodeStatus;

/// A node's feed sets off tries no more often than this, and tries of every pending anchor no more
/// often than that.
const WAKE_EVERY: Duration = Duration::from_millis(100);
const WAKE_ALL_EVERY: Duration = Duration::from_secs(30);
/// While a node has more than we do, every pending anchor is tried after this long, and then twice
/// as late each time, up to that.
const SHORTFALL_PAUSES: (Duration, Duration) =
    (Duration::from_millis(500), Duration::from_secs(3600));
/// A node that is catching up waits for those tries until they have brought nothing for this long.
const SHORTFALL_PATIENCE: Duration = Duration::from_secs(5);

/// A time in which a node at our tip has more than we do.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Shortfall {
    /// Our pending anchors and operations, and since when they have been so.
    ours: (u64, u64),
    since: Instant,
}

impl Follower {
    /// For how long nothing has come, if a node at our tip has files that we lack. A try can fail
    /// on a lost connection, or because that node was still syncing.
    fn shortfall(&self) -> Option<Duration> {
        let totals = self.index.totals();
        let tip = totals.tip.map(|tip| (tip.height, tip.hash));
        let has_more = |status: NodeStatus| {
            status.tip == tip
                && (status.pending < totals.pending || status.operations > totals.operations)
        };
        let is_short = totals.pending > 0
            && (self.nodes().iter()).any(|node| node.status().is_some_and(has_more));
        if !is_short {
            return None;
        }
        // It is not forgotten when it ends, so a node cannot renew the wait by changing its claim.
        let (mut known, ours) = (lock(&self.shortfall), (totals.pending, totals.operations));
        let since = match *known {
            Some(known) if known.ours == ours => known.since,
            _ => Instant::now(),
        };
        *known = Some(Shortfall { ours, since });
        Some(since.elapsed())
    }

    /// Whether a node that is not current yet should stay so for the sake of files.
    pub(crate) fn awaits_files(&self) -> bool {
        let status = self.index.status();
        !self.nodes().is_empty()
            && status.stale.is_some()
            && (status.totals.untried > 0
                || self
                    .shortfall()
                    .is_some_and(|idle| idle < SHORTFALL_PATIENCE))
    }

    pub(crate) async fn make_up_shortfalls(&self, observer: &Observer) -> Infallible {
        let mut progress = self.index.watch();
        let (mut pause, mut last_woken) = (SHORTFALL_PAUSES.0, Instant::now());
        let mut was_awaiting = false;
        loop {
            _ = timeout(SHORTFALL_PAUSES.0, progress.changed()).await;
            let is_awaiting = self.awaits_files();
            if was_awaiting && !is_awaiting {
                self.changed.notify_one();
            }
            was_awaiting = is_awaiting;
            match self.shortfall() {
                None => (pause, last_woken) = (SHORTFALL_PAUSES.0, Instant::now()),
                Some(_) if self.index.totals().untried > 0 || last_woken.elapsed() < pause => {}
                Some(_) => {
                    observer.wake(self.all_pending().unwrap_or_default());
                    (pause, last_woken) = (SHORTFALL_PAUSES.1.min(pause * 2), Instant::now());
                }
            }
        }
    }

    fn all_pending(&self) -> Result<Vec<AnchorNumber>, Error> {
        let view = self.index.view();
        let rows = view.all_pending(AnchorNumber::FIRST);
        rows.map(|row| Ok(row?.0)).collect()
    }

    /// A node's feed tells when it has got a file or a parent that we lack, which spares us the
    /// back-off.
    pub(crate) async fn pass_on_late_files(
        &self,
        node: &Node,
        observer: &Observer,
        mut news: watch::Receiver<()>,
    ) -> Infallible {
        let mut seen: Option<(String, u64)> = None;
        let mut woke_all = None;
        loop {
            let feed = node.status().map(|NodeStatus { feed, .. }| feed);
            let Some(feed) = feed.filter(|feed| seen.as_ref() != Some(feed)) else {
                _ = news.changed().await;
                continue;
            };
            let numbers = match seen.replace(feed.clone()) {
                Some((index, seq)) if index == feed.0 && seq < feed.1 => {
                    node.anchors_after(seq).await.ok().flatten()
                }
                _ => None,
            };
            if numbers.is_none()
                && let Some(last) = woke_all.replace(Instant::now())
            {
                sleep_until(last + WAKE_ALL_EVERY).await;
                woke_all = Some(Instant::now());
            }
            if let Err(error) = self.wake(node, observer, numbers).await {
                self.warn(
                    "late files",
                    format_args!("the followed node {} {error}", node.name),
                );
            }
            sleep(WAKE_EVERY).await;
        }
    }

    /// Has these anchors tried again, or all that are pending.
    async fn wake(
        &self,
        node: &Node,
        observer: &Observer,
        numbers: Option<Vec<AnchorNumber>>,
    ) -> Result<(), Error> {
        let (mut pending, mut undecided) = (Vec::new(), Vec::<Height>::new());
        {
            let view = self.index.view();
            let numbers = match numbers {
                Some(numbers) => numbers,
                None => self.all_pending()?,
            };
            for number in numbers {
                pending.extend(view.pending(number)?.map(|_| number));
                undecided.extend(view.undecided(number)?.map(|_| number.height()));
            }
        }
        observer.wake(pending);
        undecided.dedup();
        for height in undecided {
            let source = self
                .index
                .view()
                .trust()?
                .next_range(height)
                .filter(|range| range.from == height);
            if let Some(range) = source.filter(|_| !self.is_catching_up()) {
                self.compare(node, height..=height, &range.source).await?;
            }
        }
        Ok(())
    }
}
