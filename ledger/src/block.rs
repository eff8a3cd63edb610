//! Reduces a raw block to what Sidetree needs, and checks it against its header on the way.

use std::collections::{BTreeMap, HashSet};
use std::ops::ControlFlow;

use bitcoin_slices::{Visit, Visitor, bsl};
use sidelight_protocol::LedgerHash;

use crate::parents::parents_of_possible_anchor;
use crate::{Error, Evidence, Header, Inclusion, Parent, ScriptOutput, merkle, script};

/// A block's summary: all that Sidetree needs of it, from whichever source.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Block {
    pub header: Header,
    /// The sum of the coinbase's outputs in satoshis: the subsidy and the block's fees.
    pub coinbase_value: u64,
    /// How many the block has, counting the coinbase.
    pub transactions: u32,
    /// The transactions that carry the prefix, in order.
    pub marked: Vec<Evidence>,
    /// The outputs that could be locks.
    pub script_outputs: Vec<ScriptOutput>,
    /// The transactions of those that are, if the source knows that in advance, as an archive does.
    pub locks: Vec<Inclusion>,
    /// Transactions that the marked ones spend from. A source of whole blocks gives those that are
    /// in this one.
    pub parents: Vec<Parent>,
}

/// Which transactions to keep whole.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum TxFilter {
    /// Those with an `OP_RETURN` output whose data starts with this.
    Prefix(String),
    Txid(LedgerHash),
}

impl Block {
    /// Summarizes the raw block that should have `hash`. Leaves the spent outputs to be filled in.
    pub(crate) fn read(bytes: &[u8], hash: LedgerHash, filter: &TxFilter) -> Result<Block, Error> {
        let bad = |fault| Error::BadBlock { hash, fault };
        let header = Header(*bytes.first_chunk().ok_or(bad("is cut short"))?);
        if header.hash() != hash {
            return Err(bad("has another block's header"));
        }
        let mut summarizer = Summarizer::new(filter);
        bsl::Block::visit(bytes, &mut summarizer).map_err(|_| bad("is cut short or malformed"))?;
        let transactions = summarizer.txids.len() as u32;
        let parents = summarizer.own_parents(bytes);
        let indexes: Vec<usize> = summarizer.kept.iter().map(|(index, _)| *index).collect();
        let (_, paths) = merkle::root_and_paths(summarizer.txids, &indexes)
            .filter(|(root, _)| *root == header.merkle_root())
            .ok_or(bad("does not match its header"))?;
        let mut marked = Vec::with_capacity(paths.len());
        for ((index, transaction), path) in summarizer.kept.into_iter().zip(paths) {
            let inclusion = Inclusion {
                transaction,
                index: index as u32,
                path,
            };
            marked.push(Evidence {
                inclusion,
                spent: None,
            });
        }
        Ok(Block {
            header,
            coinbase_value: summarizer.coinbase_value,
            transactions,
            marked,
            script_outputs: summarizer.script_outputs,
            locks: Vec::new(),
            parents,
        })
    }

    /// The same for a block from a stranger.
    pub(crate) fn read_untrusted(
        bytes: &[u8],
        hash: LedgerHash,
        filter: &TxFilter,
    ) -> Result<Block, Error> {
        // The tree's inner nodes can pose as a shorter list of 64-byte transactions, but to make
        // the first look like a coinbase would take 2^224 hashes.
        if !starts_with_coinbase(bytes) {
            let fault = "does not begin with a coinbase transaction";
            return Err(Error::BadBlock { hash, fault });
        }
        Block::read(bytes, hash, filter)
    }
}

fn starts_with_coinbase(block: &[u8]) -> bool {
    use bitcoin::consensus::Decodable;
    let mut rest = block.get(size_of::<Header>()..).unwrap_or_default();
    bitcoin::VarInt::consensus_decode(&mut rest).is_ok()
        && bitcoin::Transaction::consensus_decode(&mut rest).is_ok_and(|first| first.is_coinbase())
}

/// Picks transactions from a block by their places in it.
struct ParentFinder {
    wanted: BTreeMap<usize, LedgerHash>,
    place: usize,
    found: Vec<Parent>,
}

impl Visitor for ParentFinder {
    fn visit_transaction(&mut self, transaction: &bsl::Transaction<'_>) -> ControlFlow<()> {
        if let Some(txid) = self.wanted.remove(&self.place) {
            let pieces: [&[u8]; 3] = transaction.txid_preimage().into();
            self.found.push(Parent {
                txid,
                bytes: pieces.concat(),
            });
        }
        self.place += 1;
        if self.wanted.is_empty() {
            ControlFlow::Break(())
        } else {
            ControlFlow::Continue(())
        }
    }
}

/// Gathers a summary in one pass over a block's bytes.
struct Summarizer<'a> {
    filter: &'a TxFilter,
    txids: Vec<merkle::Node>,
    coinbase_value: u64,
    /// The index and the bytes, without the witness, of each transaction that passes the filter.
    kept: Vec<(usize, Vec<u8>)>,
    script_outputs: Vec<ScriptOutput>,
    /// Notes on the transaction being visited, whose outputs come before its id is known.
    is_marked: bool,
    first_output: Option<P2shOutput>,
}

struct P2shOutput {
    script_hash: [u8; 20],
    amount: u64,
}

impl<'a> Summarizer<'a> {
    fn new(filter: &'a TxFilter) -> Self {
        Summarizer {
            filter,
            txids: Vec::new(),
            coinbase_value: 0,
            kept: Vec::new(),
            script_outputs: Vec::new(),
            is_marked: false,
            first_output: None,
        }
    }

    /// The transactions of this block that the kept ones spend from, and that are not kept
    /// themselves.
    fn own_parents(&self, block: &[u8]) -> Vec<Parent> {
        let kept: HashSet<usize> = self.kept.iter().map(|(place, _)| *place).collect();
        let spent_from = self
            .kept
            .iter()
            .flat_map(|(_, transaction)| parents_of_possible_anchor(transaction));
        let spent_from: HashSet<merkle::Node> = spent_from.map(LedgerHash::to_wire).collect();
        if spent_from.is_empty() {
            return Vec::new();
        }
        let places = self.txids.iter().enumerate();
        let wanted =
            places.filter(|(place, txid)| spent_from.contains(*txid) && !kept.contains(place));
        let mut finder = ParentFinder {
            wanted: wanted
                .map(|(place, txid)| (place, LedgerHash::from_wire(*txid)))
                .collect(),
            place: 0,
            found: Vec::new(),
        };
        if !finder.wanted.is_empty() {
            _ = bsl::Block::visit(block, &mut finder);
        }
        finder.found
    }
}

impl Visitor for Summarizer<'_> {
    fn visit_block_begin(&mut self, transactions: usize) {
        self.txids.reserve(transactions.min(20_000) + 1);
    }

    fn visit_tx_out(&mut self, index: usize, output: &bsl::TxOut<'_>) -> ControlFlow<()> {
        let script = output.script_pubkey();
        let is_coinbase = self.txids.is_empty();
        if is_coinbase {
            self.coinbase_value = self.coinbase_value.saturating_add(output.value());
        }
        if index == 0 {
            self.first_output = script::paid_script_hash(script).map(|script_hash| P2shOutput {
                script_hash,
                amount: output.value(),
            });
        }
        if let TxFilter::Prefix(prefix) = self.filter {
            self.is_marked |= script::marked_data(script, prefix.as_bytes()).is_some();
        }
        ControlFlow::Continue(())
    }

    fn visit_transaction(&mut self, transaction: &bsl::Transaction<'_>) -> ControlFlow<()> {
        let pieces: [&[u8]; 3] = transaction.txid_preimage().into();
        let txid = merkle::sha256d(&pieces);
        let is_wanted = match self.filter {
            TxFilter::Prefix(_) => self.is_marked,
            TxFilter::Txid(wanted) => wanted.to_wire() == txid,
        };
        self.is_marked = false;
        if is_wanted {
            self.kept.push((self.txids.len(), pieces.concat()));
        }
        if let Some(P2shOutput {
            script_hash,
            amount,
        }) = self.first_output.take()
        {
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
