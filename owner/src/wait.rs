//! Follows an operation until it has applied, or cannot.

use std::time::Duration;

use sidelight_protocol::{Chain, Kind};
use tokio::time::{Instant, sleep};

use crate::node::Report;
use crate::record::leads;
use crate::state::State;
use crate::{Error, Operation, Stage};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// How long the node may give no usable answer, as while it restarts.
const LONGEST_OUTAGE: Duration = Duration::from_secs(300);
const UNANCHORED: &str = "the node has not applied it yet";

enum Progress {
    Applied,
    /// Where it stands, in words.
    Waiting(String),
    /// Why it does not apply.
    Failed(String),
    /// Why it can no longer be told whether it did.
    Unknown(String),
}

impl From<Report> for Progress {
    fn from(report: Report) -> Progress {
        match (report.outcome, report.reason) {
            (Some(outcome), _) if outcome == "applied" => Progress::Applied,
            (Some(outcome), Some(reason)) => Progress::Failed(format!("{reason} ({outcome})")),
            (Some(outcome), None) => Progress::Failed(outcome),
            (None, _) => {
                let words = [Some(report.status), report.warning, report.waiting];
                Progress::Waiting(words.into_iter().flatten().collect::<Vec<_>>().join("; "))
            }
        }
    }
}

impl Operation {
    /// Ends when this very operation has applied, and fails when it cannot. `tell` hears of each
    /// change on the way.
    pub async fn wait(&mut self, mut tell: impl FnMut(&str)) -> Result<(), Error> {
        let (started, mut told) = (Instant::now(), String::new());
        let mut last_answer = started;
        while self.stage != Stage::Applied {
            let news = match self.progress().await {
                Ok(Progress::Applied) => {
                    self.stage = Stage::Applied;
                    continue;
                }
                Ok(Progress::Failed(reason)) => {
                    let kind = self.kind().name();
                    return Err(Error::NotApplied(format!(
                        "the {kind} did not apply: {reason}"
                    )));
                }
                Ok(Progress::Unknown(reason)) => {
                    let kind = self.kind().name();
                    return Err(Error::NotApplied(format!(
                        "the {kind} is not in force, and the node cannot tell whether it ever \
                         was: {reason}"
                    )));
                }
                Ok(Progress::Waiting(news)) => {
                    if self.stage == Stage::Unsent {
                        match self.send_to_wait().await {
                            Ok(()) | Err(Error::Unavailable(_)) => {}
                            Err(error) => return Err(error),
                        }
                    }
                    last_answer = Instant::now();
                    news
                }
                Err(Error::Unavailable(cause)) if last_answer.elapsed() < LONGEST_OUTAGE => cause,
                Err(error) => return Err(error),
            };
            if news != told {
                tell(&news);
                told = news;
            }
            sleep((started.elapsed() / 10).clamp(FIRST_PAUSE, LONGEST_PAUSE)).await;
        }
        Ok(())
    }

    async fn progress(&self) -> Result<Progress, Error> {
        let node = &self.owner.node;
        if let Some(id) = &self.id
            && let Some(report) = node.report(id).await?
        {
            return Ok(report.into());
        }
        let lookup = node.look_up(&self.name).await?;
        let progress = match &lookup.state {
            Ok(state) => self.progress_in(state)?,
            Err(_) => Progress::Waiting(UNANCHORED.into()),
        };
        Ok(match (progress, lookup.stale) {
            (Progress::Applied, _) => Progress::Applied,
            (_, Some(stale)) => Progress::Waiting(stale),
            (progress, None) => progress,
        })
    }

    /// Judges by the commitments alone. No other request commits to this one's next key.
    fn progress_in(&self, state: &State) -> Result<Progress, Error> {
        let (kind, chain) = (self.kind(), self.record.chain());
        let unknown = |reason: &str| Ok(Progress::Unknown(reason.into()));
        if state.is_deactivated {
            return match kind {
                Kind::Create | Kind::Deactivate => Ok(Progress::Applied),
                _ => unknown("the DID has been deactivated"),
            };
        }
        let Some(current) = state.commitment(chain) else {
            return unknown("a recover has replaced the update key");
        };
        let next = self.record.next(chain);
        if next == Some(current) && state.commitment(Chain::Update).is_none() {
            let news = "it is anchored, and the node lacks the file with its document";
            return Ok(Progress::Waiting(news.into()));
        }
        let Some(answered) = &self.record.answers else {
            return Ok(Progress::Applied);
        };
        let records = self.owner.keys.records(self.name.suffix)?;
        if next.is_some_and(|next| leads(&records, chain, next, current)) {
            return Ok(Progress::Applied);
        }
        // A fork may have taken earlier operations back, which their writer anchors again.
        if leads(&records, chain, current, answered) {
            return Ok(Progress::Waiting(UNANCHORED.into()));
        }
        let moved = format!("another operation has moved the DID to the commitment {current}");
        Ok(match leads(&records, chain, answered, current) {
            true => Progress::Failed(moved),
            false => Progress::Unknown(moved),
        })
    }
}
