//! Keeps up with each followed node, and reports on them all.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use sidelight_base::lock;
use sidelight_index::{FollowedReport, Progress};
use sidelight_observer::Observer;
use sidelight_protocol::{AnchorNumber, Height};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::compare::AWAITED_FOR;
use crate::error::Error;
use crate::follower::Follower;
use crate::node::{Node, NodeStatus};

/// A node's status is asked for no more often than this, whatever the setting, and no more seldom
/// than that.
const POLL_INTERVALS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// A node's feed sets off tries no more often than this, and tries of every pending anchor no more
/// often than that.
const WAKE_EVERY: Duration = Duration::from_millis(100);
const WAKE_ALL_EVERY: Duration = Duration::from_secs(30);

impl Follower {
    /// Polls, compares and audits, until it is dropped.
    pub async fn watch(&self, observer: &Observer) -> Infallible {
        tokio::select! {
            never = self.watch_nodes(observer) => never,
            never = self.audit() => never,
            never = self.report() => never,
        }
    }

    async fn watch_nodes(&self, observer: &Observer) -> Infallible {
        let mut list = self.nodes.subscribe();
        loop {
            let nodes = list.borrow_and_update().clone();
            if let Some(nodes) = &nodes
                && let Err(error) = self.forget_others(nodes).await
            {
                self.warn("store", error);
            }
            let each = nodes.iter().flatten().map(async |node| {
                let news = watch::Sender::new(());
                tokio::select! {
                    never = self.poll(node, &news) => never,
                    never = self.keep_comparing(node, news.subscribe()) => never,
                    never = self.pass_on_late_files(node, observer, news.subscribe()) => never,
                }
            });
            let all = async {
                join_all(each).await;
                std::future::pending::<()>().await;
            };
            tokio::select! {
                () = all => {}
                _ = list.changed() => {}
            }
        }
    }

    /// A node that is no longer followed disputes nothing, and is compared anew if it comes back.
    async fn forget_others(&self, nodes: &[Arc<Node>]) -> Result<(), Error> {
        if lock(&self.list_fault).is_some() {
            return Ok(());
        }
        let names: Vec<String> = nodes.iter().map(|node| node.name.clone()).collect();
        self.change_trust(move |trust| {
            trust.compared.retain(|name, _| names.contains(name));
            trust
                .disputes
                .retain(|dispute| names.contains(&dispute.other));
        })
        .await
    }

    async fn poll(&self, node: &Node, news: &watch::Sender<()>) -> Infallible {
        let interval = self
            .settings
            .poll_interval
            .clamp(POLL_INTERVALS.0, POLL_INTERVALS.1);
        let mut last = None;
        loop {
            let answer = node.poll(self.index.network()).await;
            if let Err(fault) = &answer {
                self.warn(
                    &node.name,
                    format_args!("the followed node {} {fault}", node.name),
                );
            }
            let pause = if answer.is_ok() {
                interval
            } else {
                interval.max(PAUSE_AFTER_FAULT)
            };
            if last.replace(answer.clone()) != Some(answer) {
                news.send_replace(());
                self.changed.notify_one();
            }
            sleep(pause).await;
        }
    }

    async fn keep_comparing(&self, node: &Node, mut news: watch::Receiver<()>) -> Infallible {
        let mut progress = self.index.watch();
        loop {
            let reach = |now: &Progress| (now.totals.tip, now.report.ledger);
            let before = reach(&progress.borrow_and_update());
            match self.compare_next(node).await {
                Ok(true) => continue,
                Ok(false) => {}
                Err(error) => {
                    if let Err(error) = self.blame(node, error) {
                        self.warn("store", error);
                    }
                    self.changed.notify_one();
                    sleep(PAUSE_AFTER_FAULT).await;
                }
            }
            tokio::select! {
                _ = news.changed() => {}
                true = async { progress.wait_for(|now| reach(now) != before).await.is_ok() } => {}
                () = sleep(PAUSE_AFTER_FAULT) => {}
            }
        }
    }

    /// A node's feed tells when it has got a file or a parent that we lack, which spares us the
    /// back-off.
    async fn pass_on_late_files(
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
                None => view
                    .all_pending(AnchorNumber::FIRST)
                    .map(|row| Ok(row?.0))
                    .collect::<Result<_, Error>>()?,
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

    async fn report(&self) -> Infallible {
        loop {
            let mut warnings: Vec<String> = lock(&self.list_fault).iter().cloned().collect();
            warnings.extend(lock(&self.audit_fault).clone());
            let mut followed = Vec::new();
            for node in self.nodes() {
                let status = node.status();
                let record = node.record();
                warnings.extend(
                    record
                        .fault
                        .iter()
                        .map(|fault| format!("the followed node {} {fault}", node.name)),
                );
                if record
                    .awaited_since
                    .is_some_and(|since| since.elapsed() >= AWAITED_FOR)
                {
                    warnings.push(format!(
                        "the index has not been compared with {} yet",
                        node.name
                    ));
                }
                followed.push(FollowedReport {
                    node: node.name.clone(),
                    height: status
                        .as_ref()
                        .and_then(|status| status.tip)
                        .map(|(height, _)| height),
                    current: status.is_some_and(|status| status.is_current),
                    fault: record.fault.clone(),
                });
            }
            // A fork may have taken a disputed block.
            let has_dispute = self.index.watch().borrow().report.dispute.is_some();
            let is_over = has_dispute
                && self
                    .index
                    .view()
                    .trust()
                    .is_ok_and(|trust| trust.disputes.is_empty());
            if is_over && let Err(error) = self.change_trust(|_| {}).await {
                self.warn("store", error);
            }
            self.index.report(|report| {
                report.followed = followed;
                report.follow_warnings = warnings;
            });
            sleep(REPORT_EVERY).await;
        }
    }
}
