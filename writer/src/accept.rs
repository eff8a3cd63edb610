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

#[derive(Clone, Debug)]
pub struct Accepted {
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
    Ok(history
        .first_under(chain, commit, AnchorNumber::FIRST)?
        .is_some_and(|stored| stored.operation == *operation))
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
        let (view, mut queue) = (self.index.view(), self.queue());
        if queue
            .of(suffix)
            .any(|(_, entry)| entry.operation == operation)
            || is_indexed(&view, suffix, &operation)?
        {
            return Ok(Accepted {
                suffix,
                unpublished,
            });
        }

        let state = view.state(suffix)?.map(|stored| stored.state);
        let owns = |operation: &Operation| match (operation.filed_under(), &state) {
            (Some((chain, commit)), Some(state)) => {
                (state.expects(chain) == Some(commit)).then_some(chain)
            }
            _ => None,
        };
        let (mut changes, mut replaced) = (Vec::new(), None);
        for (number, queued) in queue.of(suffix) {
            let flight = queue.flight_of(number);
            // A create proves itself, and what was sent ahead of it may be its owner's.
            if unpublished.is_some()
                || flight.map(|flight| flight.is_indexed(&view)).transpose()? == Some(true)
            {
                continue;
            }
            if !matches!(
                (owns(&operation), owns(&queued.operation)),
                (Some(_), None) | (Some(Chain::Recovery), Some(Chain::Update))
            ) {
                let message = format!(
                    "this DID has a different {} queued, and may have one operation at a time; wait until it is indexed, \
                     which GET /operations/{} shows",
                    queued.request.kind().name(),
                    view.network().did(suffix),
                );
                return Err(Refusal {
                    code: "queueing_multiple_operations_per_did_not_allowed",
                    message,
                }
                .into());
            }
            if flight.is_none() && !queue.cutting.contains(&number) {
                changes.push(Change::Entry(number, None));
                replaced = Some(queued.request.kind());
            }
        }
        if queue.entries.len() - changes.len() >= MAX_QUEUE {
            return Err(Error::QueueFull(MAX_QUEUE));
        }
        changes.push(Change::Entry(
            queue.next_number(),
            Some(Box::new(Entry {
                request,
                operation,
                accepted_at: now(),
                replaced,
            })),
        ));
        queue.commit(changes)?;
        self.wake.notify_one();
        Ok(Accepted {
            suffix,
            unpublished,
        })
    }
}
