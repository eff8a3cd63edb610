//! Writers' addresses and locks.

use std::collections::{BTreeMap, HashMap};

use bitcoin::hashes::Hash;
use bitcoin::{Address, NetworkKind, PubkeyHash, ScriptHash};
use sidelight_index::{AnchorFilter, Ranking, Result, View};
use sidelight_protocol::{
    AnchorNumber, Height, Lock, LockId, Network, Preset, Writer, lock_script_spellings,
};

/// The P2PKH address of a writer's key.
pub fn writer_address(writer: Writer, network: &Network) -> String {
    let kind = match network.preset {
        Preset::Mainnet => NetworkKind::Main,
        _ => NetworkKind::Test,
    };
    Address::p2pkh(PubkeyHash::from_byte_array(writer.0), kind).to_string()
}

/// Reads a key hash in hex, or its address on this network.
pub fn parse_writer(text: &str, network: &Network) -> Option<Writer> {
    Writer::parse(text).or_else(|| {
        let address: Address<_> = text.parse().ok()?;
        let writer = Writer(address.assume_checked().pubkey_hash()?.to_byte_array());
        (writer_address(writer, network) == text).then_some(writer)
    })
}

/// The locks of these writers that the index can tell, by writer and then oldest first. A lock's
/// output does not name its owner, so these are the ones that were in force at one of the writer's
/// large batches, and the ones that are young enough to be among the lock candidates.
pub fn locks_of(view: &View<'_>, writers: &[Writer]) -> Result<Vec<(Writer, Lock)>> {
    let (mut found, mut scripts) = (BTreeMap::new(), HashMap::new());
    for &writer in writers {
        let filter = AnchorFilter {
            writer: Some(writer),
            outcome: None,
        };
        for anchor in view.anchors(filter, AnchorNumber::FIRST) {
            for lock in anchor?.locks {
                found.insert((writer, lock.height, lock.id.txid), lock);
            }
        }
        for script in lock_script_spellings(writer, view.network().lock_duration) {
            scripts.insert(ScriptHash::hash(&script).to_byte_array(), (writer, script));
        }
    }
    let hashes = scripts.keys().copied().collect();
    for (height, candidate) in view.locks_paying(&hashes, Height(0)..=Height(u32::MAX))? {
        let (writer, script) = scripts[&candidate.script_hash].clone();
        let lock = Lock {
            id: LockId {
                txid: candidate.txid,
                script,
            },
            height,
            amount: candidate.amount,
            normalized_fee: view.existing_block(height)?.normalized_fee as u64,
        };
        found.insert((writer, height, candidate.txid), lock);
    }
    Ok(found
        .into_iter()
        .map(|((writer, ..), lock)| (writer, lock))
        .collect())
}

/// The same for every writer that has an anchor, some writers at a time.
pub fn all_locks(view: &View<'_>) -> impl Iterator<Item = Result<Vec<(Writer, Lock)>>> {
    const WRITERS_AT_ONCE: usize = 5000;
    let mut ranking = view.ranking(Ranking::Writers);
    std::iter::from_fn(move || {
        let names = ranking.by_ref().take(WRITERS_AT_ONCE);
        let writers = names.filter_map(|row| row.map(|(name, _)| Writer::parse(&name)).transpose());
        match writers.collect::<Result<Vec<_>>>() {
            Ok(writers) if writers.is_empty() => None,
            writers => Some(writers.and_then(|writers| locks_of(view, &writers))),
        }
    })
}
