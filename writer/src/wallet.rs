//! The key's confirmed coins and locks. The node is asked for all of them once, which takes minutes
//! on mainnet. From then on they are followed through each block, and through forks.
//!
//! They are kept in a file that the node and the command line share. It can always be made anew.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::process::geteuid;
use serde::{Deserialize, Serialize};
use sidelight_ledger::{
    BitcoinCore, BlockSource, COINBASE_MATURITY, Coin, Error as LedgerError, Key, Movement,
    OwnOutput, Watched,
};
use sidelight_protocol::{Height, LedgerHash, Network};

use crate::Error;

/// Beyond this many blocks, a new scan is quicker than reading them.
const MAX_BLOCKS_READ: u32 = 1000;

/// The outputs as of one block. It is saved as JSON.
#[derive(Clone, Serialize, Deserialize)]
struct Snapshot {
    watched: Watched,
    height: Height,
    hash: LedgerHash,
    outputs: Vec<OwnOutput>,
}

impl Snapshot {
    fn apply(&mut self, movement: Movement) {
        let is_spent = |Coin { txid, vout, .. }| movement.spends.contains(&(txid, vout));
        if !movement.spends.is_empty() {
            self.outputs.retain(|output| !is_spent(output.coin));
        }
        self.outputs.extend(movement.pays);
    }

    /// Moves to the node's block at `height`. Returns false if its chain changed meanwhile.
    async fn move_to(&mut self, ledger: &BitcoinCore, height: Height) -> Result<bool, LedgerError> {
        let mut unspent_again = Vec::new();
        while self.height > height || ledger.hash_at(self.height).await? != self.hash {
            let (parent, movements) = ledger
                .movements_in_block(&self.watched, self.height, self.hash)
                .await?;
            self.outputs.retain(|output| output.height < self.height);
            unspent_again.extend(movements.into_iter().flat_map(|movement| movement.spends));
            (self.height, self.hash) = (self.height.minus(1), parent);
        }
        let shared = self.height;
        while self.height < height {
            let next = self.height.plus(1);
            let hash = ledger.hash_at(next).await?;
            let (parent, movements) = ledger.movements_in_block(&self.watched, next, hash).await?;
            if parent != self.hash {
                return Ok(false);
            }
            movements
                .into_iter()
                .for_each(|movement| self.apply(movement));
            (self.height, self.hash) = (next, hash);
        }
        if unspent_again.is_empty() {
            return Ok(true);
        }
        // A block does not tell what its inputs were worth, so the node is asked.
        for outpoint in unspent_again {
            let output = ledger.own_output(&self.watched, outpoint, height).await?;
            self.outputs
                .extend(output.filter(|output| output.height <= shared));
        }
        Ok(ledger.info().await?.hash == self.hash)
    }
}

pub(crate) struct Wallet {
    path: PathBuf,
    pub watched: Watched,
    known: Option<Snapshot>,
}

impl Wallet {
    pub fn open(data_dir: &Path, key: &Key, network: &Network) -> Wallet {
        Wallet {
            path: data_dir.join("writer").join("coins.json"),
            watched: Watched::new(key, network.lock_duration),
            known: None,
        }
    }

    fn load(&self) -> Option<Snapshot> {
        let saved: Snapshot = serde_json::from_slice(&fs::read(&self.path).ok()?).ok()?;
        (saved.watched == self.watched).then_some(saved)
    }

    fn save(&self, snapshot: &Snapshot) -> std::io::Result<()> {
        // What another user left here, as under `sudo`, could stop the node.
        let data_dir = self.path.ancestors().nth(2).map(fs::metadata);
        if matches!(data_dir, Some(Ok(folder)) if folder.uid() != geteuid().as_raw()) {
            return Err(std::io::Error::other("the data folder is another user's"));
        }
        self.path.parent().map(fs::create_dir_all).transpose()?;
        let draft = self.path.with_extension(std::process::id().to_string());
        fs::write(&draft, serde_json::to_vec(snapshot)?)
            .and_then(|()| fs::rename(&draft, &self.path))
            .inspect_err(|_| _ = fs::remove_file(&draft))
    }

    /// Whether it knows the coins as of this block.
    pub fn is_at(&self, hash: LedgerHash) -> bool {
        self.known.as_ref().is_some_and(|known| known.hash == hash)
    }

    /// Brings it to the node's tip. After an error it is where it was.
    pub async fn catch_up(&mut self, ledger: &BitcoinCore) -> Result<(), Error> {
        let snapshot = loop {
            let tip = ledger.info().await?;
            if self.is_at(tip.hash) {
                return Ok(());
            }
            let known = self.known.clone().or_else(|| self.load());
            let is_near =
                |known: &Snapshot| known.height.0.abs_diff(tip.height.0) <= MAX_BLOCKS_READ;
            let Some(mut known) = known.filter(is_near) else {
                break self.scan(ledger).await?;
            };
            match known.move_to(ledger, tip.height).await {
                Ok(true) => break known,
                Ok(false) => {}
                Err(error) if error.is_outage() => return Err(error.into()),
                Err(_) if ledger.info().await?.hash != tip.hash => {}
                // The node has pruned a block, or never had it.
                Err(_) => break self.scan(ledger).await?,
            }
        };
        if let Err(error) = self.save(&snapshot) {
            tracing::debug!("{} cannot be written: {error}", self.path.display());
        }
        self.known = Some(snapshot);
        Ok(())
    }

    async fn scan(&self, ledger: &BitcoinCore) -> Result<Snapshot, Error> {
        tracing::debug!("asking Bitcoin Core for all of the writer's coins");
        let ((height, hash), outputs) = ledger.scan_coins(&self.watched).await?;
        Ok(Snapshot {
            watched: self.watched.clone(),
            height,
            hash,
            outputs,
        })
    }

    pub fn height(&self) -> Height {
        self.known.as_ref().map_or(Height(0), |known| known.height)
    }

    pub fn outputs(&self) -> impl Iterator<Item = &OwnOutput> {
        self.known.iter().flat_map(|known| &known.outputs)
    }

    /// The satoshis that are confirmed and not locked.
    pub fn balance(&self) -> u64 {
        let coins = self.outputs().filter(|output| !output.is_lock);
        coins.map(|output| output.coin.value).sum()
    }

    /// The coins that are neither locked nor newly mined, the smallest first.
    pub fn mature_coins(&self) -> Vec<Coin> {
        let is_mature = |output: &OwnOutput| {
            !output.is_coinbase || output.height.plus(COINBASE_MATURITY - 1) <= self.height()
        };
        let mut coins: Vec<Coin> = self
            .outputs()
            .filter(|output| !output.is_lock && is_mature(output))
            .map(|output| output.coin)
            .collect();
        coins.sort();
        coins
    }
}
