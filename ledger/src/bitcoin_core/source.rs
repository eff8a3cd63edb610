//! Bitcoin Core as a [`BlockSource`].

use async_trait::async_trait;
use serde::Deserialize;
use serde_json::json;
use sidelight_protocol::{Height, LedgerHash, Preset};

use super::client::{BitcoinCore, HexHash};
use crate::block::TxFilter;
use crate::{BestChain, Block, BlockSource, Error, Inclusion, Parent, genesis_hash};

/// An entry of `getchaintips`.
#[derive(Deserialize)]
struct ChainTip {
    height: Height,
    hash: HexHash,
    status: String,
}

/// The answer to `getblockheader`.
#[derive(Deserialize)]
struct BlockHeader {
    previousblockhash: HexHash,
}

#[async_trait]
impl BlockSource for BitcoinCore {
    async fn connect(&self, preset: Preset) -> Result<(), Error> {
        if let Some(expected) = genesis_hash(preset)
            && self.block_hash(Height(0)).await? != expected
        {
            return Err(Error::WrongChain {
                found: self.info().await?.chain,
                preset,
            });
        }
        self.probe_rest().await;
        Ok(())
    }

    async fn best_chain(&self) -> Result<BestChain, Error> {
        let info = self.info().await?;
        // Core calls it an initial download until its tip is recent, even with nothing to download.
        let has_old_tip = info.is_syncing && info.height >= info.headers && info.height > Height(0);
        let doubt = has_old_tip.then(|| {
            format!(
                "the tip of Bitcoin Core, block {}, is old, and it knows of no newer one; check its \
                 peers and its clock, or on regtest mine a block or start it with -maxtipage",
                info.height
            )
        });
        Ok(BestChain {
            height: info.height,
            hash: info.hash,
            headers: info.headers,
            is_syncing: info.is_syncing && !has_old_tip,
            is_pruning: info.automatic_pruning,
            doubt,
            is_provisional: false,
        })
    }

    async fn hash_at(&self, height: Height) -> Result<LedgerHash, Error> {
        self.block_hash(height).await
    }

    async fn hashes(&self, first: Height, last: Height) -> Result<Vec<LedgerHash>, Error> {
        let heights = (first.0..=last.0).take(self.rpc.batch_limit().max(self.blocks_at_once()));
        let params = heights.map(|height| json!([height]));
        let hashes = self.rpc.batch("getblockhash", params).await?;
        Ok(hashes.into_iter().map(|HexHash(hash)| hash).collect())
    }

    async fn summary(
        &self,
        height: Height,
        hash: LedgerHash,
        prefix: &str,
    ) -> Result<Block, Error> {
        let mut block = self
            .block(height, hash, TxFilter::Prefix(prefix.to_owned()))
            .await?;
        self.fill_in_spent(height, &mut block).await?;
        Ok(block)
    }

    async fn inclusion(
        &self,
        height: Height,
        hash: LedgerHash,
        txid: LedgerHash,
    ) -> Result<Option<Inclusion>, Error> {
        let mut block = self.block(height, hash, TxFilter::Txid(txid)).await?;
        Ok(block.marked.pop().map(|found| found.inclusion))
    }

    async fn parents(
        &self,
        block: (Height, LedgerHash),
        spender: &Inclusion,
        txids: &[LedgerHash],
        found: &mut Vec<Parent>,
    ) -> Result<(), Error> {
        self.find_parents(block, spender, txids, found).await
    }

    async fn invalid_branches(
        &self,
        max_height: Height,
    ) -> Result<Vec<(Height, LedgerHash)>, Error> {
        let tips: Vec<ChainTip> = self.rpc.call("getchaintips", json!([])).await?;
        let mut blocks = Vec::new();
        for tip in tips.into_iter().filter(|tip| tip.status == "invalid") {
            let mut height = tip.height;
            let mut hash = tip.hash.0;
            while height > max_height {
                let header: BlockHeader = self
                    .rpc
                    .call("getblockheader", json!([hash.to_string()]))
                    .await?;
                hash = header.previousblockhash.0;
                height = height.minus(1);
            }
            blocks.push((height, hash));
        }
        Ok(blocks)
    }

    async fn peer_count(&self) -> Result<u32, Error> {
        self.rpc.call("getconnectioncount", json!([])).await
    }
}
