//! What a verdict on a transaction rests on, in a form that can be stored and checked again with no
//! node.

use bitcoin::Transaction;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use sidelight_protocol::{LedgerHash, Writer};

use crate::{Header, ScriptOutput, merkle, script};

/// A transaction, without its witness, and its place in a block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inclusion {
    pub transaction: Vec<u8>,
    pub index: u32,
    pub path: Vec<[u8; 32]>,
}

impl Inclusion {
    pub fn txid(&self) -> LedgerHash {
        LedgerHash::from_wire(merkle::sha256d(&[&self.transaction]))
    }

    pub fn is_in(&self, header: &Header) -> bool {
        // Sixty-four bytes could be an inner node of the tree posing as a transaction.
        self.transaction.len() != 64 && self.leads_to(header)
    }

    /// Like [`Inclusion::is_in`], for a caller that takes no transaction of 64 bytes for an anchor
    /// or a lock.
    pub fn leads_to(&self, header: &Header) -> bool {
        merkle::climb(self.txid().to_wire(), self.index, &self.path) == Some(header.merkle_root())
    }

    pub(crate) fn decode(&self) -> Option<Transaction> {
        bitcoin::consensus::deserialize(&self.transaction).ok()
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
    pub values: Vec<u64>,
}

impl Spent {
    pub(crate) fn of(outputs: impl IntoIterator<Item = (u64, Vec<u8>)>) -> Spent {
        let (values, scripts): (Vec<u64>, Vec<Vec<u8>>) = outputs.into_iter().unzip();
        Spent {
            first_script: scripts.into_iter().next().unwrap_or_default(),
            values,
        }
    }
}

/// A transaction that carries the prefix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    pub inclusion: Inclusion,
    /// Absent when the transaction alone shows that it is no anchor.
    pub spent: Option<Spent>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AnchorTransaction {
    pub anchor: String,
    pub writer: Writer,
    pub fee: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NoAnchor {
    #[error("it is a coinbase transaction, which has no writer")]
    Coinbase,
    #[error("its first input is a segwit spend, and ION takes only a P2PKH spender for a writer")]
    Segwit,
    #[error(
        "its first input's scriptSig is not a signature and a key, and ION takes only a P2PKH spender for a writer"
    )]
    NotTwoParts,
    #[error(
        "its first input spends no P2PKH output, and ION takes only a P2PKH spender for a writer"
    )]
    NotP2pkh,
    /// The evidence itself is wrong, so there is no verdict.
    #[error("the transaction and the outputs that it is said to spend do not fit together")]
    Inconsistent,
}

impl Evidence {
    pub fn read(&self, prefix: &str) -> Result<AnchorTransaction, NoAnchor> {
        let transaction = self.inclusion.decode().ok_or(NoAnchor::Inconsistent)?;
        let anchor = anchor_string(&transaction, prefix).ok_or(NoAnchor::Inconsistent)?;
        may_have_writer(&transaction)?;
        let spent = self.spent.as_ref().ok_or(NoAnchor::Inconsistent)?;
        let fee = fee(&transaction, spent).ok_or(NoAnchor::Inconsistent)?;
        Ok(AnchorTransaction {
            anchor,
            writer: script::key_hash(&spent.first_script).ok_or(NoAnchor::NotP2pkh)?,
            fee,
        })
    }
}

fn anchor_string(transaction: &Transaction, prefix: &str) -> Option<String> {
    let mut scripts = transaction
        .output
        .iter()
        .map(|output| output.script_pubkey.as_bytes());
    scripts
        .find_map(|script| script::marked_data(script, prefix.as_bytes()))
        .map(|data| String::from_utf8_lossy(data).into_owned())
}

/// What can be told without the spent outputs.
pub(crate) fn may_have_writer(transaction: &Transaction) -> Result<(), NoAnchor> {
    match transaction
        .input
        .first()
        .map_or(&[][..], |input| input.script_sig.as_bytes())
    {
        _ if transaction.is_coinbase() => Err(NoAnchor::Coinbase),
        script_sig if script::has_two_parts(script_sig) => Ok(()),
        [] | [22, 0, 20, ..] | [34, 0, 32, ..] => Err(NoAnchor::Segwit),
        _ => Err(NoAnchor::NotTwoParts),
    }
}

pub(crate) fn fee(transaction: &Transaction, spent: &Spent) -> Option<u64> {
    let inputs = spent
        .values
        .iter()
        .try_fold(0u64, |sum, value| sum.checked_add(*value))?;
    let fee = transaction.output.iter().try_fold(inputs, |left, output| {
        left.checked_sub(output.value.to_sat())
    })?;
    (spent.values.len() == transaction.input.len()).then_some(fee)
}

/// The stored form of evidence, which the index holds without reading it.
pub trait Stored: Serialize + DeserializeOwned {
    fn to_bytes(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("evidence holds only bytes and numbers")
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok()
    }
}

impl Stored for Evidence {}
impl Stored for Inclusion {}
