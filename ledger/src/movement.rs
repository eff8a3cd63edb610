//! What transactions do to a writer's coins.

use bitcoin::hashes::Hash;
use bitcoin::{OutPoint, Script, Transaction};
use serde::{Deserialize, Serialize};
use sidelight_protocol::{Height, LedgerHash, lock_script};

use crate::{Coin, Error, Key};

/// The blocks that a coinbase's outputs need before they can be spent.
pub const COINBASE_MATURITY: u32 = 100;

/// How to tell a key's coins and locks from all others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Watched {
    #[serde(with = "hex::serde")]
    pub(crate) key_script: Vec<u8>,
    /// The P2SH scriptPubKey that all its locks pay.
    #[serde(with = "hex::serde")]
    pub(crate) lock_script: Vec<u8>,
    /// Whatever spends from either has this in its scriptSig.
    #[serde(with = "hex::serde")]
    public_key: Vec<u8>,
}

/// An output that pays the key, or one of its locks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OwnOutput {
    pub coin: Coin,
    pub is_lock: bool,
    pub is_coinbase: bool,
    /// The block that made it. It means nothing for a transaction in the mempool.
    pub height: Height,
}

/// A transaction that pays the key, or that may spend from it.
#[derive(Clone, Debug)]
pub struct Movement {
    pub txid: LedgerHash,
    /// Each as a txid and an index. Anyone can show the public key, so some may be a stranger's.
    pub spends: Vec<(LedgerHash, u32)>,
    pub pays: Vec<OwnOutput>,
}

pub(crate) fn outpoint(point: OutPoint) -> (LedgerHash, u32) {
    (
        LedgerHash::from_wire(point.txid.to_byte_array()),
        point.vout,
    )
}

impl Watched {
    pub fn new(key: &Key, lock_duration: u32) -> Watched {
        let redeem_script = lock_script(key.writer(), lock_duration);
        Watched {
            key_script: key.script(),
            lock_script: Script::from_bytes(&redeem_script).to_p2sh().into_bytes(),
            public_key: key.public_bytes(),
        }
    }

    /// Whether an output with this scriptPubKey is a lock, if it is watched at all.
    pub(crate) fn is_lock(&self, script: &[u8]) -> Option<bool> {
        (script == self.key_script || script == self.lock_script)
            .then(|| script == self.lock_script)
    }

    pub(crate) fn movement(&self, transaction: &Transaction, height: Height) -> Option<Movement> {
        let shows_key = |script_sig: &[u8]| {
            let mut pieces = script_sig.windows(self.public_key.len());
            pieces.any(|piece| piece == self.public_key)
        };
        let spends: Vec<_> = (transaction.input.iter())
            .filter(|input| shows_key(input.script_sig.as_bytes()))
            .map(|input| outpoint(input.previous_output))
            .collect();
        let paid: Vec<_> = (0..)
            .zip(&transaction.output)
            .filter_map(|(vout, output)| {
                let is_lock = self.is_lock(output.script_pubkey.as_bytes())?;
                Some((vout, output.value.to_sat(), is_lock))
            })
            .collect();
        if spends.is_empty() && paid.is_empty() {
            return None;
        }
        let txid = LedgerHash::from_wire(transaction.compute_txid().to_byte_array());
        let pays = paid.into_iter().map(|(vout, value, is_lock)| OwnOutput {
            coin: Coin { value, txid, vout },
            is_lock,
            is_coinbase: transaction.is_coinbase(),
            height,
        });
        Some(Movement {
            txid,
            spends,
            pays: pays.collect(),
        })
    }

    /// The parent of the raw block that should have `hash`, and the block's movements in order.
    pub(crate) fn movements_in(
        &self,
        bytes: &[u8],
        height: Height,
        hash: LedgerHash,
    ) -> Result<(LedgerHash, Vec<Movement>), Error> {
        let bad = |fault| Error::BadBlock { hash, fault };
        let block: bitcoin::Block =
            bitcoin::consensus::deserialize(bytes).map_err(|_| bad("is cut short or malformed"))?;
        if block.block_hash().to_byte_array() != hash.to_wire() || !block.check_merkle_root() {
            return Err(bad("does not match its header"));
        }
        let movements = (block.txdata.iter())
            .filter_map(|transaction| self.movement(transaction, height))
            .collect();
        let parent = LedgerHash::from_wire(block.header.prev_blockhash.to_byte_array());
        Ok((parent, movements))
    }
}
