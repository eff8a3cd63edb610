//! Puts an anchor's stored files through the rules, on the CPU pool and within one budget of
//! memory.

use std::sync::Arc;

use sidelight_base::spawn_cpu;
use sidelight_cas::{Multihashes, Priority, read_file};
use sidelight_index::{Anchor, View};
use sidelight_protocol::files::{Batch, BatchReader, Fetched, FileKind, Step};
use tokio::sync::OwnedSemaphorePermit;

use super::budget::{Budget, Claim};
use crate::context::Context;
use crate::error::Error;

/// What a batch takes beside its files' content.
const BATCH_OVERHEAD: usize = 4 << 10;

/// What the stored files give.
pub(super) enum Reading {
    Needs {
        /// The first is not whole. The others are those that are known to come after it.
        files: Vec<(FileKind, String)>,
        paused: Option<Paused>,
    },
    Done(ReadBatch),
}

/// The files that have been read so far, so that they need not be read again.
pub(super) struct Paused {
    reader: Box<BatchReader>,
    blocks: Multihashes,
    _room: OwnedSemaphorePermit,
}

/// A batch on its way to a commit.
pub(super) struct ReadBatch {
    pub batch: Batch,
    pub blocks: Multihashes,
    pub claim: Claim,
}

/// Reads the batch from where it was paused, or else from its first file. From the file `given_up`
/// on, one that is missing ends the batch.
pub(super) async fn read(
    context: &Context,
    budget: &Arc<Budget>,
    priority: Priority,
    anchor: &Anchor,
    paused: Option<Paused>,
    given_up: Option<FileKind>,
) -> Result<Reading, Error> {
    let claim = budget.claim(priority).await;
    let (index, budget) = (context.index.clone(), budget.clone());
    let histogram = context.stages.read.clone();
    let so_far = match paused {
        Some(paused) => (paused.reader, paused.blocks),
        None => (anchor.batch_reader(index.network()), Multihashes::new()),
    };
    let work = move || read_stored(&index.view(), so_far, given_up, &budget, claim);
    spawn_cpu(move || histogram.observe_closure_duration(work)).await
}

fn read_stored(
    view: &View<'_>,
    (mut reader, mut blocks): (Box<BatchReader>, Multihashes),
    given_up: Option<FileKind>,
    budget: &Budget,
    mut claim: Claim,
) -> Result<Reading, Error> {
    loop {
        let (kind, uri) = reader.wants();
        let mut used = Multihashes::new();
        let file = read_file(kind, uri, &mut used, |multihash| view.file_block(multihash))?;
        if matches!(file, Fetched::Missing) && given_up.is_none_or(|given_up| kind < given_up) {
            let files = reader.known_files();
            let room = budget.room_to_pause(bytes_held(reader.weight(), &blocks));
            let paused = room.map(|_room| Paused {
                reader,
                blocks,
                _room,
            });
            return Ok(Reading::Needs { files, paused });
        }
        blocks.append(&mut used);
        match reader.feed(file) {
            Step::More(next) => reader = next,
            Step::Done(batch) => {
                claim.shrink_to(bytes_held(batch.weight, &blocks));
                return Ok(Reading::Done(ReadBatch {
                    batch,
                    blocks,
                    claim,
                }));
            }
        }
    }
}

fn bytes_held(weight: usize, blocks: &Multihashes) -> usize {
    weight + blocks.len() * 100 + BATCH_OVERHEAD
}
