//! Keeps the buckets equal to the index. The feed says which DIDs to look at, and the index what
//! they are now.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::now;
use sidelight_index::{Change, Event, Index, Status, Unread};
use sidelight_protocol::sha256;

use super::connect::Nats;
use super::follower::{Follower, WINDOW, next_commit};
use super::layout::{Doubted, FORMAT, FleetStatus};
use super::marks::Fit;
use super::shards::Shards;
use super::{Error, Settings, blocking};

/// How many milliseconds pass between two checks of the buckets against their marks.
const CHECK_EVERY: u64 = 500;

struct Mirror<'a> {
    nats: &'a Nats,
    index: &'a Index,
    status: FleetStatus,
    shards: Shards<'a>,
}

pub(super) async fn mirror(
    nats: &Nats,
    index: &Index,
    settings: &Settings,
    follower: &Follower,
) -> Result<Infallible, Error> {
    let found = nats.claim(index, settings, false).await?;
    let follow = async {
        Mirror::start(nats, index, settings, found)
            .await?
            .follow(follower)
            .await
    };
    let Err(error) = follow.await;
    // It is said in the buckets, so that resolvers refuse, and the next start refills even if this
    // process dies first.
    if matches!(error, Error::Lost)
        && let Some(status) = nats.claim(index, settings, false).await?
    {
        nats.report(
            index,
            &FleetStatus {
                refilling: true,
                ..status.unreconciled()
            },
        )
        .await?;
    }
    Err(error)
}

/// The hash of the event at `seq`, if there is one.
fn event_hash(index: &Index, seq: u64) -> Result<Option<String>, Error> {
    let event = index
        .view()
        .events_after(seq.saturating_sub(1))
        .next()
        .transpose()?
        .filter(|(own, _)| *own == seq);
    Ok(event.map(|(_, event)| hex::encode(sha256(serde_json::to_vec(&event).unwrap_or_default()))))
}

impl<'a> Mirror<'a> {
    async fn start(
        nats: &'a Nats,
        index: &'a Index,
        settings: &Settings,
        found: Option<FleetStatus>,
    ) -> Result<Mirror<'a>, Error> {
        if let Some(status) = found
            .clone()
            .filter(|status| status.index_id == index.id() && !status.marks.is_empty())
            && status.last_event == event_hash(index, status.seq)?
        {
            let mut mirror = Mirror {
                nats,
                index,
                shards: Shards::new(nats, index, status.marks.clone()),
                status,
            };
            if mirror.status.writing {
                mirror.shards.resume().await
            } else {
                mirror.check().await
            }?;
            return Ok(mirror);
        }
        // A standby that is still syncing would delete DIDs that it has merely not seen yet.
        while found
            .as_ref()
            .is_some_and(|status| status.tip.is_some() && !status.refilling)
            && !index.status().synced
        {
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        let empty = FleetStatus {
            format: FORMAT,
            index_id: String::new(),
            network: index.network().clone(),
            shards: settings.shards,
            seq: 0,
            tip: None,
            synced: false,
            dids: 0,
            fresh_at: found.as_ref().map_or(0, |status| status.fresh_at),
            stale: None,
            last_event: None,
            marks: Vec::new(),
            writing: false,
            needs_audit: false,
            refilling: found.is_some_and(|status| status.refilling),
            doubted: Doubted::default(),
            unread: Unread::default(),
        };
        let status = empty.unreconciled();
        nats.report(index, &status).await?;
        // Following the feed from its start then writes all that the index has.
        let shards = Shards::reconcile(nats, index, settings.shards).await?;
        let status = FleetStatus {
            index_id: index.id(),
            marks: shards.marks.clone(),
            ..status
        };
        Ok(Mirror {
            nats,
            index,
            status,
            shards,
        })
    }

    async fn check(&self) -> Result<(), Error> {
        let fit = self.nats.fit(&self.status, 0..self.status.shards).await?;
        if fit == Fit::Exact {
            Ok(())
        } else {
            Err(Error::Lost)
        }
    }

    async fn follow(mut self, follower: &Follower) -> Result<Infallible, Error> {
        let mut checked = now();
        loop {
            // A doubt may begin or end at any moment around the goal, and must not be missed.
            let mut doubted = Doubted::default();
            doubted.add_from(self.index)?;
            let (goal, seen_at) = (self.index.status(), now());
            doubted.add_from(self.index)?;
            while self.status.seq < goal.totals.events {
                self.follow_feed(&goal).await?;
                follower.reached(self.status.seq);
            }
            if self.status.needs_audit || self.shards.needs_audit {
                self.shards.audit(self.status.seq).await?;
                self.status.needs_audit = false;
            }
            let index = self.index.clone();
            let unread = blocking(move || Ok(index.unread(&index.view())?)).await?;
            let status = &mut self.status;
            status.unread = unread;
            status.doubted = doubted;
            status.tip = goal
                .totals
                .tip
                .map(|tip| (tip.height, tip.hash.to_string()));
            (status.synced, status.dids, status.stale) =
                (goal.synced, goal.totals.dids, goal.stale.clone());
            (status.marks, status.writing, status.refilling) =
                (self.shards.marks.clone(), false, false);
            status.fresh_at = if goal.stale.is_none() {
                seen_at
            } else {
                status.fresh_at
            };
            self.nats.report(self.index, status).await?;
            follower.reached(status.seq);
            if self.index.status() == goal {
                next_commit(self.index, status.seq).await;
            }
            if now().abs_diff(checked) >= CHECK_EVERY {
                checked = now();
                self.check().await?;
            }
        }
    }

    async fn follow_feed(&mut self, goal: &Status) -> Result<(), Error> {
        let (index, mut position) = (self.index.clone(), self.status.seq);
        let (touched, new, position) = blocking(move || {
            let (mut touched, mut new) = (BTreeSet::new(), Vec::new());
            for row in index.view().events_after(position).take(WINDOW * 4) {
                let (seq, event) = row?;
                match event {
                    Event::Did { suffix, change, .. } => {
                        new.extend(
                            (touched.insert(suffix) && change == Change::Created).then_some(suffix),
                        );
                    }
                    Event::Anchor {
                        unusable_creates, ..
                    } => {
                        for suffix in unusable_creates {
                            new.extend(
                                (touched.insert(suffix) && index.state(suffix)?.is_none())
                                    .then_some(suffix),
                            );
                        }
                    }
                    Event::Fork { .. } => {}
                }
                position = seq;
                if touched.len() >= WINDOW * 4 {
                    break;
                }
            }
            Ok((touched, new, position))
        })
        .await?;
        // States that change are no longer those of the tip that the status names.
        if !self.status.writing {
            (self.status.synced, self.status.writing) = (false, true);
            self.status.stale = goal.stale.clone().or(self.status.stale.take());
            self.nats.report(self.index, &self.status).await?;
        }
        self.shards.expect_new(new);
        self.shards.put(touched).await?;
        self.shards.count_keys().await?;
        (self.status.seq, self.status.last_event) = (position, event_hash(self.index, position)?);
        self.status.marks.clone_from(&self.shards.marks);
        self.status.needs_audit |= self.shards.needs_audit;
        self.nats.report(self.index, &self.status).await
    }
}
