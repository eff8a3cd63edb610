//! Holds a followed node's word against the blocks that the index has on someone's word.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::sync::atomic::Ordering;
use std::time::Duration;

use sidelight_archive::Part;
use sidelight_base::spawn_blocking;
use sidelight_index::{Dispute, MAX_LAG, TrustedRange};
use sidelight_observer::proved_spent;
use sidelight_protocol::Height;
use tokio::time::Instant;

use crate::differences::{Account, Differences, Standing};
use crate::error::Error;
use crate::follower::{Follower, PART_BLOCKS};
use crate::node::Node;
use crate::record::Record;

/// How long a node that has reached the tip waits for a comparison before it calls itself synced:
/// with a node that works, and with one that is busy or drops connections.
const AWAITED_FOR: (Duration, Duration) = (Duration::from_secs(120), Duration::from_secs(20));

/// Whether a comparison that is still to be made is worth waiting for.
pub(crate) fn is_awaited(record: &Record) -> bool {
    let patience = match record.fault {
        _ if record.trickles() => Duration::ZERO,
        None => AWAITED_FOR.0,
        Some(_) if record.is_fault_passing => AWAITED_FOR.1,
        Some(_) => Duration::ZERO,
    };
    (record.awaited_since).is_some_and(|since| since.elapsed() < patience)
}

pub(crate) fn accounts(part: &Part) -> impl Iterator<Item = (Height, Account<'_>)> {
    let heights = (part.first.0..).map(Height);
    heights.zip(&part.blocks).map(|(height, block)| {
        (
            height,
            Account {
                block,
                lists_all_locks: height >= part.locks_from,
                may_lack_locks: false,
            },
        )
    })
}

impl Follower {
    /// The first trusted blocks that the node has, and that it has not been compared on.
    pub(crate) fn uncompared(&self, node: &Node) -> Result<Option<TrustedRange>, Error> {
        let Some((their_height, their_hash)) = node.status().and_then(|status| status.tip) else {
            return Ok(None);
        };
        let trust = self.index.view().trust()?;
        let from = trust
            .compared
            .get(&node.name)
            .map_or(Height(0), |compared| compared.plus(1));
        let is_open = |range: &TrustedRange| {
            range.from <= their_height && node.record().compared_tip != Some(their_hash)
        };
        Ok(trust
            .next_range(from)
            .filter(is_open)
            .map(|range| TrustedRange {
                to: range.to.min(their_height),
                ..range
            }))
    }

    /// A node whose comparison is worth waiting for, now that the index has reached `tip`.
    pub(crate) fn awaited_node(&self, tip: Height) -> Result<Option<String>, Error> {
        let mut awaited = None;
        for node in self.nodes() {
            let has_been_synced = self.index.status().synced;
            let lag = if has_been_synced { MAX_LAG } else { 0 };
            let is_unheard =
                !node.record().has_been_asked && self.index.view().trust()?.trusted_blocks() > 0;
            let is_behind = self
                .uncompared(&node)?
                .is_some_and(|range| range.from.plus(lag) <= tip);
            let mut record = node.record();
            if !is_unheard && !is_behind {
                record.awaited_since = None;
                continue;
            }
            record.awaited_since.get_or_insert_with(Instant::now);
            if is_awaited(&record) {
                awaited = Some(node.name.clone());
            }
        }
        Ok(awaited)
    }

    /// Which locks an account lists depends on the anchors after them, so an index that lacks many
    /// blocks cannot be compared yet. Its answers are stale meanwhile.
    pub(crate) fn is_catching_up(&self) -> bool {
        let progress = self.index.watch();
        let progress = progress.borrow();
        let (Some(ledger), Some(tip)) = (progress.report.ledger, progress.totals.tip) else {
            return true;
        };
        ledger.headers.max(ledger.height) > tip.height.plus(MAX_LAG)
    }

    /// Compares the next part. Returns whether there was one.
    pub(crate) async fn compare_next(&self, node: &Node) -> Result<bool, Error> {
        if self.is_catching_up() || node.record().is_resting() {
            return Ok(false);
        }
        let words_replaced = self.words_replaced.load(Ordering::SeqCst);
        let their_tip = node
            .status()
            .and_then(|status| status.tip)
            .map(|(_, hash)| hash);
        let Some(range) = self.uncompared(node)? else {
            return Ok(false);
        };
        let last = range.to.min(range.from.plus(PART_BLOCKS - 1));
        let Some((reached, hash)) = self.compare(node, range.from..=last, &range.source).await?
        else {
            // It is on another chain from here on.
            node.record().compared_tip = their_tip;
            return Ok(false);
        };
        node.record().served();
        if self.words_replaced.load(Ordering::SeqCst) != words_replaced {
            return Ok(true);
        }
        let (name, index) = (node.name.clone(), self.index.clone());
        self.change_trust(move |trust| {
            if index
                .view()
                .block(reached)
                .is_ok_and(|block| block.is_some_and(|block| block.hash == hash))
            {
                trust.compared.insert(name, reached);
            }
        })
        .await?;
        self.changed.notify_one();
        Ok(true)
    }

    /// Takes what the node proves of the first blocks at `heights`, which the index has from
    /// `source`. Returns the last that was compared, unless the node has another block at the
    /// first.
    pub(crate) async fn compare(
        &self,
        node: &Node,
        heights: RangeInclusive<Height>,
        source: &str,
    ) -> Result<Option<(Height, sidelight_protocol::LedgerHash)>, Error> {
        let theirs = self
            .prove(node, self.loose_part(node, heights).await?)
            .await?;
        let standing = match self.nodes().len() {
            _ if source == node.name && self.own.is_none() => Standing::Source,
            1 => Standing::Alone,
            _ => Standing::Equal,
        };
        let index = self.index.clone();
        let their_tip = node
            .status()
            .and_then(|status| status.tip)
            .unwrap_or_default()
            .0;
        let (theirs, found) = spawn_blocking(move || {
            let view = index.view();
            let ours = Part::of(&view, theirs.first..=theirs.end().minus(1))?;
            let mut found = Vec::new();
            let mut shared = 0;
            for ((height, our), (_, mut their)) in accounts(&ours).zip(accounts(&theirs)) {
                if our.block.header != their.block.header {
                    break;
                }
                shared += 1;
                let is_unfinished = their_tip < height.plus(view.network().lock_duration);
                their.may_lack_locks = is_unfinished && !their.lists_all_locks;
                if our.block != their.block {
                    found.push((
                        height,
                        Differences::between(our, their, standing, |evidence| {
                            proved_spent(&view, evidence)
                        })?,
                    ));
                }
            }
            let mut theirs = theirs;
            theirs.blocks.truncate(shared);
            Ok::<_, Error>((theirs, found))
        })
        .await?;

        let (mut corrections, mut findings, mut disputed) =
            (BTreeMap::new(), Vec::new(), Vec::new());
        let replaced = found.iter().find(|(_, found)| found.replaces_word);
        let first_replaced = replaced.map(|(height, _)| *height);
        for (height, differences) in found {
            corrections.extend(
                differences
                    .correction
                    .map(|correction| (height, correction)),
            );
            findings.extend(
                differences
                    .our_fault
                    .map(|fault| (source.to_owned(), height, fault)),
            );
            findings.extend(
                differences
                    .their_fault
                    .map(|fault| (node.name.clone(), height, fault)),
            );
            let (source, other) = (source.to_owned(), node.name.clone());
            disputed.extend(differences.disputed.map(|subject| Dispute {
                height,
                source,
                other,
                subject,
            }));
        }
        self.name(findings).await?;
        if !disputed.is_empty() && self.own.is_none() {
            self.record_disputes(disputed.clone()).await?;
        }
        if let Some(first) = first_replaced {
            self.words_replaced.fetch_add(1, Ordering::SeqCst);
            self.change_trust(move |trust| trust.compare_again_from(first))
                .await?;
        }
        self.mender.mend(corrections).await?;
        if self.own.is_some() {
            self.settle(&disputed, &theirs).await?;
        }
        let (name, compared) = (node.name.clone(), theirs.first..theirs.end());
        let is_over = move |old: &Dispute| {
            let stands = disputed.iter().any(|new| new.height == old.height);
            old.other == name && compared.contains(&old.height) && !stands
        };
        if self.index.view().trust()?.disputes.iter().any(&is_over) {
            self.change_trust(move |trust| trust.disputes.retain(|old| !is_over(old)))
                .await?;
        }
        Ok(theirs
            .blocks
            .last()
            .map(|last| (theirs.end().minus(1), last.header.hash())))
    }

    async fn record_disputes(&self, disputes: Vec<Dispute>) -> Result<(), Error> {
        if let Some(first) = disputes.first() {
            self.warn("dispute", first);
        }
        let followed: Vec<String> = self.nodes().iter().map(|node| node.name.clone()).collect();
        self.change_trust(move |trust| {
            for dispute in disputes {
                // This marks it as followed, so that dropping it later ends the dispute.
                if followed.contains(&dispute.source) {
                    trust.compared.entry(dispute.source.clone()).or_default();
                }
                trust.add_dispute(dispute);
            }
        })
        .await
    }

    /// Has the own source decide. What it cannot decide stands as a dispute.
    async fn settle(&self, disputes: &[Dispute], theirs: &Part) -> Result<(), Error> {
        const AT_ONCE: usize = 200;
        for some in disputes.chunks(AT_ONCE) {
            let heights: Vec<Height> = some.iter().map(|dispute| dispute.height).collect();
            match self
                .scan_again(&heights, Some((&some[0].other, theirs)))
                .await
            {
                Ok(unproven) => {
                    let open = some.iter().filter(|one| unproven.contains(&one.height));
                    self.record_disputes(open.cloned().collect()).await?;
                }
                Err(Error::Ledger(error)) => {
                    self.warn(
                        "settling",
                        format_args!("a dispute between followed nodes cannot be decided: {error}"),
                    );
                    return self.record_disputes(disputes.to_vec()).await;
                }
                Err(other) => return Err(other),
            }
        }
        Ok(())
    }
}
