//! Works out what a transaction spends from its parents: the transactions that made those outputs.

use std::collections::HashSet;

use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Transaction, TxOut};
use bitcoin_slices::{Parse, bsl};
use sidelight_protocol::{LedgerHash, Writer};

use crate::evidence::{check_first_input, fee};
use crate::{Evidence, Spent, merkle, script};

/// A transaction without its witness, and the id that was computed from it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parent {
    pub txid: LedgerHash,
    pub bytes: Vec<u8>,
}

impl Parent {
    /// Nothing unless the bytes are one raw transaction, with or without its witness.
    pub fn parse(raw: &[u8]) -> Option<Parent> {
        let parsed = bsl::Transaction::parse(raw).ok()?;
        let pieces: [&[u8]; 3] = parsed.parsed().txid_preimage().into();
        parsed.remaining().is_empty().then(|| Parent {
            txid: LedgerHash::from_wire(merkle::sha256d(&pieces)),
            bytes: pieces.concat(),
        })
    }
}

fn parent_id(outpoint: OutPoint) -> LedgerHash {
    LedgerHash::from_wire(outpoint.txid.to_byte_array())
}

/// The ids of a transaction's parents, each once, in the order of its inputs.
fn parent_ids(transaction: &Transaction) -> Vec<LedgerHash> {
    let mut seen = HashSet::new();
    let ids = transaction
        .input
        .iter()
        .map(|input| parent_id(input.previous_output));
    ids.filter(|id| seen.insert(*id)).collect()
}

/// The ids of a raw transaction's parents, unless its first input shows that it is no anchor.
pub(crate) fn parents_of_possible_anchor(raw: &[u8]) -> Vec<LedgerHash> {
    let transaction = bitcoin::consensus::deserialize(raw).ok();
    let possible = transaction.filter(|transaction| check_first_input(transaction).is_ok());
    possible
        .map(|transaction| parent_ids(&transaction))
        .unwrap_or_default()
}

impl Evidence {
    /// The parents that prove what it is said to spend.
    pub fn proving_parents(&self) -> Vec<LedgerHash> {
        let Some(spent) = &self.spent else {
            return Vec::new();
        };
        let mut parents = parents_of_possible_anchor(&self.inclusion.transaction);
        if script::key_hash(&spent.first_script).is_none() {
            parents.truncate(1);
        }
        parents
    }

    /// The transaction, if it may be an anchor and its spent outputs are not known.
    fn open_transaction(&self) -> Option<Transaction> {
        if self.spent.is_some() {
            return None;
        }
        self.inclusion
            .decode()
            .filter(|transaction| check_first_input(transaction).is_ok())
    }

    /// The parents that would tell what it spends. It has none if that is known, or does not
    /// matter.
    pub fn needed_parents(&self) -> Vec<LedgerHash> {
        self.open_transaction()
            .map(|open| parent_ids(&open))
            .unwrap_or_default()
    }

    /// The writer that it has if it is an anchor. A P2PKH output can be spent only with its own
    /// key, which the input shows.
    pub fn possible_writer(&self) -> Option<Writer> {
        let transaction = self.inclusion.decode()?;
        script::shown_key_hash(transaction.input.first()?.script_sig.as_bytes())
    }

    /// Fills in the spent outputs, if `get` has the parents that it takes. Otherwise it returns the
    /// parents that are missing. `get` must give the bytes that have the id, and only one parent is
    /// held at a time.
    pub fn fill_in<E>(
        &mut self,
        mut get: impl FnMut(LedgerHash) -> Result<Option<Vec<u8>>, E>,
    ) -> Result<Vec<LedgerHash>, E> {
        let Some(transaction) = self.open_transaction() else {
            return Ok(Vec::new());
        };
        let mut first: Option<TxOut> = None;
        let mut values: Vec<Option<u64>> = vec![None; transaction.input.len()];
        let mut missing = Vec::new();
        for txid in parent_ids(&transaction) {
            let parent = get(txid)?
                .and_then(|bytes| bitcoin::consensus::deserialize::<Transaction>(&bytes).ok());
            let Some(parent) = parent else {
                missing.push(txid);
                continue;
            };
            for (at, input) in transaction.input.iter().enumerate() {
                if parent_id(input.previous_output) == txid
                    && let Some(output) = parent.output.get(input.previous_output.vout as usize)
                {
                    values[at] = Some(output.value.to_sat());
                    if at == 0 {
                        first = Some(output.clone());
                    }
                }
            }
        }
        if let Some(first) = first {
            let spent = Spent {
                first_script: first.script_pubkey.into_bytes(),
                values: values.into_iter().map_while(|value| value).collect(),
            };
            // With no writer it is no anchor, whatever its fee.
            let has_no_writer = script::key_hash(&spent.first_script).is_none();
            if has_no_writer || fee(&transaction, &spent).is_some() {
                self.spent = Some(spent);
                return Ok(Vec::new());
            }
        }
        Ok(missing)
    }
}
