//! The simulated node's rules for transactions that wait for a block.

use bitcoin::consensus::{deserialize, serialize};
use bitcoin::{OutPoint, Transaction, Txid};

use crate::Chain;

impl Chain {
    pub(crate) fn waiting_one(&self, txid: &Txid) -> Option<&Transaction> {
        self.mempool.iter().find(|one| one.compute_txid() == *txid)
    }

    /// The waiting transactions that `is_root` picks, and all that descend from them.
    pub(crate) fn with_descendants(
        &self,
        is_root: impl Fn(&Transaction) -> bool,
    ) -> Vec<Transaction> {
        let (mut family, mut txids) = (Vec::new(), Vec::new());
        for one in &self.mempool {
            let mut parents = one.input.iter().map(|input| input.previous_output.txid);
            if is_root(one) || parents.any(|parent| txids.contains(&parent)) {
                txids.push(one.compute_txid());
                family.push(one.clone());
            }
        }
        family
    }

    /// Offers a raw transaction as a peer would, and returns whether the mempool took it.
    pub fn offer(&mut self, bytes: &[u8]) -> bool {
        let transaction = deserialize(bytes).expect("a well-formed transaction");
        self.relay(transaction, 0).is_ok()
    }

    /// Changes the txid of the last waiting transaction as a miner can, by pushing its signature in
    /// a longer way. With `spoil`, it is then no anchor. Returns it as it was.
    pub fn malleate(&mut self, spoil: bool) -> Option<Vec<u8>> {
        const OP_PUSHDATA1: u8 = 0x4c;
        const OP_1: u8 = 0x51;
        let transaction = self.mempool.last_mut()?;
        let before = serialize(transaction);
        let script = &mut transaction.input[0].script_sig;
        let opening = if spoil { OP_1 } else { OP_PUSHDATA1 };
        *script = [&[opening], script.as_bytes()].concat().into();
        Some(before)
    }

    /// The fees of the best chain's transactions that spend from this scriptPubKey.
    pub fn fees_paid_by(&self, script: &[u8]) -> u64 {
        let blocks = self.best.iter().filter_map(|hash| self.blocks.get(hash));
        let is_theirs = |one: &&Transaction| {
            let first = self.spent_by(one).into_iter().next();
            first.is_some_and(|(output, _)| output.script_pubkey.as_bytes() == script)
        };
        let transactions = blocks.flat_map(|stored| &stored.block.txdata[1..]);
        transactions
            .filter(is_theirs)
            .map(|one| self.fee(one))
            .sum()
    }

    /// What `sendrawtransaction` does: it checks the inputs, and replaces conflicts that pay less,
    /// with their descendants.
    pub(crate) fn relay(
        &mut self,
        transaction: Transaction,
        least_rate: u64,
    ) -> Result<(), (i64, &'static str)> {
        if self.mempool.contains(&transaction) {
            return Ok(());
        }
        let (unspent, size) = (self.unspent(), transaction.vsize() as u64);
        let inputs = transaction.input.iter().map(|input| input.previous_output);
        let inputs: Vec<OutPoint> = inputs.collect();
        let exists = |input: &OutPoint| {
            unspent.contains_key(input) || self.waiting_one(&input.txid).is_some()
        };
        if !inputs.iter().all(exists) {
            return Err((-25, "bad-txns-inputs-missingorspent"));
        }
        let fee = self.fee(&transaction);
        if fee < least_rate * size {
            return Err((-26, "mempool min fee not met"));
        }
        let evicted = self.with_descendants(|other| {
            (other.input.iter()).any(|input| inputs.contains(&input.previous_output))
        });
        let evicted_fees: u64 = evicted.iter().map(|other| self.fee(other)).sum();
        if !evicted.is_empty() && fee < evicted_fees + size {
            return Err((-26, "insufficient fee"));
        }
        self.mempool.retain(|other| !evicted.contains(other));
        self.mempool.push(transaction);
        Ok(())
    }
}
