//! One Bitcoin node: its best chain, and its blocks by the fastest way that it offers.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Once};

use serde::{Deserialize, Deserializer};
use serde_json::json;
use sidelight_base::spawn_cpu;
use sidelight_protocol::{Height, LedgerHash};
use url::Url;

use super::block_files::BlockFiles;
use super::rpc::{Auth, Rpc};
use crate::block::Keep;
use crate::{Block, Error};

/// RPC_INVALID_ADDRESS_OR_KEY: no such block or transaction.
pub(crate) const UNKNOWN: i64 = -5;

#[derive(Clone, Debug)]
pub struct CoreSettings {
    pub url: Url,
    pub auth: Auth,
    pub blocks_dir: Option<PathBuf>,
}

/// The answer to `getblockchaininfo`.
#[derive(Clone, Debug, Deserialize)]
pub struct ChainInfo {
    pub chain: String,
    #[serde(rename = "blocks")]
    pub height: Height,
    pub headers: Height,
    #[serde(rename = "bestblockhash", deserialize_with = "from_hex")]
    pub hash: LedgerHash,
    #[serde(rename = "initialblockdownload", default)]
    pub syncing: bool,
    /// The lowest block that a pruned node still has.
    #[serde(rename = "pruneheight")]
    pub pruned_below: Option<Height>,
}

pub(crate) fn from_hex<'de, D: Deserializer<'de>>(source: D) -> Result<LedgerHash, D::Error> {
    hex::serde::deserialize(source).map(LedgerHash)
}

#[derive(Deserialize)]
pub(super) struct HexHash(#[serde(deserialize_with = "from_hex")] pub LedgerHash);

#[derive(Deserialize)]
pub(crate) struct HexBytes(#[serde(deserialize_with = "hex::serde::deserialize")] pub Vec<u8>);

pub struct BitcoinCore {
    pub(crate) rpc: Rpc,
    pub(crate) files: Option<Arc<BlockFiles>>,
    /// The place in [`crate::Route::ALL`] of the route that worked last.
    pub(crate) route: AtomicUsize,
    rest: AtomicBool,
    files_failed: Once,
}

impl BitcoinCore {
    pub fn new(http: reqwest::Client, settings: CoreSettings) -> BitcoinCore {
        BitcoinCore {
            rpc: Rpc::new(http, settings.url, settings.auth),
            files: settings
                .blocks_dir
                .map(|folder| Arc::new(BlockFiles::new(folder))),
            route: AtomicUsize::new(0),
            rest: AtomicBool::new(true),
            files_failed: Once::new(),
        }
    }

    pub async fn info(&self) -> Result<ChainInfo, Error> {
        self.rpc.call("getblockchaininfo", json!([])).await
    }

    pub(super) async fn block_hash(&self, height: Height) -> Result<LedgerHash, Error> {
        self.rpc
            .call("getblockhash", json!([height]))
            .await
            .map(|HexHash(hash)| hash)
    }

    /// Whether the node serves REST. It may be restarted with other settings, so this also renews
    /// the choice.
    pub async fn probe_rest(&self) -> Result<bool, Error> {
        let offered = self.rpc.rest("chaininfo.json").await?.is_some();
        self.rest.store(offered, Ordering::Relaxed);
        Ok(offered)
    }

    /// Whether `blocks_dir` holds this block, if it is set.
    pub async fn probe_files(&self, hash: LedgerHash) -> Option<Result<bool, Error>> {
        Some(
            self.block_from_files(self.files.clone()?, hash, Keep::Txid(hash))
                .await
                .map(|block| block.is_some()),
        )
    }

    pub(crate) async fn block(
        &self,
        height: Height,
        hash: LedgerHash,
        keep: Keep,
    ) -> Result<Block, Error> {
        if let Some(files) = self.files.clone() {
            match self.block_from_files(files, hash, keep.clone()).await {
                Ok(Some(block)) => return Ok(block),
                Ok(None) => {}
                Err(error) => self
                    .files_failed
                    .call_once(|| tracing::warn!("{error}; asking the node for blocks instead")),
            }
        }
        let by_rest = match self.rest.load(Ordering::Relaxed) {
            true => self.rpc.rest(&format!("block/{hash}.bin")).await?,
            false => None,
        };
        let bytes = match by_rest {
            Some(bytes) => bytes,
            None => {
                let answer = self
                    .rpc
                    .call("getblock", json!([hash.to_string(), 0]))
                    .await;
                let HexBytes(bytes) = answer.map_err(|error| match error {
                    Error::Rpc { message, .. } if message.contains("pruned") => {
                        Error::Pruned(height)
                    }
                    other => other,
                })?;
                self.rest.store(false, Ordering::Relaxed);
                bytes
            }
        };
        spawn_cpu(move || Block::read(&bytes, hash, &keep)).await
    }

    async fn block_from_files(
        &self,
        files: Arc<BlockFiles>,
        hash: LedgerHash,
        keep: Keep,
    ) -> Result<Option<Block>, Error> {
        thread_local! {
            static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        spawn_cpu(move || {
            BUFFER.with_borrow_mut(|buffer| match files.block(hash, buffer) {
                // A record that is damaged or still being written is one that the files lack.
                Ok(bytes) => Ok(bytes.and_then(|bytes| Block::read(bytes, hash, &keep).ok())),
                Err(cause) => Err(Error::BlockFiles {
                    path: files.folder().to_owned(),
                    cause,
                }),
            })
        })
        .await
    }
}
