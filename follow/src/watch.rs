//! Keeps up with each followed node, and reports on them all.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures::future::join_all;
use sidelight_base::lock;
use sidelight_index::{FollowedReport, Progress};
use sidelight_observer::Observer;
use sidelight_protocol::Height;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::compare::is_awaited;
use crate::error::Error;
use crate::follower::Follower;
use crate::node::Node;

/// A node's status is asked for no more often than this, whatever the setting, and no more seldom
/// than that.
const POLL_INTERVALS: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(5));
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_millis(250);
/// A node that has mended blocks is compared anew. It is so again after this long at the earliest,
/// and after twice as long each time, up to that.
const RECOMPARE_PAUSES: (Duration, Duration) =
    (Duration::from_millis(250), Duration::from_secs(600));

impl Follower {
    /// Polls, compares and audits, until it is dropped.
    pub async fn watch(&self, observer: &Observer) -> Infallible {
        tokio::select! {
            never = self.watch_nodes(observer) => never,
            never = self.make_up_shortfalls(observer) => never,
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
                    never = self.run_errands(node) => never,
                    never = self.notice_mends(node, news.subscribe()) => never,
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

    /// A list with a fault may lack a node that is still to be followed, so its disputes stand.
    async fn forget_others(&self, nodes: &[Arc<Node>]) -> Result<(), Error> {
        if lock(&self.list_fault).is_some() {
            return Ok(());
        }
        let names: Vec<String> = nodes.iter().map(|node| node.name.clone()).collect();
        self.change_trust(move |trust| trust.keep_nodes(&names))
            .await
    }

    /// A node's word on old blocks changes when it mends them, or gets another index.
    async fn notice_mends(&self, node: &Node, mut news: watch::Receiver<()>) -> Infallible {
        let (mut known, mut pause) = (None, RECOMPARE_PAUSES.0);
        loop {
            let edition = node.status().map(|status| (status.feed.0, status.mends));
            let Some(edition) = edition.filter(|now| known.as_ref() != Some(now)) else {
                _ = news.changed().await;
                continue;
            };
            let (name, new) = (node.name.clone(), edition.clone());
            let noted = self.change_trust(move |trust| {
                let old = trust.editions.insert(name.clone(), new.clone());
                if old.is_some_and(|old| old != new) {
                    trust.compared.insert(name, Height(0));
                }
            });
            match noted.await {
                Ok(()) => known = Some(edition),
                Err(error) => self.warn("store", error),
            }
            self.words_replaced.fetch_add(1, Ordering::SeqCst);
            node.record().compared_tip = None;
            self.changed.notify_one();
            sleep(pause).await;
            pause = RECOMPARE_PAUSES.1.min(pause * 2);
        }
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
                if node.source.is_hanging() {
                    warnings.push(format!(
                        "the followed node {} is too slow with files",
                        node.name
                    ));
                }
                if record.awaited_since.is_some() && !is_awaited(&record) {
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
