//! What the simulated servers share: the chain, the Bitcoin node's condition, and the files.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use sidelight_base::lock;
use sidelight_cas::Block;

use crate::Chain;
use crate::journal::{Journal, or_stop};

/// How the node is set up, and what is wrong with it.
#[derive(Clone, Debug)]
pub struct Core {
    /// The major version, which decides the routes to spent outputs.
    pub version: u32,
    pub rest: bool,
    pub txindex: bool,
    /// Without undo data, spent outputs are left out without a word.
    pub undo: bool,
    /// `USER:PASSWORD`.
    pub credentials: String,
    pub pruned_below: Option<u32>,
    /// It was started from a UTXO snapshot, and has yet to download these blocks.
    pub not_downloaded: Range<u32>,
    /// It shows its chain only up to here, as one that was restored from a backup does.
    pub behind_at: Option<u32>,
    /// It has the headers of this many blocks more than it shows, as after an outage.
    pub headers_ahead: u32,
    pub syncing: bool,
    pub down: bool,
    /// It serves blocks with one output changed.
    pub tampers: bool,
    pub block_delay: Duration,
    /// Satoshis for each virtual byte.
    pub least_fee_rate: u64,
    pub peers: u32,
    pub requests: u64,
    /// How often it was asked to search all unspent outputs, and whether it breaks that off.
    pub scans: u64,
    pub aborts_scans: bool,
}

impl Default for Core {
    fn default() -> Self {
        Core {
            version: 30,
            rest: true,
            txindex: false,
            undo: true,
            credentials: "devnet:simulated".into(),
            pruned_below: None,
            not_downloaded: 0..0,
            behind_at: None,
            headers_ahead: 0,
            syncing: false,
            down: false,
            tampers: false,
            block_delay: Duration::ZERO,
            least_fee_rate: 1,
            peers: 8,
            requests: 0,
            scans: 0,
            aborts_scans: false,
        }
    }
}

/// IPFS blocks by multihash.
#[derive(Default)]
pub(crate) struct Files {
    pub blocks: HashMap<Vec<u8>, Bytes>,
    pub additions: HashMap<Vec<u8>, u32>,
    pub withheld: HashSet<Vec<u8>>,
    pub pinned: HashSet<Vec<u8>>,
    pub journal: Option<Journal>,
}

impl Files {
    pub fn get(&self, multihash: &[u8]) -> Option<Bytes> {
        self.blocks
            .get(multihash)
            .filter(|_| !self.withheld.contains(multihash))
            .cloned()
    }

    pub fn add(&mut self, block: Block) {
        if let Some(journal) = &self.journal {
            or_stop(journal.add_file(block.multihash(), block.bytes()));
        }
        *self
            .additions
            .entry(block.multihash().to_vec())
            .or_default() += 1;
        self.blocks.extend([block.into_parts()]);
    }
}

pub(crate) struct Shared {
    chain: Mutex<Chain>,
    core: Mutex<Core>,
    files: Mutex<Files>,
}

impl Shared {
    pub fn new() -> Shared {
        Shared {
            chain: Mutex::new(Chain::new()),
            core: Mutex::default(),
            files: Mutex::default(),
        }
    }

    pub fn chain(&self) -> MutexGuard<'_, Chain> {
        lock(&self.chain)
    }

    pub fn core(&self) -> MutexGuard<'_, Core> {
        lock(&self.core)
    }

    pub fn files(&self) -> MutexGuard<'_, Files> {
        lock(&self.files)
    }
}
