//! Value-time locks, which buy batches of more than 100 operations.

use serde::{Deserialize, Serialize};

use crate::fee::PER_OPERATION;
use crate::{Height, LedgerHash, Writer, encoding};

/// A batch of up to this many operations needs no lock.
pub const FREE_OPERATIONS: u32 = 100;

const OP_PUSHDATA1: u8 = 0x4c;

/// A confirmed output that locks a writer's coins for the network's duration, and is in force at
/// some anchor.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lock {
    pub id: LockId,
    pub height: Height,
    pub amount: u64,
    /// Of the lock's own block, rounded down.
    pub normalized_fee: u64,
}

impl Lock {
    pub fn operations(&self) -> u64 {
        operations_bought(self.amount, self.normalized_fee)
    }
}

pub fn operations_bought(amount: u64, normalized_fee: u64) -> u64 {
    (amount as f64 / (normalized_fee as f64 * PER_OPERATION * 60_000.0)) as u64
}

/// What a core index's `writerLockId` names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LockId {
    pub txid: LedgerHash,
    pub script: Vec<u8>,
}

impl LockId {
    pub fn parse(id: &str) -> Option<LockId> {
        let text = String::from_utf8_lossy(&encoding::decode(id)).into_owned();
        let (txid, script) = text
            .split_once('.')
            .filter(|(_, script)| !script.contains('.'))?;
        // Node.js reads hex up to the first pair that is none.
        let digits = script.bytes().take_while(u8::is_ascii_hexdigit).count() & !1;
        Some(LockId {
            txid: LedgerHash::parse(txid)?,
            script: hex::decode(script.get(..digits)?).ok()?,
        })
    }

    pub fn encode(&self) -> String {
        encoding::encode(format!("{}.{}", self.txid, hex::encode(&self.script)))
    }
}

/// Every redeem script that ION takes for `owner`'s lock, the usual one first. ION reads a script's
/// text form, so the duration may be padded to six bytes, and either push may use `OP_PUSHDATA1`.
pub fn lock_script_spellings(owner: Writer, duration: u32) -> Vec<Vec<u8>> {
    let number = u64::from(duration).to_le_bytes();
    let shortest = (u32::BITS - duration.leading_zeros()) as usize / 8 + 1;
    let pushes = |data: &[u8]| {
        let direct = [&[data.len() as u8], data].concat();
        let long = [&[OP_PUSHDATA1], direct.as_slice()].concat();
        [direct, long]
    };
    let mut scripts = Vec::new();
    for blocks in (shortest..=6).flat_map(|length| pushes(&number[..length])) {
        for key_hash in pushes(&owner.0) {
            // OP_CHECKSEQUENCEVERIFY OP_DROP OP_DUP OP_HASH160 … OP_EQUALVERIFY OP_CHECKSIG
            scripts.push(
                [
                    blocks.as_slice(),
                    &[0xb2, 0x75, 0x76, 0xa9],
                    &key_hash,
                    &[0x88, 0xac],
                ]
                .concat(),
            );
        }
    }
    scripts
}

/// The redeem script of `owner`'s lock.
pub fn lock_script(owner: Writer, duration: u32) -> Vec<u8> {
    lock_script_spellings(owner, duration).swap_remove(0)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum LockFault {
    #[error("the core index names none")]
    Unnamed,
    #[error("its writerLockId is not the base64url of TXID.REDEEM_SCRIPT_HEX")]
    Unreadable,
    #[error("the script of lock {txid} does not lock this writer's key for {duration} blocks")]
    WrongScript { txid: LedgerHash, duration: u32 },
    #[error(
        "lock {txid} is not in force: the last {duration} blocks have no such transaction whose first output pays \
         the lock's script enough for more than {FREE_OPERATIONS} operations"
    )]
    NotInForce { txid: LedgerHash, duration: u32 },
    #[error("lock {txid} of {amount} sat buys only {buys}")]
    TooSmall {
        txid: LedgerHash,
        amount: u64,
        buys: u64,
    },
}

/// Checks the lock that a batch of `count` operations names against its writer's locks in force.
pub(crate) fn check(
    named: Option<&str>,
    count: u32,
    writer: Writer,
    duration: u32,
    in_force: &[Lock],
) -> Result<(), LockFault> {
    if count <= FREE_OPERATIONS {
        return Ok(());
    }
    let id = LockId::parse(named.ok_or(LockFault::Unnamed)?).ok_or(LockFault::Unreadable)?;
    let txid = id.txid;
    if !lock_script_spellings(writer, duration).contains(&id.script) {
        return Err(LockFault::WrongScript { txid, duration });
    }
    match in_force.iter().find(|lock| lock.id == id) {
        None => Err(LockFault::NotInForce { txid, duration }),
        Some(lock) if lock.operations() < count.into() => Err(LockFault::TooSmall {
            txid,
            amount: lock.amount,
            buys: lock.operations(),
        }),
        Some(_) => Ok(()),
    }
}
