//! Finds the outputs that a block's anchors spend, by whichever route the node has. A route gives
//! all or nothing.

use std::fmt;
use std::sync::atomic::Ordering;

use bitcoin::{OutPoint, Transaction, TxOut};
use futures::future::try_join_all;
use serde::Deserialize;
use serde_json::{Value, json};
use sidelight_base::spawn_cpu;
use sidelight_protocol::{Height, LedgerHash};

use super::client::HexBytes;
use super::undo;
use crate::block::Keep;
use crate::evidence::{fee, may_have_writer};
use crate::{BitcoinCore, Block, Error, Spent};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    UndoFiles,
    /// Bitcoin Core 30 and later.
    Rest,
    /// Bitcoin Core 25 and later.
    VerboseTransaction,
    TransactionIndex,
    /// Bitcoin Core 23 and later.
    VerboseBlock,
}

impl Route {
    /// The cheapest first.
    pub const ALL: [Route; 5] = [
        Route::UndoFiles,
        Route::Rest,
        Route::VerboseTransaction,
        Route::TransactionIndex,
        Route::VerboseBlock,
    ];
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Route::UndoFiles => "the undo files in blocks_dir",
            Route::Rest => "REST spenttxouts",
            Route::VerboseTransaction => "getrawtransaction with verbosity 2",
            Route::TransactionIndex => "txindex",
            Route::VerboseBlock => "getblock with verbosity 3",
        })
    }
}

/// A transaction and its index in the block.
type Spender = (u32, Transaction);

#[derive(Deserialize)]
struct VerboseBlock {
    tx: Vec<VerboseTransaction>,
}

#[derive(Deserialize)]
struct VerboseTransaction {
    vin: Vec<VerboseInput>,
}

#[derive(Deserialize)]
struct VerboseInput {
    /// Left out without a word by an older node, and by one that has no undo data.
    prevout: Option<VerboseOutput>,
}

#[derive(Deserialize)]
struct VerboseOutput {
    value: f64,
    #[serde(rename = "scriptPubKey")]
    script: VerboseScript,
}

#[derive(Deserialize)]
struct VerboseScript {
    hex: HexBytes,
}

impl VerboseTransaction {
    fn spent(&self) -> Option<Spent> {
        let outputs = self.vin.iter().map(|input| {
            input
                .prevout
                .as_ref()
                .map(|output| (satoshis(output.value), output.script.hex.0.clone()))
        });
        outputs.collect::<Option<Vec<_>>>().map(Spent::of)
    }
}

/// Every amount of satoshis is below 2^51, so rounding recovers it exactly.
pub(crate) fn satoshis(coins: f64) -> u64 {
    (coins * 1e8).round() as u64
}

fn plain(output: &TxOut) -> (u64, Vec<u8>) {
    (output.value.to_sat(), output.script_pubkey.to_bytes())
}

impl BitcoinCore {
    pub(crate) async fn fill_in_spent(
        &self,
        height: Height,
        block: &mut Block,
    ) -> Result<(), Error> {
        let spenders: Vec<Spender> = (block.marked.iter())
            .filter_map(|marked| Some((marked.inclusion.index, marked.inclusion.decode()?)))
            .filter(|(_, transaction)| may_have_writer(transaction).is_ok())
            .collect();
        if spenders.is_empty() {
            return Ok(());
        }
        let (_, spent) = self.spent(height, block, &spenders).await?;
        let mut found = spenders.iter().zip(spent).peekable();
        for marked in &mut block.marked {
            marked.spent = found
                .next_if(|((index, _), _)| *index == marked.inclusion.index)
                .map(|(_, spent)| spent);
        }
        Ok(())
    }

    /// The route by which the node tells what this block spends. A block with only a coinbase shows
    /// none.
    pub async fn probe_route(
        &self,
        height: Height,
        hash: LedgerHash,
    ) -> Result<Option<Route>, Error> {
        #[derive(Deserialize)]
        struct Listed {
            tx: Vec<String>,
        }
        let Listed { tx } = self
            .rpc
            .call("getblock", json!([hash.to_string(), 1]))
            .await?;
        let Some(txid) = tx.get(1).and_then(|txid| LedgerHash::parse(txid)) else {
            return Ok(None);
        };
        let block = self.block(height, hash, Keep::Txid(txid)).await?;
        let Some(transaction) = block
            .marked
            .first()
            .and_then(|found| found.inclusion.decode())
        else {
            return Ok(None);
        };
        self.spent(height, &block, &[(1, transaction)])
            .await
            .map(|(route, _)| Some(route))
    }

    async fn spent(
        &self,
        height: Height,
        block: &Block,
        spenders: &[Spender],
    ) -> Result<(Route, Vec<Spent>), Error> {
        let last = self.route.load(Ordering::Relaxed);
        let mut routes: Vec<_> = Route::ALL.into_iter().enumerate().collect();
        routes.sort_by_key(|(place, _)| *place != last);
        for (place, route) in routes {
            let found = match self.by_route(route, block, spenders).await {
                Ok(found) => found,
                Err(Error::Rpc { .. } | Error::Garbled(_)) => None,
                Err(other) => return Err(other),
            };
            let fits = |found: &Vec<Spent>| {
                found.len() == spenders.len()
                    && spenders
                        .iter()
                        .zip(found)
                        .all(|((_, spender), spent)| fee(spender, spent).is_some())
            };
            if let Some(found) = found.filter(fits) {
                self.route.store(place, Ordering::Relaxed);
                return Ok((route, found));
            }
        }
        Err(Error::NoSpentOutputs(height))
    }

    async fn by_route(
        &self,
        route: Route,
        block: &Block,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let hash = block.header.hash().to_string();
        let indexes = spenders.iter().map(|(index, _)| *index as usize);
        Ok(match route {
            Route::UndoFiles => self.by_undo_files(block, spenders).await?,
            Route::Rest => self
                .rpc
                .rest(&format!("spenttxouts/{hash}.bin"))
                .await?
                .and_then(|bytes| {
                    let lists = spent_lists(&bytes)?;
                    indexes
                        .map(|index| Some(Spent::of(lists.get(index)?.iter().map(plain))))
                        .collect()
                }),
            Route::VerboseTransaction => {
                let mut found = Vec::new();
                // The first answer shows whether the rest are worth asking for.
                for (_, spender) in spenders {
                    let params = json!([spender.compute_txid(), 2, hash]);
                    match self
                        .rpc
                        .call::<VerboseTransaction>("getrawtransaction", params)
                        .await?
                        .spent()
                    {
                        Some(spent) => found.push(spent),
                        None => return Ok(None),
                    }
                }
                Some(found)
            }
            Route::TransactionIndex => {
                let inputs = spenders.iter().flat_map(|(_, spender)| &spender.input);
                let wanted: Vec<_> = inputs.map(|input| (input.previous_output, None)).collect();
                self.outputs(&wanted).await?.map(|outputs| {
                    let mut outputs = outputs.iter().map(plain);
                    spenders
                        .iter()
                        .map(|(_, spender)| Spent::of(outputs.by_ref().take(spender.input.len())))
                        .collect()
                })
            }
            Route::VerboseBlock => {
                let VerboseBlock { tx } = self.rpc.call("getblock", json!([hash, 3])).await?;
                indexes.map(|index| tx.get(index)?.spent()).collect()
            }
        })
    }

    async fn by_undo_files(
        &self,
        block: &Block,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let Some(files) = self.files.clone() else {
            return Ok(None);
        };
        let (header, transactions) = (block.header, block.transactions);
        let indexes: Vec<u32> = spenders.iter().map(|(index, _)| *index).collect();
        let mut candidates: Vec<_> = spawn_cpu(move || {
            let records = files.undo(&header, transactions).unwrap_or_default();
            records
                .iter()
                .filter_map(|record| undo::coins(record, &indexes))
                .collect()
        })
        .await;
        candidates.dedup();
        let ambiguous = candidates.len() > 1;
        for coins in candidates {
            if !ambiguous || self.are_spent_by(&coins, spenders).await? {
                let spent = |coins: Vec<undo::Coin>| {
                    Spent::of(coins.into_iter().map(|coin| (coin.value, coin.script)))
                };
                return Ok(Some(coins.into_iter().map(spent).collect()));
            }
        }
        Ok(None)
    }

    /// Tells a block's undo record from a stale sibling's. A coin names the height that made it,
    /// and given a block the node finds a transaction with no index.
    async fn are_spent_by(
        &self,
        coins: &[Vec<undo::Coin>],
        spenders: &[Spender],
    ) -> Result<bool, Error> {
        if !coins
            .iter()
            .map(Vec::len)
            .eq(spenders.iter().map(|(_, spender)| spender.input.len()))
        {
            return Ok(false);
        }
        let blocks = try_join_all(
            coins
                .iter()
                .flatten()
                .map(|coin| self.block_hash(Height(coin.height))),
        )
        .await?;
        let inputs = spenders.iter().flat_map(|(_, spender)| &spender.input);
        let wanted: Vec<_> = inputs
            .zip(blocks)
            .map(|(input, block)| (input.previous_output, Some(block)))
            .collect();
        match self.outputs(&wanted).await {
            Ok(outputs) => Ok(outputs.is_some_and(|outputs| {
                outputs.iter().map(plain).eq(coins
                    .iter()
                    .flatten()
                    .map(|coin| (coin.value, coin.script.clone())))
            })),
            Err(Error::Rpc { .. }) => Ok(false),
            Err(other) => Err(other),
        }
    }

    /// Outputs from their own transactions, which are hashed against their ids.
    async fn outputs(
        &self,
        wanted: &[(OutPoint, Option<LedgerHash>)],
    ) -> Result<Option<Vec<TxOut>>, Error> {
        let params = |(output, block): &(OutPoint, Option<LedgerHash>)| -> Value {
            block.map_or_else(
                || json!([output.txid, false]),
                |block| json!([output.txid, false, block.to_string()]),
            )
        };
        let mut outputs = Vec::new();
        // Ten transactions of the greatest size still fit one answer.
        for some in wanted.chunks(10) {
            let raw: Vec<HexBytes> = self
                .rpc
                .batch("getrawtransaction", some.iter().map(params))
                .await?;
            for ((output, _), HexBytes(bytes)) in some.iter().zip(raw) {
                let transaction = bitcoin::consensus::deserialize::<Transaction>(&bytes).ok();
                let transaction =
                    transaction.filter(|transaction| transaction.compute_txid() == output.txid);
                outputs.push(transaction.and_then(|transaction| {
                    transaction.output.into_iter().nth(output.vout as usize)
                }));
            }
        }
        Ok(outputs.into_iter().collect())
    }
}

/// REST's answer: a list of outputs for each transaction, the coinbase's empty.
fn spent_lists(mut bytes: &[u8]) -> Option<Vec<Vec<TxOut>>> {
    use bitcoin::consensus::Decodable;
    let count = bitcoin::VarInt::consensus_decode(&mut bytes).ok()?.0;
    (0..count)
        .map(|_| Vec::consensus_decode(&mut bytes).ok())
        .collect()
}
