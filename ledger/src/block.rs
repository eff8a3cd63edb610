//! Reduces a raw block to what Sidetree needs, and checks it against its header on the way.

use std::ops::ControlFlow;

use bitcoin_slices::{Visit, Visitor, bsl};
use serde::{Deserialize, Serialize};
use sidelight_protocol::LedgerHash;

use crate::{Error, Evidence, Header, Inclusion, merkle, script};

/// A P2SH output in first place, which is what a value-time lock looks like until its script is
/// known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScriptOutput {
    pub script_hash: [u8; 20],
    pub txid: LedgerHash,
    pub amount: u64,
}

/// A block's summary: all that Sidetree needs of it, from whichever source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub header: Header,
    pub coinbase_value: u64,
    pub transactions: u32,
    /// The transactions that carry the prefix, in order.
    pub marked: Vec<Evidence>,
    /// The outputs that could be locks.
    pub script_outputs: Vec<ScriptOutput>,
    /// The transactions of those that are, if the source knows that in advance, as an archive does.
    pub locks: Vec<Inclusion>,
}

/// Which transactions to keep whole.
#[derive(Clone, Debug)]
pub(crate) enum Keep {
    Prefix(String),
    Txid(LedgerHash),
}

impl Block {
    /// Leaves the spent outputs to be filled in.
    pub(crate) fn read(bytes: &[u8], hash: LedgerHash, keep: &Keep) -> Result<Block, Error> {
        let bad = |fault| Error::BadBlock { hash, fault };
        let header = Header(*bytes.first_chunk().ok_or(bad("is cut short"))?);
        if header.hash() != hash {
            return Err(bad("has another block's header"));
        }
        let mut scan = Scan::new(keep);
        bsl::Block::visit(bytes, &mut scan).map_err(|_| bad("is cut short or malformed"))?;
        let transactions = scan.txids.len() as u32;
        let places: Vec<usize> = scan.kept.iter().map(|(index, _)| *index).collect();
        let (_, paths) = merkle::root_and_paths(scan.txids, &places)
            .filter(|(root, _)| *root == header.merkle_root())
            .ok_or(bad("does not match its header"))?;
        let marked = (scan.kept.into_iter().zip(paths))
            .map(|((index, transaction), path)| Inclusion {
                transaction,
                index: index as u32,
                path,
            })
            .map(|inclusion| Evidence {
                inclusion,
                spent: None,
            })
            .collect();
        Ok(Block {
            header,
            coinbase_value: scan.coinbase_value,
            transactions,
            marked,
            script_outputs: scan.script_outputs,
            locks: Vec::new(),
        })
    }
}

struct Scan<'a> {
    keep: &'a Keep,
    txids: Vec<merkle::Node>,
    coinbase_value: u64,
    kept: Vec<(usize, Vec<u8>)>,
    script_outputs: Vec<ScriptOutput>,
    /// Notes on the transaction being visited, whose outputs come before its id is known.
    is_marked: bool,
    first_output: Option<([u8; 20], u64)>,
}

impl<'a> Scan<'a> {
    fn new(keep: &'a Keep) -> Self {
        let (txids, kept, script_outputs) = Default::default();
        Scan {
            keep,
            txids,
            coinbase_value: 0,
            kept,
            script_outputs,
            is_marked: false,
            first_output: None,
        }
    }
}

impl Visitor for Scan<'_> {
    fn visit_block_begin(&mut self, transactions: usize) {
        self.txids.reserve(transactions.min(20_000) + 1);
    }

    fn visit_tx_out(&mut self, index: usize, output: &bsl::TxOut<'_>) -> ControlFlow<()> {
        let script = output.script_pubkey();
        if self.txids.is_empty() {
            self.coinbase_value = self.coinbase_value.saturating_add(output.value());
        }
        if index == 0 {
            self.first_output = script::paid_script_hash(script).map(|hash| (hash, output.value()));
        }
        if let Keep::Prefix(prefix) = self.keep {
            self.is_marked |= script::marked_data(script, prefix.as_bytes()).is_some();
        }
        ControlFlow::Continue(())
    }

    fn visit_transaction(&mut self, transaction: &bsl::Transaction<'_>) -> ControlFlow<()> {
        let pieces: [&[u8]; 3] = transaction.txid_preimage().into();
        let txid = merkle::sha256d(&pieces);
        if std::mem::take(&mut self.is_marked)
            || matches!(self.keep, Keep::Txid(wanted) if wanted.to_wire() == txid)
        {
            self.kept.push((self.txids.len(), pieces.concat()));
        }
        if let Some((script_hash, amount)) = self.first_output.take() {
            self.script_outputs.push(ScriptOutput {
                script_hash,
                txid: LedgerHash::from_wire(txid),
                amount,
            });
        }
        self.txids.push(txid);
        ControlFlow::Continue(())
    }
}
