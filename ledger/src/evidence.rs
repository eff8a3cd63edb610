//! What a verdict on a transaction rests on, in a form that can be stored and checked again with no
//! node.

use bitcoin::{Transaction, TxOut};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sidelight_protocol::{LedgerHash, Writer};

use crate::movement::outpoint;
use crate::{Coin, Header, merkle, script};

/// A P2SH output in first place, which is what a value-time lock looks like until its script is
/// known.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScriptOutput {
    /// The HASH160 of the redeem script.
    pub script_hash: [u8; 20],
    pub txid: LedgerHash,
    /// Satoshis.
    pub amount: u64,
}

/// A transaction, without its witness, and its place in a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inclusion {
    pub transaction: Vec<u8>,
    /// Its position in the block, where the coinbase is 0.
    pub index: u32,
    /// The Merkle path: its sibling at each level, from the leaves up.
    pub path: Vec<[u8; 32]>,
}

impl Inclusion {
    /// Computed from the bytes, so it needs no trust in their source.
    pub fn txid(&self) -> LedgerHash {
        LedgerHash::from_wire(merkle::sha256d(&[&self.transaction]))
    }

    /// Whether the Merkle path proves that the transaction is in the block with this header.
    pub fn is_in(&self, header: &Header) -> bool {
        // Sixty-four bytes could be an inner node of the tree posing as a transaction.
        self.transaction.len() != 64 && self.leads_to(header)
    }

    /// Like [`Inclusion::is_in`], for a caller that takes no transaction of 64 bytes for an anchor
    /// or a lock.
    pub fn leads_to(&self, header: &Header) -> bool {
        merkle::root_from_path(self.txid().to_wire(), self.index, &self.path)
            == Some(header.merkle_root())
    }

    pub(crate) fn decode(&self) -> Option<Transaction> {
        bitcoin::consensus::deserialize(&self.transaction).ok()
    }

    /// Whether one of its inputs is this coin.
    pub fn spends(&self, coin: &Coin) -> bool {
        let inputs = self.decode().map(|transaction| transaction.input);
        let mut inputs = inputs.iter().flatten();
        inputs.any(|input| outpoint(input.previous_output) == (coin.txid, coin.vout))
    }

    /// The anchor string, if an output carries the prefix.
    pub fn anchor_string(&self, prefix: &str) -> Option<String> {
        anchor_string(&self.decode()?, prefix)
    }

    /// The first output, if it is P2SH.
    pub fn script_output(&self) -> Option<ScriptOutput> {
        let output = self.decode()?.output.into_iter().next()?;
        let script_hash = script::paid_script_hash(output.script_pubkey.as_bytes())?;
        Some(ScriptOutput {
            script_hash,
            txid: self.txid(),
            amount: output.value.to_sat(),
        })
    }
}

/// The outputs that a transaction spends.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Spent {
    /// Only the first input names a writer.
    pub first_script: Vec<u8>,
    /// The satoshis that each input spends, in order. Some may be left out if the first names no
    /// writer.
    pub values: Vec<u64>,
}

impl Spent {
    /// From the output that each input spends, in order.
    pub(crate) fn from_outputs(outputs: impl IntoIterator<Item = TxOut>) -> Spent {
        let mut spent = Spent {
            first_script: Vec::new(),
            values: Vec::new(),
        };
        for output in outputs {
            if spent.values.is_empty() {
                spent.first_script = output.script_pubkey.into_bytes();
            }
            spent.values.push(output.value.to_sat());
        }
        spent
    }
}

/// A transaction that carries the prefix, with all that is needed to judge it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    pub inclusion: Inclusion,
    /// Absent when the transaction alone shows that it is no anchor, or while a parent is missing.
    pub spent: Option<Spent>,
}

/// What the protocol's rules need to know of a transaction that may anchor a batch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AnchorTransaction {
    /// The anchor string, without the prefix.
    pub anchor: String,
    /// The key hash of the P2PKH output that the first input spends.
    pub writer: Writer,
    /// Satoshis.
    pub fee: u64,
}

/// Why a transaction that carries the prefix anchors nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoAnchor {
    #[error("it is a coinbase transaction, which has no writer")]
    Coinbase,
    #[error("its first input is a segwit spend, and ION takes only a P2PKH spender for a writer")]
    Segwit,
    #[error(
        "its first input's scriptSig is not a signature and a key, and ION takes only a P2PKH \
         spender for a writer"
    )]
    NotTwoParts,
    #[error(
        "its first input spends no P2PKH output, and ION takes only a P2PKH spender for a writer"
    )]
    NotP2pkh,
    /// There is no verdict yet.
    #[error("the outputs that it spends are not known")]
    SpentUnknown,
    /// The evidence itself is wrong, so there is no verdict.
    #[error("the transaction and the outputs that it is said to spend do not fit together")]
    Inconsistent,
}

impl Evidence {
    /// Drops the values of a transaction that has no writer. Sources differ in how many of them
    /// they tell, and none matters.
    pub fn normalized(mut self) -> Evidence {
        if let Some(spent) = &mut self.spent
            && script::key_hash(&spent.first_script).is_none()
        {
            spent.values.clear();
        }
        self
    }

    /// Works out the anchor string, the writer and the fee.
    pub fn read(&self, prefix: &str) -> Result<AnchorTransaction, NoAnchor> {
        let transaction = self.inclusion.decode().ok_or(NoAnchor::Inconsistent)?;
        let anchor = anchor_string(&transaction, prefix).ok_or(NoAnchor::Inconsistent)?;
        check_first_input(&transaction)?;
        let spent = self.spent.as_ref().ok_or(NoAnchor::SpentUnknown)?;
        Ok(AnchorTransaction {
            anchor,
            writer: script::key_hash(&spent.first_script).ok_or(NoAnchor::NotP2pkh)?,
            fee: fee(&transaction, spent).ok_or(NoAnchor::Inconsistent)?,
        })
    }
}

fn anchor_string(transaction: &Transaction, prefix: &str) -> Option<String> {
    let data = transaction.output.iter().find_map(|output| {
        script::marked_data(output.script_pubkey.as_bytes(), prefix.as_bytes())
    })?;
    Some(String::from_utf8_lossy(data).into_owned())
}

/// Checks that the first input could name a writer, as far as can be told without the spent
/// outputs.
pub(crate) fn check_first_input(transaction: &Transaction) -> Result<(), NoAnchor> {
    if transaction.is_coinbase() {
        return Err(NoAnchor::Coinbase);
    }
    let script_sig = match transaction.input.first() {
        Some(input) => input.script_sig.as_bytes(),
        None => &[],
    };
    if script::has_two_parts(script_sig) {
        Ok(())
    } else if script::is_segwit_spend(script_sig) {
        Err(NoAnchor::Segwit)
    } else {
        Err(NoAnchor::NotTwoParts)
    }
}

/// Inputs less outputs. Nothing if `spent` cannot be what this transaction spends.
pub(crate) fn fee(transaction: &Transaction, spent: &Spent) -> Option<u64> {
    if spent.values.len() != transaction.input.len() {
        return None;
    }
    let mut fee = 0u64;
    for value in &spent.values {
        fee = fee.checked_add(*value)?;
    }
    for output in &transaction.output {
        fee = fee.checked_sub(output.value.to_sat())?;
    }
    Some(fee)
}

/// The stored form of evidence, which the index holds without reading it.
pub trait Stored: Serialize + DeserializeOwned {
    /// Encodes with `postcard`, so the order of fields is part of the format.
    fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("evidence holds only bytes and numbers")
    }

    /// Nothing if the bytes do not decode.
    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

impl Stored for Evidence {}
impl Stored for Inclusion {}
