//! Replaces an index with one made from its own evidence and files, which may be damaged.
//!
//! Every readable IPFS block is copied first. The ledger's blocks are then replayed for as long as
//! each is certain to be whole, since one that lacks an anchor would give wrong answers, while one
//! that is absent is scanned again.

use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::path::{Path, PathBuf};

use sidelight_cas::read_batch;
use sidelight_index::{
    Folder, Index, LedgerTip, Pending, PrefixedTransactions, Rescue, Settlement, Tip, Totals,
    Trust, View,
};
use sidelight_ledger::Inclusion;
use sidelight_protocol::multihash::hashes_to;
use sidelight_protocol::{AnchorNumber, FREE_OPERATIONS, Height, Reason};

use crate::export::{self, LocksInUse, stored};
use crate::rebuild::build_in;
use crate::record::{Head, Record};
use crate::replay::Replay;
use crate::{Error, OnProgress, Summary};

#[derive(Debug)]
pub struct Reindexed {
    pub summary: Summary,
    pub losses: Losses,
    /// Where the damaged index is kept, if anything was lost.
    pub set_aside: Option<PathBuf>,
}

/// What the old index held, and the new one does not.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// IPFS blocks that anchors are known to use.
    file_blocks: usize,
    /// A part of the table of IPFS blocks is unreadable, so nothing says what else was in it.
    unknown_file_blocks: bool,
    /// The ledger's blocks from here on.
    blocks_from: Option<Height>,
    /// It counts only if nothing else explains it.
    operations: u64,
    lock_candidates: bool,
    latest_commits: bool,
}

impl Losses {
    pub fn is_empty(&self) -> bool {
        *self == Losses::default()
    }
}

impl fmt::Display for Losses {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [
            (self.file_blocks > 0)
                .then(|| format!("{} of the IPFS blocks that batches use", self.file_blocks)),
            (self.file_blocks == 0 && self.unknown_file_blocks)
                .then(|| "any IPFS blocks that stood in the damaged part".into()),
            self.blocks_from
                .map(|height| format!("the scan from block {height} on")),
            (self.operations > 0).then(|| format!("{} of its operations", self.operations)),
            self.lock_candidates
                .then(|| "the list of outputs that could be locks".into()),
            self.latest_commits
                .then(|| "what may have been its latest commits".into()),
        ];
        f.write_str(
            &parts
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(", and "),
        )
    }
}

/// The new index has a new id and a new feed. Without `salvage`, it fails rather than lose
/// anything.
pub fn reindex(
    data_dir: &Path,
    salvage: bool,
    on_progress: OnProgress<'_>,
) -> Result<Reindexed, Error> {
    let folder = Folder::claim(data_dir, &Folder::network_of(data_dir)?)?;
    let old = Rescue::open(&folder)?;
    build_in(&folder, |new| {
        let mut losses = Losses {
            latest_commits: old.may_lack_commits(),
            ..Losses::default()
        };
        let refuse = |losses: &Losses| match salvage || losses.is_empty() {
            true => Ok(()),
            false => Err(Error::WouldLose(losses.to_string())),
        };
        copy_files(&old, new, &mut losses, on_progress)?;
        refuse(&losses)?;
        let summary = replay_ledger(&old, new, &mut losses, on_progress)?;
        refuse(&losses)?;
        // `files prune` must know if the scan is short of the ledger, since anchors to come use
        // blocks too.
        let old_tip = old.totals().and_then(|totals| totals.tip);
        let old_tip = old_tip.map(|Tip { height, hash, .. }| LedgerTip {
            height,
            hash,
            headers: height,
        });
        // An unreadable record must not pass blocks off as scanned.
        let trust = old.view().trust().unwrap_or_else(|_| {
            let mut unknown = Trust::default();
            if let Some(tip) = summary.totals.tip {
                unknown.rest_on(new.network().genesis_height, tip.height, "a damaged index");
            }
            unknown
        });
        let end = summary
            .totals
            .tip
            .map_or(Height(0), |tip| tip.height.plus(1));
        new.committer()?.change_trust(|new| {
            *new = trust;
            new.cut(end);
        })?;
        new.committer()?.keep_arrivals(&old.view())?;
        new.report(|report| report.ledger = old.ledger().or(old_tip));
        let set_aside = (!losses.is_empty())
            .then(|| folder.set_index_aside("damaged"))
            .transpose()?;
        Ok(Reindexed {
            summary,
            losses,
            set_aside,
        })
    })
}

pub(crate) fn copy_files(
    old: &Rescue,
    new: &Index,
    losses: &mut Losses,
    on_progress: OnProgress<'_>,
) -> Result<(), Error> {
    let before_first = new.network().genesis_height.minus(1);
    // It returns whether the block matches its hash.
    let mut keep = |multihash: &[u8], bytes: &[u8]| {
        if !on_progress(before_first, before_first) {
            return Err(Error::Interrupted);
        }
        if !hashes_to(multihash, bytes) {
            return Ok(false);
        }
        new.put_file_block(multihash, bytes)?;
        Ok(true)
    };
    let mut all_match = true;
    let all_readable = old.file_blocks(|multihash, bytes| {
        keep(multihash, bytes).map(|matches| all_match &= matches)
    })?;
    let is_sound = all_readable && all_match;
    losses.unknown_file_blocks = !(is_sound || old.may_lack_commits());
    if losses.unknown_file_blocks || old.may_lack_commits() {
        old.carve_file_blocks(|multihash, bytes| keep(multihash, bytes).map(drop))?;
    }

    let (view, mut lost) = (new.view(), HashSet::new());
    old.used_file_blocks(|multihash| {
        if !matches!(view.has_file_block(&multihash), Ok(true)) {
            lost.insert(multihash);
        }
    });
    losses.file_blocks = lost.len();
    Ok(())
}

/// The old index's part of the ledger.
struct OldLedger<'a> {
    view: View<'a>,
    /// Absent if they are unreadable.
    totals: Option<Totals>,
    head: Head,
    /// The transactions that carry the prefix.
    numbers: BTreeSet<AnchorNumber>,
    locks: LocksInUse,
    /// From this height on, a transaction with the prefix may have left no trace.
    unsure_from: Option<Height>,
}

impl<'a> OldLedger<'a> {
    fn of(old: &'a Rescue, losses: &mut Losses) -> OldLedger<'a> {
        let view = old.view();
        let totals = old.totals();
        let last_block = old.last_block();
        let tip = totals.map_or(last_block.tip, |totals| totals.tip);
        let mut head = export::head(
            view.network(),
            Totals {
                tip,
                ..totals.unwrap_or_default()
            },
        );
        losses.lock_candidates = !old.has_all_lock_candidates();
        if losses.lock_candidates {
            head.locks_from = tip.map_or(head.locks_from, |tip| tip.height.plus(1));
        }
        let PrefixedTransactions {
            numbers,
            unsure_from,
        } = old.prefixed_transactions();
        let end = tip.map_or(view.network().genesis_height, |tip| tip.height.plus(1));
        if (totals.is_none() && !last_block.is_table_whole)
            || numbers.last().is_some_and(|last| last.height() >= end)
        {
            losses.blocks_from = Some(end);
        }
        let mut locks = LocksInUse::default();
        for anchor in numbers
            .iter()
            .filter_map(|number| view.possible_anchor(*number).ok()?)
        {
            locks.add(&anchor);
        }
        for (height, bytes) in old.lock_transactions() {
            if let Some(output) = stored::<Inclusion>(&bytes)
                .ok()
                .and_then(|lock| lock.script_output())
            {
                locks.insert(height, output);
            }
        }
        OldLedger {
            view,
            totals,
            head,
            numbers,
            locks,
            unsure_from,
        }
    }

    fn numbers_in(&self, height: Height) -> Vec<AnchorNumber> {
        self.numbers
            .range(AnchorNumber::new(height, 0)..AnchorNumber::new(height.plus(1), 0))
            .copied()
            .collect()
    }

    /// Nothing unless the block is whole.
    fn record(&mut self, height: Height) -> Option<Record> {
        let block = self
            .view
            .block(height)
            .ok()?
            .filter(|_| self.unsure_from.is_none_or(|unsure| height < unsure))?;
        let evidence = |number| stored(&self.view.evidence(number).ok()?).ok();
        let marked = self
            .numbers_in(height)
            .into_iter()
            .map(evidence)
            .collect::<Option<_>>()?;
        self.locks
            .block_record(&self.view, &self.head, (height, block), marked)
            .ok()
    }

    /// Reads an anchor's files from all the blocks that the new index has.
    fn read(&self, new: &Index, number: AnchorNumber) -> Result<Option<Settlement>, Error> {
        let view = new.view();
        let Some(anchor) = view
            .possible_anchor(number)?
            .filter(|anchor| anchor.verdict.reason == Some(Reason::Unread))
        else {
            return Ok(None);
        };
        let (batch, blocks) = read_batch(anchor.batch_reader(new.network()), |multihash| {
            view.file_block(multihash)
        })?;
        // One that has lost a file counts as untried, so the node is not current until it has
        // looked for that.
        let as_before = self
            .view
            .possible_anchor(number)
            .ok()
            .flatten()
            .is_some_and(|old| old.verdict == batch.verdict);
        let tried = self
            .view
            .pending(number)
            .ok()
            .flatten()
            .filter(|_| as_before);
        let pending = Pending {
            attempts: tried.map_or(0, |tried| tried.attempts),
            next_try: 0,
        };
        let is_unread = blocks.is_empty()
            && self
                .view
                .possible_anchor(number)
                .is_ok_and(|old| old == Some(anchor.clone()));
        let read = Some((batch, blocks));
        Ok((!is_unread).then_some(Settlement {
            anchor,
            read,
            pending,
        }))
    }

    /// A block that was replayed, and may lack something after all, to judge by the totals.
    fn first_doubtful_block(&self, new: &Index, losses: &Losses) -> Option<Height> {
        let (old, rebuilt) = (self.totals?, new.totals());
        if losses.blocks_from.is_none() && rebuilt.anchors < old.anchors {
            // An anchor has left no trace, and nothing says where it was.
            return Some(new.network().genesis_height);
        }
        self.first_without_its_locks(&new.view())
            .filter(|_| rebuilt.operations < old.operations)
    }

    /// A lock whose block was pruned is known only from the row of the anchor that uses it. This is
    /// the first anchor that has no such row any more, and needs a lock.
    fn first_without_its_locks(&self, new: &View<'_>) -> Option<Height> {
        let mut rebuilt = self
            .numbers
            .iter()
            .filter_map(|number| new.anchor(*number).ok()?);
        let unsure = rebuilt.find(|anchor| {
            anchor.claim().count > FREE_OPERATIONS
                && anchor.was_read()
                && anchor.verdict.counts.total() == 0
                && !matches!(self.view.anchor(anchor.number()), Ok(Some(_)))
        });
        unsure.map(|anchor| anchor.number().height())
    }
}

fn replay_ledger(
    old: &Rescue,
    new: &Index,
    losses: &mut Losses,
    on_progress: OnProgress<'_>,
) -> Result<Summary, Error> {
    let mut ledger = OldLedger::of(old, losses);
    let (head, genesis) = (ledger.head.clone(), new.network().genesis_height);
    let mut replay = Replay::new(new, &head, on_progress)?;
    for height in (genesis.0..head.tip.map_or(0, |(tip, _)| tip.0 + 1)).map(Height) {
        match ledger.record(height).map(|record| replay.take(record)) {
            Some(Ok(())) => {
                for number in ledger.numbers_in(height) {
                    if let Some(settlement) = ledger.read(new, number)? {
                        replay.settle(settlement)?;
                    }
                }
            }
            None | Some(Err(Error::Damaged(_))) => {
                losses.blocks_from = Some(height);
                break;
            }
            Some(Err(other)) => return Err(other),
        }
    }
    replay.commit()?;
    if let Some(height) = ledger.first_doubtful_block(new, losses) {
        while !new.committer()?.unwind(height)? {}
        losses.blocks_from = Some(height);
    }
    if let Some(old) = ledger.totals.filter(|_| losses.is_empty()) {
        losses.operations = old.operations.saturating_sub(new.totals().operations);
    }
    // Only the totals say from where on the lock candidates are complete. The node reads the others
    // again.
    let end = new.totals().tip.map_or(genesis, |tip| tip.height.plus(1));
    new.committer()?.complete_locks(
        if ledger.totals.is_some() {
            head.locks_from.min(end)
        } else {
            end
        },
        &[],
    )?;
    Ok(replay.summary())
}
