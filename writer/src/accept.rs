//! Decides whether an operation joins the queue.

use sidelight_base::now;
use sidelight_index::View;
use sidelight_protocol::{
    AnchorNumber, Anchored, Chain, History, Operation, Refusal, Stamp, State, Submission, Suffix,
};

use crate::queue::{Change, Entry};
use crate::{Error, Writer};

/// The most operations that may be waiting, in flight, or less than six blocks deep.
pub const MAX_QUEUE: usize = 50_000;

/// A request that is in the queue, or that the index holds already.
#[derive(Clone, Debug)]
pub struct Accepted {
    /// The DID that it is for.
    pub suffix: Suffix,
    /// For a create, the state that it will start.
    pub unpublished: Option<State>,
}

/// Whether the index holds this very operation, which then needs no anchor of ours.
fn is_indexed(view: &View<'_>, suffix: Suffix, operation: &Operation) -> Result<bool, Error> {
    let mut history = view.history(suffix);
    let Some((chain, commit)) = operation.filed_under() else {
        return Ok(view.state(suffix)?.is_some());
    };
    let first = history.first_under(chain, commit, AnchorNumber::FIRST)?;
    Ok(first.is_some_and(|stored| stored.operation == *operation))
}

/// The chain whose current commitment the operation answers, which shows that it is the owner's.
fn answered_chain(operation: &Operation, state: Option<&State>) -> Option<Chain> {
    let (chain, commit) = operation.filed_under()?;
    (state?.expects(chain) == Some(commit)).then_some(chain)
}

/// Whether `new` may displace an operation that is queued for the same DID. The owner's displaces
/// a stranger's, and the recovery key's displaces the update key's.
fn takes_precedence(new: &Operation, queued: &Operation, state: Option<&State>) -> bool {
    matches!(
        (answered_chain(new, state), answered_chain(queued, state)),
        (Some(_), None) | (Some(Chain::Recovery), Some(Chain::Update))
    )
}

impl Writer {
    /// Checks a request, and returns once it is on the disk. It blocks for that long.
    pub fn submit(&self, body: &[u8]) -> Result<Accepted, Error> {
        let Submission { request, operation } = Submission::read(body)?;
        let suffix = request.suffix();
        let unpublished = State::start(Anchored {
            stamp: Stamp::default(),
            operation: operation.clone(),
        });
        let view = self.index.view();
        let mut queue = self.queue();
        let is_queued = queue
            .entries_of(suffix)
            .any(|(_, entry)| entry.operation == operation);
        if is_queued || is_indexed(&view, suffix, &operation)? {
            return Ok(Accepted {
                suffix,
                unpublished,
            });
        }

        let state = view.state(suffix)?.map(|stored| stored.state);
        let is_create = unpublished.is_some();
        let mut changes = Vec::new();
        let mut replaced = None;
        for (number, queued) in queue.entries_of(suffix) {
            // A create proves itself, and what was sent ahead of it may be its owner's.
            if is_create {
                continue;
            }
            let batch = queue.batch_of(number);
            if let Some(batch) = batch
                && batch.is_indexed(&view)?
            {
                continue;
            }
            if !takes_precedence(&operation, &queued.operation, state.as_ref()) {
                let message = format!(
                    "this DID has a different {} queued, and may have one operation at a \
                     time; wait until it is indexed, which GET /operations/{} shows",
                    queued.request.kind().name(),
                    view.network().did(suffix),
                );
                return Err(Refusal {
                    code: "queueing_multiple_operations_per_did_not_allowed",
                    message,
                }
                .into());
            }
            if batch.is_none() && !queue.cutting.contains(&number) {
                changes.push(Change::Entry(number, None));
                replaced = Some(queued.request.kind());
            }
        }
        if queue.entries.len() - changes.len() >= MAX_QUEUE {
            return Err(Error::QueueFull(MAX_QUEUE));
        }
        let entry = Entry {
            request,
            operation,
            accepted_at: now(),
            replaced,
        };
        changes.push(Change::Entry(queue.next_number(), Some(Box::new(entry))));
        queue.commit(changes)?;
        self.wake.notify_one();
        Ok(Accepted {
            suffix,
            unpublished,
        })
    }
}
