//! One try at one anchor's files.

use std::sync::Arc;

use sidelight_cas::{Priority, Unavailable};
use sidelight_index::Anchor;
use sidelight_protocol::files::FileKind;
use sidelight_protocol::{Outcome, Reason};

use super::budget::Budget;
use super::download::{Downloaded, Downloader};
use super::read::{ReadBatch, Reading, read};
use crate::context::Context;
use crate::error::Error;

/// How a try ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    /// The files came, or the sources had their chance and did not give one.
    Answered,
    /// Blocks were still coming at the deadline.
    OutOfTime,
    /// The only sources that took the request take any, and serve none.
    Unanswered,
    /// No source could be asked.
    Unreached,
}

impl From<Downloaded> for Ending {
    fn from(last: Downloaded) -> Ending {
        match last {
            Downloaded::OutOfTime => Ending::OutOfTime,
            Downloaded::Unavailable(Unavailable { reached: false, .. }) => Ending::Unreached,
            Downloaded::Unavailable(Unavailable {
                answered: false, ..
            }) => Ending::Unanswered,
            _ => Ending::Answered,
        }
    }
}

/// Downloads and reads the anchor's files, as far as they can be had. It gives no batch if that
/// would be the same as at the last try.
pub(super) async fn attempt(
    context: &Context,
    budget: &Arc<Budget>,
    mut downloader: Downloader,
    priority: Priority,
    anchor: &Anchor,
) -> Result<(Ending, Option<ReadBatch>), Error> {
    // An undecided anchor stays pending when its files have been read.
    if anchor.verdict.outcome() != Outcome::Pending {
        return Ok((Ending::Answered, None));
    }
    let mut needed = vec![first_missing_file(anchor)];
    let mut ending = Ending::Answered;
    let mut so_far = None;
    loop {
        let mut given_up = None;
        for (kind, uri) in &needed {
            match downloader.download(*kind, uri).await? {
                Downloaded::Whole => continue,
                Downloaded::Invalid => {}
                failed => {
                    given_up = Some(*kind);
                    ending = failed.into();
                }
            }
            break;
        }
        // Most retries fail, and need not check the signatures in the files before the missing one
        // again.
        let is_missing_again = matches!(anchor.verdict.reason, Some(Reason::Missing { file, .. }) if given_up == Some(file));
        if is_missing_again && downloader.new_blocks == 0 {
            return Ok((ending, None));
        }
        match read(context, budget, priority, anchor, so_far, given_up).await? {
            Reading::Needs { files, paused } => (needed, so_far) = (files, paused),
            Reading::Done(read) if ending == Ending::Unreached && read.blocks.is_empty() => {
                return Ok((ending, None));
            }
            Reading::Done(read) => return Ok((ending, Some(read))),
        }
    }
}

/// The file that a pending anchor is known to wait for.
pub(super) fn first_missing_file(anchor: &Anchor) -> (FileKind, String) {
    match &anchor.verdict.reason {
        Some(Reason::Missing { file, uri }) => (*file, uri.clone()),
        _ => (FileKind::CoreIndex, anchor.claim().uri.to_owned()),
    }
}
