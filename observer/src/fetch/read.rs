//! Puts an anchor's stored files through the rules, on the CPU pool and within one budget of
//! memory.

use std::sync::Arc;

use sidelight_base::spawn_cpu;
use sidelight_cas::{Multihashes, Priority, read_file};
use sidelight_index::{Anchor, View};
use sidelight_protocol::files::{Batch, Fetched, FileKind, Step};

use super::budget::{Budget, Claim};
use crate::context::Context;
use crate::error::Error;

/// What a batch takes beside its files' content.
const BATCH_OVERHEAD: usize = 4 << 10;

/// What the stored files give.
pub(super) enum Reading {
    /// The first of these files is not whole. The others are those that are known to come after it.
    Needs(Vec<(FileKind, String)>),
    Done(ReadBatch),
}

/// A batch on its way to a commit.
pub(super) struct ReadBatch {
    pub batch: Batch,
    pub blocks: Multihashes,
    pub claim: Claim,
}

/// Reads the batch from its first file. It keeps nothing of a batch that lacks a file, so a try
/// that waits for a source holds no memory. From the file `given_up` on, one that is missing ends
/// the batch instead.
pub(super) async fn read(
    context: &Context,
    budget: &Arc<Budget>,
    priority: Priority,
    anchor: &Anchor,
    given_up: Option<FileKind>,
) -> Result<Reading, Error> {
    let claim = budget.claim(priority).await;
    let (index, anchor, histogram) = (
        context.index.clone(),
        anchor.clone(),
        context.stages.read.clone(),
    );
    spawn_cpu(move || {
        histogram.observe_closure_duration(|| read_stored(&index.view(), &anchor, given_up, claim))
    })
    .await
}

fn read_stored(
    view: &View<'_>,
    anchor: &Anchor,
    given_up: Option<FileKind>,
    mut claim: Claim,
) -> Result<Reading, Error> {
    let mut reader = anchor.batch_reader(view.network());
    let mut blocks = Multihashes::new();
    loop {
        let (kind, uri) = reader.wants();
        let file = read_file(kind, uri, &mut blocks, |multihash| {
            view.file_block(multihash)
        })?;
        if matches!(file, Fetched::Missing) && given_up.is_none_or(|given_up| kind < given_up) {
            return Ok(Reading::Needs(reader.known_files()));
        }
        match reader.feed(file) {
            Step::More(next) => reader = next,
            Step::Done(batch) => {
                claim.shrink_to(batch.weight + blocks.len() * 100 + BATCH_OVERHEAD);
                return Ok(Reading::Done(ReadBatch {
                    batch,
                    blocks,
                    claim,
                }));
            }
        }
    }
}
