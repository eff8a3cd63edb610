//! Value-time locks, which buy batches of more than 100 operations.

use serde::{Deserialize, Serialize};

use crate::fee::PER_OPERATION;
use crate::{Height, LedgerHash, Network, Writer, encoding};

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

    /// The first height at which it no longer counts.
    pub fn expires(&self, network: &Network) -> Height {
        self.height.plus(network.lock_duration)
    }

    /// Whether it counts in the block after `tip`.
    pub fn outlasts(&self, tip: Height, network: &Network) -> bool {
        tip.plus(1) < self.expires(network)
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::{b64, table};

    /// A script with the push `duration`, for the owner whose key hash repeats the byte `owner`.
    fn script(duration: &str, owner: &str) -> String {
        format!("{duration}b27576a914{}88ac", owner.repeat(20))
    }

    fn id(txid: &str, script: &str) -> String {
        b64(format!("{}.{script}", txid.repeat(32)))
    }

    /// Judges a batch of writer `aa` that names `named`, while transaction `11` locks enough for
    /// 200 operations under `script`.
    fn judge(count: u32, named: Option<&str>, script: &str) -> &'static str {
        let (txid, script) = (LedgerHash([0x11; 32]), hex::decode(script).unwrap());
        let lock = Lock {
            id: LockId { txid, script },
            height: Height(1),
            amount: 12_000_000,
            normalized_fee: 1000,
        };
        match check(named, count, Writer([0xaa; 20]), 4500, &[lock]) {
            Ok(()) => "ok",
            Err(LockFault::Unnamed) => "unnamed",
            Err(LockFault::Unreadable) => "unreadable",
            Err(LockFault::WrongScript { .. }) => "wrong script",
            Err(LockFault::NotInForce { .. }) => "not in force",
            Err(LockFault::TooSmall { .. }) => "too small",
        }
    }

    #[test]
    fn more_than_100_operations_need_a_lock_that_covers_them() {
        let own = script("029411", "aa");
        table! { |count, named: Option<&str>| judge(count, named, &own);
            "100 without a lock": 100, None => "ok";
            "100 with a bad id": 100, Some("junk") => "ok";
            "101 without a lock": 101, None => "unnamed";
            "101 with a lock": 101, Some(&id("11", &own)) => "ok";
            "all that it buys": 200, Some(&id("11", &own)) => "ok";
            "one more": 201, Some(&id("11", &own)) => "too small";
            "another transaction": 101, Some(&id("22", &own)) => "not in force";
            "not the output's script":
                101, Some(&id("11", &script("03941100", "aa"))) => "not in force";
            "no dot": 101, Some(&b64("11".repeat(32))) => "unreadable";
            "two dots": 101, Some(&id("11", &format!("{own}.00"))) => "unreadable";
            "a short txid": 101, Some(&id("1", &own)) => "unreadable";
        }
    }

    #[test]
    fn the_script_locks_the_writers_key_for_the_networks_duration() {
        table! { |script: String| judge(101, Some(&id("11", &script)), &script);
            "4,500 blocks": script("029411", "aa") => "ok";
            "a padded duration": script("0494110000", "aa") => "ok";
            "4,499 blocks": script("029311", "aa") => "wrong script";
            "4,501 blocks": script("029511", "aa") => "wrong script";
            "another owner": script("029411", "bb") => "wrong script";
            "an absolute time lock": script("029411", "aa").replace("b2", "b1") => "wrong script";
        }
        table! { |blocks| hex::encode(lock_script(Writer([0xaa; 20]), blocks));
            "127 fits a byte": 127 => script("017f", "aa");
            "150 needs a byte for its sign": 150 => script("029600", "aa");
        }
    }

    #[test]
    fn an_operation_costs_60_normalized_fees() {
        table! { operations_bought;
            "exactly 101": 6_060_000, 1000 => 101;
            "one satoshi less": 6_059_999, 1000 => 100;
            "a lower fee": 2_424_000, 400 => 101;
            "101 × 60 × 1001 falls short in floats": 6_066_060, 1001 => 100;
            "one satoshi more": 6_066_061, 1001 => 101;
        }
    }
}
