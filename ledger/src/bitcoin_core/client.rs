//! One Bitcoin node: its best chain, and its blocks by the fastest way that it offers.

use std::cell::RefCell;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Once};

use serde::de::IgnoredAny;
use serde::{Deserialize, Deserializer};
use serde_json::json;
use sidelight_base::spawn_cpu;
use sidelight_protocol::{Height, LedgerHash};
use url::Url;

use super::auth::Auth;
use super::block_files::BlockFiles;
use super::rpc::Rpc;
use crate::block::TxFilter;
use crate::{Block, Error};

/// How to reach the node.
#[derive(Clone, Debug)]
pub struct CoreSettings {
    /// Its RPC address. REST is asked at the same origin.
    pub url: Url,
    pub auth: Auth,
    /// Its `blocks` folder, if this machine can read that.
    pub blocks_dir: Option<PathBuf>,
}

/// The answer to `getblockchaininfo`.
#[derive(Clone, Debug, Deserialize)]
pub struct ChainInfo {
    /// The node's name for its network, such as `main`.
    pub chain: String,
    #[serde(rename = "blocks")]
    pub height: Height,
    /// The height of the best header.
    pub headers: Height,
    #[serde(rename = "bestblockhash", deserialize_with = "from_hex")]
    pub hash: LedgerHash,
    /// Whether it is in its initial block download.
    #[serde(rename = "initialblockdownload", default)]
    pub is_syncing: bool,
    /// The lowest block that a pruned node still has.
    #[serde(rename = "pruneheight")]
    pub pruned_below: Option<Height>,
    /// Whether it deletes old blocks by itself.
    #[serde(default)]
    pub automatic_pruning: bool,
}

pub(crate) fn from_hex<'de, D: Deserializer<'de>>(source: D) -> Result<LedgerHash, D::Error> {
    hex::serde::deserialize(source).map(LedgerHash)
}

#[derive(Deserialize)]
pub(super) struct HexHash(#[serde(deserialize_with = "from_hex")] pub LedgerHash);

#[derive(Deserialize)]
pub(crate) struct HexBytes(#[serde(deserialize_with = "hex::serde::deserialize")] pub Vec<u8>);

/// A client of one node, which remembers the ways of asking that have worked.
pub struct BitcoinCore {
    pub(crate) rpc: Rpc,
    pub(crate) files: Option<Arc<BlockFiles>>,
    /// The index in [`crate::Route::ALL`] of the route that worked last.
    pub(crate) last_route: AtomicUsize,
    serves_rest: AtomicBool,
    files_warning: Once,
}

impl BitcoinCore {
    /// Makes no request yet.
    pub fn new(http: reqwest::Client, settings: CoreSettings) -> BitcoinCore {
        BitcoinCore {
            rpc: Rpc::new(http, settings.url, settings.auth),
            files: settings
                .blocks_dir
                .map(|folder| Arc::new(BlockFiles::new(folder))),
            last_route: AtomicUsize::new(0),
            serves_rest: AtomicBool::new(false),
            files_warning: Once::new(),
        }
    }

    /// The node's network, its tip, and how far it has synced and pruned.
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
    pub async fn probe_rest(&self) -> bool {
        // A hosted provider may answer every GET with a page, or drop it.
        let answer = self.rpc.rest("chaininfo.json").await.ok().flatten();
        let is_served =
            answer.is_some_and(|body| serde_json::from_slice::<ChainInfo>(&body).is_ok());
        self.serves_rest.store(is_served, Ordering::Relaxed);
        is_served
    }

    /// The body, if REST is on and serves this path.
    pub(super) async fn rest(&self, path: &str) -> Result<Option<Vec<u8>>, Error> {
        match self.serves_rest.load(Ordering::Relaxed) {
            true => self.rpc.rest(path).await,
            false => Ok(None),
        }
    }

    /// Fails if this user may not call the method. With no parameters, none changes anything.
    pub async fn probe_method(&self, method: &'static str) -> Result<(), Error> {
        match self.rpc.call::<IgnoredAny>(method, json!([])).await {
            Ok(_) | Err(Error::Rpc { .. }) => Ok(()),
            Err(other) => Err(other),
        }
    }

    /// Whether `blocks_dir` holds this block, if it is set.
    pub async fn probe_files(&self, hash: LedgerHash) -> Option<Result<bool, Error>> {
        let files = self.files.clone()?;
        let block = self
            .block_from_files(files, hash, TxFilter::Txid(hash))
            .await;
        Some(block.map(|block| block.is_some()))
    }

    /// A summary without spent outputs, from the files if they have the block, or else the node.
    pub(crate) async fn block(
        &self,
        height: Height,
        hash: LedgerHash,
        filter: TxFilter,
    ) -> Result<Block, Error> {
        if let Some(files) = self.files.clone() {
            match self.block_from_files(files, hash, filter.clone()).await {
                Ok(Some(block)) => return Ok(block),
                Ok(None) => {}
                Err(error) => self
                    .files_warning
                    .call_once(|| tracing::warn!("{error}. Meanwhile blocks come over HTTP")),
            }
        }
        let bytes = self.download_block(height, hash).await?;
        spawn_cpu(move || Block::read(&bytes, hash, &filter)).await
    }

    /// The raw block, by REST or else by RPC.
    pub(super) async fn download_block(
        &self,
        height: Height,
        hash: LedgerHash,
    ) -> Result<Vec<u8>, Error> {
        if let Some(bytes) = self.rest(&format!("block/{hash}.bin")).await? {
            return Ok(bytes);
        }
        let params = json!([hash.to_string(), 0]);
        match self.rpc.call("getblock", params).await {
            Ok(HexBytes(bytes)) => Ok(bytes),
            Err(Error::Rpc { message, .. }) if message.contains("pruned") => {
                Err(Error::Pruned(height))
            }
            Err(Error::Rpc { message, .. })
                if message.contains("not fully downloaded")
                    || message.contains("not found on disk") =>
            {
                Err(Error::NotDownloaded {
                    height,
                    said: message,
                })
            }
            Err(other) => Err(other),
        }
    }

    /// Nothing if the node does not tell.
    async fn block_time(&self, hash: LedgerHash) -> Option<u32> {
        #[derive(Deserialize)]
        struct BlockHeader {
            time: u32,
        }
        let header = self.rpc.call("getblockheader", json!([hash.to_string()]));
        header.await.ok().map(|BlockHeader { time }| time)
    }

    async fn block_from_files(
        &self,
        files: Arc<BlockFiles>,
        hash: LedgerHash,
        filter: TxFilter,
    ) -> Result<Option<Block>, Error> {
        thread_local! {
            static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
        }
        let time = match files.has_listed(hash) {
            true => None,
            false => self.block_time(hash).await,
        };
        spawn_cpu(move || {
            BUFFER.with_borrow_mut(|buffer| match files.read_block(hash, time, buffer) {
                // A record that is damaged or still being written is one that the files lack.
                Ok(bytes) => Ok(bytes.and_then(|bytes| Block::read(bytes, hash, &filter).ok())),
                Err(cause) if cause.kind() == ErrorKind::PermissionDenied => {
                    Err(Error::BlockFilesDenied(files.folder().to_owned()))
                }
                Err(cause) => Err(Error::BlockFiles {
                    path: files.folder().to_owned(),
                    cause,
                }),
            })
        })
        .await
    }
}
