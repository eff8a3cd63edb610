//! Decides whether an operation joins the queue.

use sidelight_base::now;
use sidelight_index::View;
use sidelight_protocol::{Anchored, Kind, Refusal, Stamp, State, Submission, Suffix};

use crate::prospect::Prospect;
use crate::queue::{Change, Queue};
use crate::review::{Rank, is_final};
use crate::rows::Entry;
use crate::{Error, OperationId, Writer};

/// The most operations that may be waiting, in flight, or less than six blocks deep.
pub const MAX_QUEUE: usize = 50_000;

/// A request that is in the queue, or that the index holds for good.
#[derive(Clone, Debug)]
pub struct Accepted {
    /// The DID that it is for.
    pub suffix: Suffix,
    pub id: OperationId,
    /// For a create, the state that it will start.
    pub unpublished: Option<State>,
    /// Why it may not apply.
    pub warning: Option<String>,
}

/// A DID has one operation waiting at a time. Another is taken only if it ranks higher, and both
/// are then kept. Returns the kind of the one that it goes ahead of.
fn overtaken(
    view: &View<'_>,
    queue: &Queue,
    suffix: Suffix,
    rank: Rank,
) -> Result<Option<Kind>, Error> {
    let mut overtaken = None;
    for (number, queued) in queue.entries_of(suffix) {
        let prospect = Prospect::of(view, suffix, &queued.operation)?;
        let Some(theirs) = Rank::of(&queued.operation, &prospect) else {
            continue;
        };
        if rank >= theirs {
            let message = format!(
                "this DID has a different {} queued, and may have one operation at a time; wait \
                 until it is indexed, which GET /operations/{} shows",
                queued.request.kind().name(),
                view.network().did(suffix),
            );
            return Err(Error::Refused(Refusal {
                code: "queueing_multiple_operations_per_did_not_allowed",
                message,
            }));
        }
        if queue.batch_of(number).is_none() && rank != Rank::Create {
            overtaken = Some(queued.request.kind());
        }
    }
    Ok(overtaken)
}

impl Writer {
    /// Checks a request, and returns once it is on the disk. It blocks for that long.
    pub fn submit(&self, body: &[u8]) -> Result<Accepted, Error> {
        let Submission { request, operation } = Submission::read(body)?;
        let suffix = request.suffix();
        let mut queue = self.queue();
        // It is taken under the lock, so a review of a later view cannot miss this entry.
        let view = self.index.view();
        let prospect = Prospect::of(&view, suffix, &operation)?;
        let accepted = Accepted {
            suffix,
            id: OperationId::of(suffix, &operation),
            unpublished: State::start(Anchored {
                stamp: Stamp::default(),
                operation: operation.clone(),
            }),
            warning: prospect.warning(),
        };
        let is_queued = (queue.entries_of(suffix)).any(|(_, entry)| entry.operation == operation);
        if is_queued {
            return Ok(accepted);
        }
        if let Prospect::Dead(obstacle) = &prospect
            && request.kind() != Kind::Create
        {
            return Err(Error::Refused(Refusal {
                code: obstacle.code,
                message: format!(
                    "this operation can never apply, because {}; GET /dids/{}/operations lists \
                     what has",
                    obstacle.reason,
                    view.network().did(suffix),
                ),
            }));
        }
        // Another writer's anchor may be forked away, so even then it is kept for six blocks.
        let tip = view.totals()?.tip.map(|tip| tip.height).unwrap_or_default();
        if prospect.settled_at().is_some_and(|at| is_final(at, tip)) {
            return Ok(accepted);
        }

        let rank = Rank::of(&operation, &prospect);
        let replaced = match rank {
            Some(rank) => overtaken(&view, &queue, suffix, rank)?,
            None => None,
        };
        if queue.entries.len() >= MAX_QUEUE {
            return Err(Error::QueueFull(MAX_QUEUE));
        }
        let entry = Entry {
            request,
            operation,
            accepted_at: now(),
            replaced,
        };
        let number = queue.next_number();
        queue.commit(vec![Change::Entry(number, Some(Box::new(entry)))])?;
        queue.set_rank(number, rank);
        self.wake.notify_one();
        Ok(accepted)
    }
}
