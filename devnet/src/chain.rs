//! The simulated node's blocks, its best chain and its mempool.

use std::collections::{HashMap, HashSet};

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::hashes::Hash;
use bitcoin::{Amount, Block, BlockHash, OutPoint, ScriptBuf, Transaction, TxOut, Txid};
use sidelight_protocol::LedgerHash;

use crate::journal::{Journal, or_stop};

pub(crate) struct Stored {
    pub block: Block,
    pub height: u32,
}

pub struct Chain {
    pub(crate) blocks: HashMap<BlockHash, Stored>,
    /// In the order in which they came.
    pub(crate) arrivals: Vec<BlockHash>,
    /// By height. The genesis block is only a hash.
    pub(crate) best: Vec<BlockHash>,
    /// The tips of branches that were declared invalid.
    pub(crate) disowned: Vec<BlockHash>,
    /// Each block that a transaction is in, and its index there.
    places: HashMap<Txid, Vec<(BlockHash, usize)>>,
    /// What [`Chain::pay`] has made, which spares a search of the mempool.
    pub(crate) gifts: HashMap<Txid, TxOut>,
    pub(crate) mempool: Vec<Transaction>,
    /// Whether [`Chain::write`] spends from a transaction that is in none of these blocks, as if
    /// from an old one. Otherwise it is in the anchor's own block.
    pub funds_from_afar: bool,
    pub(crate) afar: HashMap<Txid, Transaction>,
    /// The header time of the next block.
    pub time: u32,
    pub(crate) nonce: u64,
    first_height: u32,
    pub(crate) journal: Option<Journal>,
}

pub(crate) fn display(hash: impl Hash<Bytes = [u8; 32]>) -> LedgerHash {
    LedgerHash::from_wire(hash.to_byte_array())
}

impl Chain {
    pub(crate) fn new() -> Chain {
        let genesis = bitcoin::constants::genesis_block(bitcoin::Network::Regtest).block_hash();
        let (blocks, arrivals, disowned, places, gifts, mempool) = Default::default();
        let (best, time) = (vec![genesis], 1_704_067_200);
        Chain {
            blocks,
            arrivals,
            best,
            disowned,
            places,
            gifts,
            mempool,
            funds_from_afar: false,
            afar: HashMap::new(),
            time,
            nonce: 0,
            first_height: 1,
            journal: None,
        }
    }

    pub fn height(&self) -> u32 {
        self.best.len() as u32 - 1
    }

    pub(crate) fn tip(&self) -> BlockHash {
        self.best[self.best.len() - 1]
    }

    /// Whether every other branch is shorter than the best chain.
    pub fn is_longest(&self) -> bool {
        let is_rival = |(hash, stored): (&BlockHash, &Stored)| {
            stored.height >= self.height() && *hash != self.tip()
        };
        !self.blocks.iter().any(is_rival)
    }

    pub fn tip_hash(&self) -> LedgerHash {
        display(self.tip())
    }

    /// Takes a raw block. The first one's parent becomes the genesis block, and the longest chain
    /// is the best.
    pub fn submit(&mut self, bytes: &[u8]) {
        self.accept(deserialize(bytes).expect("a well-formed block"));
    }

    /// Makes it mainnet, as a node would have it that is pruned below `height`, where this raw
    /// block is the first.
    pub fn begin_mainnet_at(&mut self, height: u32, bytes: &[u8]) {
        let block: Block = deserialize(bytes).expect("a well-formed block");
        self.best = vec![bitcoin::constants::genesis_block(bitcoin::Network::Bitcoin).block_hash()];
        self.best
            .resize(height as usize, block.header.prev_blockhash);
        self.first_height = height;
        self.accept(block);
    }

    /// Says what a raw transaction's first input spends, when the block that made that output is
    /// not on this chain.
    pub fn assume_spent(&mut self, bytes: &[u8], script: Vec<u8>, fee: u64) {
        let transaction: Transaction = deserialize(bytes).expect("a well-formed transaction");
        let value = transaction
            .output
            .iter()
            .map(|output| output.value)
            .sum::<Amount>()
            + Amount::from_sat(fee);
        self.gifts.insert(
            transaction.input[0].previous_output.txid,
            TxOut {
                value,
                script_pubkey: script.into(),
            },
        );
    }

    pub(crate) fn accept(&mut self, block: Block) {
        if let Some(journal) = &self.journal {
            or_stop(journal.add_block(&block));
        }
        let (hash, parent) = (block.block_hash(), block.header.prev_blockhash);
        if self.blocks.is_empty() {
            self.best[self.first_height as usize - 1] = parent;
        }
        let height = self
            .blocks
            .get(&parent)
            .map_or(self.first_height, |parent| parent.height + 1);
        for (index, transaction) in block.txdata.iter().enumerate() {
            self.places
                .entry(transaction.compute_txid())
                .or_default()
                .push((hash, index));
        }
        self.blocks.insert(hash, Stored { block, height });
        self.arrivals.push(hash);
        if height > self.height() {
            self.best
                .resize(height as usize + 1, BlockHash::all_zeros());
            let mut at = hash;
            while let Some(stored) = self
                .blocks
                .get(&at)
                .filter(|stored| self.best[stored.height as usize] != at)
            {
                self.best[stored.height as usize] = at;
                at = stored.block.header.prev_blockhash;
            }
        }
    }

    /// Declares the last `depth` blocks invalid, as `invalidateblock` does. Their transactions are
    /// dropped, and returned.
    pub fn rewind(&mut self, depth: u32) -> Vec<Vec<u8>> {
        self.disowned.extend((depth > 0).then(|| self.tip()));
        let gone = self.best.split_off(self.best.len() - depth as usize);
        gone.iter()
            .flat_map(|hash| &self.blocks[hash].block.txdata[1..])
            .map(serialize)
            .collect()
    }

    /// Puts a raw transaction into the next block, whatever it spends.
    pub fn include(&mut self, bytes: &[u8]) {
        let transaction: Transaction = deserialize(bytes).expect("a well-formed transaction");
        if !self.mempool.contains(&transaction) {
            self.mempool.push(transaction);
        }
    }

    /// Empties the mempool, and returns what was in it.
    pub fn drop_mempool(&mut self) -> Vec<Vec<u8>> {
        self.mempool
            .drain(..)
            .map(|transaction| serialize(&transaction))
            .collect()
    }

    pub fn waiting(&self) -> usize {
        self.mempool.len()
    }

    pub(crate) fn is_best(&self, hash: &BlockHash) -> bool {
        self.blocks
            .get(hash)
            .is_some_and(|stored| self.best.get(stored.height as usize) == Some(hash))
    }

    /// The transaction in one of the blocks that `allowed` passes, and that block's height.
    pub(crate) fn find(
        &self,
        txid: &Txid,
        allowed: impl Fn(&BlockHash) -> bool,
    ) -> Option<(&Transaction, u32)> {
        let (hash, index) = self
            .places
            .get(txid)?
            .iter()
            .find(|(hash, _)| allowed(hash))?;
        self.blocks
            .get(hash)
            .map(|stored| (&stored.block.txdata[*index], stored.height))
    }

    pub(crate) fn any_transaction(&self, txid: &Txid) -> Option<&Transaction> {
        let mined = self
            .find(txid, |_| true)
            .map(|(transaction, _)| transaction);
        mined.or_else(|| self.afar.get(txid))
    }

    /// The id and the bytes of the transaction that a mined one's first input spends from.
    pub fn parent_of(&self, txid: LedgerHash) -> Option<(LedgerHash, Vec<u8>)> {
        let child = self.any_transaction(&Txid::from_byte_array(txid.to_wire()))?;
        let parent = child.input.first()?.previous_output.txid;
        Some((display(parent), serialize(self.any_transaction(&parent)?)))
    }

    /// The best chain's raw blocks.
    pub fn raw_blocks(&self) -> Vec<Vec<u8>> {
        let blocks = self.best.iter().filter_map(|hash| self.blocks.get(hash));
        blocks.map(|stored| serialize(&stored.block)).collect()
    }

    /// What each input spends, and the height that made it. Funds come from nowhere, worth what is
    /// paid with them.
    pub(crate) fn spent_by(&self, transaction: &Transaction) -> Vec<(TxOut, u32)> {
        let paid: Amount = transaction.output.iter().map(|output| output.value).sum();
        let spent = transaction.input.iter().map(|input| {
            let OutPoint { txid, vout } = input.previous_output;
            let confirmed = self
                .find(&txid, |hash| self.is_best(hash))
                .or_else(|| self.find(&txid, |_| true));
            let waiting = || {
                let spends = (!input.script_sig.is_empty()).then_some(&self.mempool)?;
                spends
                    .iter()
                    .find(|one| one.compute_txid() == txid)
                    .map(|one| (one, self.height() + 1))
            };
            let output = |(made, height): (&Transaction, u32)| {
                Some((made.output.get(vout as usize)?.clone(), height))
            };
            let found = confirmed
                .and_then(output)
                .or_else(|| {
                    self.gifts
                        .get(&txid)
                        .map(|gift| (gift.clone(), self.height() + 1))
                })
                .or_else(|| waiting().and_then(output));
            found.unwrap_or((
                TxOut {
                    value: paid + Amount::from_sat(1000),
                    script_pubkey: ScriptBuf::from_bytes(vec![0x51]),
                },
                1,
            ))
        });
        spent.collect()
    }

    pub(crate) fn fee(&self, transaction: &Transaction) -> u64 {
        let inputs: u64 = self
            .spent_by(transaction)
            .iter()
            .map(|(output, _)| output.value.to_sat())
            .sum();
        inputs.saturating_sub(
            transaction
                .output
                .iter()
                .map(|output| output.value.to_sat())
                .sum(),
        )
    }

    /// The best chain's unspent outputs, each with its height and whether it is a coinbase's.
    pub(crate) fn unspent(&self) -> HashMap<OutPoint, (&TxOut, u32, bool)> {
        let (mut coins, mut spent) = (HashMap::new(), HashSet::new());
        for Stored { block, height } in self.best.iter().filter_map(|hash| self.blocks.get(hash)) {
            for transaction in &block.txdata {
                let txid = transaction.compute_txid();
                spent.extend(transaction.input.iter().map(|input| input.previous_output));
                let outputs = (0..).zip(&transaction.output);
                coins.extend(outputs.map(|(vout, output)| {
                    (
                        OutPoint { txid, vout },
                        (output, *height, transaction.is_coinbase()),
                    )
                }));
            }
        }
        coins.retain(|outpoint, _| !spent.contains(outpoint));
        coins
    }
}
