//! Makes transactions and blocks.

use bitcoin::absolute::LockTime;
use bitcoin::block::{Header, Version};
use bitcoin::hashes::Hash;
use bitcoin::{
    Amount, Block, CompactTarget, OutPoint, ScriptBuf, Transaction, TxIn, TxMerkleNode, TxOut,
    Txid, transaction,
};
use sidelight_ledger::{Coin, Key, Purpose};
use sidelight_protocol::{LedgerHash, LockId, lock_script, sha256};

use crate::Chain;
use crate::chain::display;

const SUBSIDY: u64 = 5_000_000_000;
const BLOCK_SECONDS: u32 = 600;

fn spend(
    previous_output: OutPoint,
    script_sig: Vec<u8>,
    outputs: Vec<(Vec<u8>, u64)>,
) -> Transaction {
    Transaction {
        version: transaction::Version::TWO,
        lock_time: LockTime::ZERO,
        input: vec![TxIn {
            previous_output,
            script_sig: script_sig.into(),
            ..TxIn::default()
        }],
        output: outputs
            .into_iter()
            .map(|(script, value)| TxOut {
                value: Amount::from_sat(value),
                script_pubkey: script.into(),
            })
            .collect(),
    }
}

impl Chain {
    fn unique(&mut self) -> [u8; 8] {
        self.nonce += 1;
        self.nonce.to_le_bytes()
    }

    /// Pays `script` in the next block, from nowhere and with no scriptSig.
    pub fn pay(&mut self, script: Vec<u8>, value: u64) -> Coin {
        let source = OutPoint::new(Txid::from_byte_array(sha256(self.unique())), 0);
        let transaction = spend(source, Vec::new(), vec![(script, value)]);
        let txid = transaction.compute_txid();
        self.gifts.insert(txid, transaction.output[0].clone());
        self.mempool.push(transaction);
        Coin {
            value,
            txid: display(txid),
            vout: 0,
        }
    }

    /// Anchors `text`, prefix included, in the next block.
    pub fn write(&mut self, writer: &Key, text: &str, fee: u64) -> LedgerHash {
        let coin = self.pay(writer.script(), fee + 1000 + self.nonce % 1000);
        if self.funds_from_afar {
            self.hide_last_payment();
        }
        self.write_from(writer, text, fee, &[coin])
    }

    /// Takes what [`Chain::pay`] has just made out of the next block, as if it were in an old one.
    pub fn hide_last_payment(&mut self) {
        if let Some(payment) = self.mempool.pop() {
            self.afar.insert(payment.compute_txid(), payment);
        }
    }

    /// Anchors `text` with these coins of the writer's.
    pub fn write_from(&mut self, writer: &Key, text: &str, fee: u64, coins: &[Coin]) -> LedgerHash {
        let signed = writer
            .sign(Purpose::Anchor(text), coins, fee)
            .expect("the coins cover the fee");
        self.include(&signed.bytes);
        signed.txid
    }

    pub fn lock(&mut self, owner: &Key, duration: u32, amount: u64) -> LockId {
        let script = lock_script(owner.writer(), duration);
        LockId {
            txid: self
                .pay(
                    ScriptBuf::from_bytes(script.clone()).to_p2sh().into_bytes(),
                    amount,
                )
                .txid,
            script,
        }
    }

    /// The median time of the last eleven blocks, which the next one's must be after.
    fn median_time(&self) -> u32 {
        let recent = self
            .best
            .iter()
            .rev()
            .take(11)
            .filter_map(|hash| self.blocks.get(hash));
        let mut times: Vec<u32> = recent.map(|stored| stored.block.header.time).collect();
        times.sort_unstable();
        times.get(times.len() / 2).copied().unwrap_or(0)
    }

    /// Mines the mempool into a block.
    pub fn mine(&mut self) {
        let fees: u64 = self
            .mempool
            .iter()
            .map(|transaction| self.fee(transaction))
            .sum();
        let tag = [&[8][..], &self.unique()].concat();
        let coinbase = spend(OutPoint::null(), tag, vec![(vec![0x51], SUBSIDY + fees)]);
        let transactions = [coinbase]
            .into_iter()
            .chain(self.mempool.drain(..))
            .collect();
        self.mine_with(transactions);
    }

    /// Mines a block with the transactions of this raw one, whatever they spend, and returns it
    /// raw.
    pub fn mine_like(&mut self, bytes: &[u8]) -> Vec<u8> {
        let block: Block = bitcoin::consensus::deserialize(bytes).expect("a well-formed block");
        self.mine_with(block.txdata);
        bitcoin::consensus::serialize(&self.blocks[&self.tip()].block)
    }

    fn mine_with(&mut self, txdata: Vec<Transaction>) {
        let header = Header {
            version: Version::TWO,
            prev_blockhash: self.tip(),
            merkle_root: TxMerkleNode::all_zeros(),
            time: self.time.max(self.median_time() + 1),
            bits: CompactTarget::from_consensus(0x207f_ffff),
            nonce: 0,
        };
        let mut block = Block { header, txdata };
        block.header.merkle_root = block
            .compute_merkle_root()
            .expect("a block has its coinbase");
        while !block.header.target().is_met_by(block.block_hash()) {
            block.header.nonce += 1;
        }
        self.time += BLOCK_SECONDS;
        self.accept(block);
    }

    /// Mines blocks that leave the mempool alone.
    pub fn mine_empty(&mut self, blocks: u32) {
        let waiting = std::mem::take(&mut self.mempool);
        (0..blocks).for_each(|_| self.mine());
        self.mempool = waiting;
    }
}
