//! What two accounts of one block come to. What is proved wins, and nothing else can be decided
//! here.

use std::collections::{BTreeMap, BTreeSet};

use sidelight_ledger::{Block, Evidence, Inclusion, ScriptOutput, Spent};
use sidelight_observer::Correction;
use sidelight_protocol::LedgerHash;

/// One source's account of a block.
#[derive(Clone, Copy)]
pub(crate) struct Account<'a> {
    pub block: &'a Block,
    /// It lists every output that could be a lock, and not only those that an anchor uses.
    pub lists_all_locks: bool,
    /// Its source is catching up, and may not have the anchors that use this block's locks yet.
    pub may_lack_locks: bool,
}

/// What the other node's word is worth, where nothing is proved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// As much as that which the index holds.
    Equal,
    /// It is the only node, so its word counts where the index has none.
    Alone,
    /// The index holds its own earlier word, which the new one replaces.
    Source,
}

#[derive(Debug, Default)]
pub(crate) struct Differences {
    /// What the index should take from the other account.
    pub correction: Option<Correction>,
    /// The first thing in which each account is proved wrong. It completes a sentence about its
    /// source.
    pub our_fault: Option<String>,
    pub their_fault: Option<String>,
    /// The first thing on which they differ, and that neither proves.
    pub disputed: Option<String>,
    /// The correction holds something that is not proved.
    pub replaces_word: bool,
}

type Output = (LedgerHash, [u8; 20], u64);

fn key(output: &ScriptOutput) -> Output {
    (output.txid, output.script_hash, output.amount)
}

impl Account<'_> {
    fn proved_locks(&self) -> BTreeMap<Output, &Inclusion> {
        let with_key = |lock| Some((key(&Inclusion::script_output(lock)?), lock));
        self.block.locks.iter().filter_map(with_key).collect()
    }

    fn all_outputs(&self) -> BTreeSet<Output> {
        let stated = self.block.script_outputs.iter().map(key);
        stated.chain(self.proved_locks().into_keys()).collect()
    }
}

impl Differences {
    fn dispute(&mut self, subject: impl ToString) {
        self.disputed.get_or_insert_with(|| subject.to_string());
    }

    fn correct(&mut self, block: &Block) -> &mut Correction {
        self.correction.get_or_insert_with(|| Correction {
            hash: block.header.hash(),
            ..Correction::default()
        })
    }

    /// Between the index's account and another node's. `proved` tells what a transaction's parents
    /// show, if they are at hand.
    pub fn between<E>(
        ours: Account<'_>,
        theirs: Account<'_>,
        standing: Standing,
        mut proved: impl FnMut(&Evidence) -> Result<Option<Spent>, E>,
    ) -> Result<Differences, E> {
        let mut found = Differences::default();
        let totals = |block: &Block| (block.coinbase_value, block.transactions);
        if totals(ours.block) != totals(theirs.block) {
            if standing == Standing::Source {
                found.replaces_word = true;
                found.correct(ours.block).totals = Some(totals(theirs.block));
            } else {
                found.dispute("the fee total");
            }
        }
        let mut marked: BTreeMap<u32, Evidence> = ours
            .block
            .marked
            .iter()
            .map(|one| (one.inclusion.index, one.clone()))
            .collect();
        for own in &ours.block.marked {
            if !theirs
                .block
                .marked
                .iter()
                .any(|other| other.inclusion.index == own.inclusion.index)
            {
                found
                    .their_fault
                    .get_or_insert_with(|| left_out("anchor", &own.inclusion));
            }
        }
        for other in &theirs.block.marked {
            let Some(own) = marked.get_mut(&other.inclusion.index) else {
                found
                    .our_fault
                    .get_or_insert_with(|| left_out("anchor", &other.inclusion));
                let spent = proved(other)?.or_else(|| other.spent.clone());
                marked.insert(
                    other.inclusion.index,
                    Evidence {
                        spent,
                        ..other.clone()
                    },
                );
                continue;
            };
            let stated = other.clone().normalized().spent;
            if own.spent == stated {
                continue;
            }
            let txid = own.inclusion.txid();
            match proved(other)? {
                Some(truth) => {
                    for (said, fault) in [
                        (&own.spent, &mut found.our_fault),
                        (&stated, &mut found.their_fault),
                    ] {
                        if said.as_ref().is_some_and(|said| *said != truth) {
                            fault.get_or_insert_with(|| {
                                format!("misstated what transaction {txid} spends")
                            });
                        }
                    }
                    own.spent = Some(truth);
                }
                None if own.spent.is_none() => {
                    own.spent = stated.filter(|_| standing != Standing::Equal)
                }
                None if standing == Standing::Source => {
                    found.replaces_word |= stated.is_some();
                    own.spent = stated.or(own.spent.take());
                }
                None => found.dispute(format_args!("the fee or the writer of transaction {txid}")),
            }
        }
        if !marked.values().eq(&ours.block.marked) {
            found.correct(ours.block).marked = Some(marked.into_values().collect());
        }
        found.compare_locks(ours, theirs);
        if standing == Standing::Source && found.disputed.take().is_some() {
            found.replace_locks(ours, theirs);
        }
        Ok(found)
    }

    /// Takes their list of possible locks, with those of ours that are proved, or that it lacks by
    /// right.
    fn replace_locks(&mut self, ours: Account<'_>, theirs: Account<'_>) {
        let mut outputs = theirs.block.script_outputs.clone();
        let proved = ours.block.locks.iter().chain(&theirs.block.locks);
        outputs.extend(proved.filter_map(Inclusion::script_output));
        if ours.lists_all_locks && !theirs.lists_all_locks {
            outputs.extend(&ours.block.script_outputs);
        }
        self.correct(ours.block).script_outputs = Some(outputs);
    }

    fn compare_locks(&mut self, ours: Account<'_>, theirs: Account<'_>) {
        let (our_proved, their_proved) = (ours.proved_locks(), theirs.proved_locks());
        let (our_outputs, their_outputs) = (ours.all_outputs(), theirs.all_outputs());
        for (output, lock) in &their_proved {
            if !our_proved.contains_key(output) {
                self.correct(ours.block).locks.push((*lock).clone());
            }
        }
        // A list of the locks in use lacks the others by right, so it is held only against its
        // like.
        for output in their_outputs.difference(&our_outputs) {
            match their_proved.get(output) {
                Some(lock) => _ = self.our_fault.get_or_insert_with(|| left_out("lock", lock)),
                None if ours.lists_all_locks || !theirs.lists_all_locks => {
                    self.dispute("the possible locks")
                }
                None => {}
            }
        }
        for output in our_outputs.difference(&their_outputs) {
            match our_proved.get(output) {
                Some(_) if theirs.may_lack_locks => {}
                Some(lock) => {
                    _ = self
                        .their_fault
                        .get_or_insert_with(|| left_out("lock", lock))
                }
                None if theirs.lists_all_locks || !ours.lists_all_locks => {
                    self.dispute("the possible locks")
                }
                None => {}
            }
        }
    }

    /// The first thing in which an account departs from the block itself. `could_be_lock` tells the
    /// outputs that are worth listing.
    pub fn fault_of(
        account: Account<'_>,
        truth: &Block,
        could_be_lock: impl Fn(&ScriptOutput) -> bool,
    ) -> Option<String> {
        let stated = account.block;
        for real in &truth.marked {
            let Some(own) = stated
                .marked
                .iter()
                .find(|own| own.inclusion.index == real.inclusion.index)
            else {
                return Some(left_out("anchor", &real.inclusion));
            };
            let [said, spent] = [own, real].map(|evidence| evidence.clone().normalized().spent);
            if said.is_some() && spent.is_some() && said != spent {
                return Some(format!(
                    "misstated what transaction {} spends",
                    real.inclusion.txid()
                ));
            }
        }
        if (stated.coinbase_value, stated.transactions)
            != (truth.coinbase_value, truth.transactions)
        {
            return Some("misstated the fee total".to_owned());
        }
        let (listed, real) = (
            account.all_outputs(),
            truth.script_outputs.iter().map(key).collect(),
        );
        if let Some((txid, ..)) = listed.difference(&real).next() {
            return Some(format!("made up the lock {txid}"));
        }
        let mut lacking = truth
            .script_outputs
            .iter()
            .filter(|output| could_be_lock(output) && !listed.contains(&key(output)));
        let lacking = lacking.next().filter(|_| account.lists_all_locks)?;
        Some(format!("left out the possible lock {}", lacking.txid))
    }
}

fn left_out(what: &str, transaction: &Inclusion) -> String {
    format!("left out the {what} {}", transaction.txid())
}
