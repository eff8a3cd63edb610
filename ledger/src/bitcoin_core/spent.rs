//! Finds the outputs that a block's anchors spend, by whichever route the node has. A route gives
//! all or nothing.

use std::fmt;
use std::iter::{once, zip};
use std::sync::atomic::Ordering;

use bitcoin::{Amount, OutPoint, ScriptBuf, Transaction, TxOut};
use futures::future::try_join_all;
use serde::Deserialize;
use serde_json::{Value, json};
use sidelight_base::spawn_cpu;
use sidelight_protocol::{Height, LedgerHash};

use super::client::HexBytes;
use super::{undo, verbose};
use crate::block::TxFilter;
use crate::evidence::{check_first_input, fee};
use crate::{BitcoinCore, Block, Error, Spent};

/// A way to learn which outputs a transaction spends. A block does not say, and an anchor's fee and
/// writer depend on them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// The node's `rev*.dat` files.
    UndoFiles,
    /// REST's `spenttxouts`, in Bitcoin Core 30 and later.
    Rest,
    /// `getrawtransaction` with verbosity 2, in Bitcoin Core 25 and later.
    VerboseTransaction,
    /// The transaction that made each output, from a node with `txindex=1`.
    TransactionIndex,
    /// `getblock` with verbosity 3, in Bitcoin Core 23 and later.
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

/// A transaction whose spent outputs are wanted.
struct Spender {
    /// Its position in the block.
    index: u32,
    transaction: Transaction,
}

/// What all the spenders' inputs spend, in order.
fn outpoints(spenders: &[Spender]) -> impl Iterator<Item = OutPoint> {
    spenders
        .iter()
        .flat_map(|spender| &spender.transaction.input)
        .map(|input| input.previous_output)
}

/// An output to look up with `getrawtransaction`.
struct OutputQuery {
    outpoint: OutPoint,
    /// The block that made it. Without this the node needs its transaction index.
    block: Option<LedgerHash>,
}

impl OutputQuery {
    fn params(&self) -> Value {
        match self.block {
            Some(block) => json!([self.outpoint.txid, false, block.to_string()]),
            None => json!([self.outpoint.txid, false]),
        }
    }

    /// The output, if the node's answer is the transaction that has it.
    fn output_in(&self, answer: &[u8]) -> Option<TxOut> {
        let transaction: Transaction = bitcoin::consensus::deserialize(answer).ok()?;
        if transaction.compute_txid() != self.outpoint.txid {
            return None;
        }
        transaction
            .output
            .into_iter()
            .nth(self.outpoint.vout as usize)
    }
}

type VerboseBlock = verbose::Block<VerboseOutput>;
type VerboseTransaction = verbose::Transaction<VerboseOutput>;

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
        let mut outputs = Vec::new();
        for input in &self.vin {
            let prevout = input.prevout.as_ref()?;
            outputs.push(TxOut {
                value: Amount::from_sat(satoshis(prevout.value)),
                script_pubkey: ScriptBuf::from_bytes(prevout.script.hex.0.clone()),
            });
        }
        Some(Spent::from_outputs(outputs))
    }
}

/// Every amount of satoshis is below 2^51, so rounding recovers it exactly.
pub(crate) fn satoshis(coins: f64) -> u64 {
    (coins * 1e8).round() as u64
}

/// Whether a route's answer gives every spender a fee.
fn covers_all(found: &[Spent], spenders: &[Spender]) -> bool {
    found.len() == spenders.len()
        && zip(spenders, found).all(|(spender, spent)| fee(&spender.transaction, spent).is_some())
}

impl BitcoinCore {
    /// Adds the spent outputs to each of the block's marked transactions that may be an anchor.
    pub(crate) async fn fill_in_spent(
        &self,
        height: Height,
        block: &mut Block,
    ) -> Result<(), Error> {
        let mut spenders = Vec::new();
        let mut positions_in_marked = Vec::new();
        for (position, marked) in block.marked.iter().enumerate() {
            if let Some(transaction) = marked.inclusion.decode()
                && check_first_input(&transaction).is_ok()
            {
                let index = marked.inclusion.index;
                spenders.push(Spender { index, transaction });
                positions_in_marked.push(position);
            }
        }
        if spenders.is_empty() {
            return Ok(());
        }
        let (_, found) = self.find_spent(height, block, &spenders).await?;
        for (position, spent) in zip(positions_in_marked, found) {
            block.marked[position].spent = Some(spent);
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
        struct BlockTxids {
            tx: Vec<String>,
        }
        let BlockTxids { tx } = self
            .rpc
            .call("getblock", json!([hash.to_string(), 1]))
            .await?;
        let Some(txid) = tx.get(1).and_then(|txid| LedgerHash::parse(txid)) else {
            return Ok(None);
        };
        let block = self.block(height, hash, TxFilter::Txid(txid)).await?;
        let Some(transaction) = block
            .marked
            .first()
            .and_then(|found| found.inclusion.decode())
        else {
            return Ok(None);
        };
        let spender = Spender {
            index: 1,
            transaction,
        };
        let (route, _) = self.find_spent(height, &block, &[spender]).await?;
        Ok(Some(route))
    }

    /// Tries the route that worked last, and then the others from the cheapest.
    async fn find_spent(
        &self,
        height: Height,
        block: &Block,
        spenders: &[Spender],
    ) -> Result<(Route, Vec<Spent>), Error> {
        let last = self.last_route.load(Ordering::Relaxed);
        let others = (0..Route::ALL.len()).filter(|index| *index != last);
        let mut refusal = None;
        for index in once(last).chain(others) {
            let route = Route::ALL[index];
            match self.by_route(route, block, spenders).await {
                Ok(Some(found)) if covers_all(&found, spenders) => {
                    self.last_route.store(index, Ordering::Relaxed);
                    return Ok((route, found));
                }
                Ok(_) | Err(Error::Rpc { .. } | Error::Garbled(_)) => {}
                Err(
                    error @ (Error::MethodBarred { .. }
                    | Error::NoReply { .. }
                    | Error::ServerFailed { .. }),
                ) => {
                    refusal = refusal.or(Some(error));
                }
                Err(other) => return Err(other),
            }
        }
        Err(refusal.unwrap_or(Error::NoSpentOutputs(height)))
    }

    /// What each spender spends, or nothing if the node lacks this route.
    async fn by_route(
        &self,
        route: Route,
        block: &Block,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let hash = block.header.hash().to_string();
        match route {
            Route::UndoFiles => self.by_undo_files(block, spenders).await,
            Route::Rest => self.by_rest(&hash, spenders).await,
            Route::VerboseTransaction => self.by_verbose_transaction(&hash, spenders).await,
            Route::TransactionIndex => self.by_transaction_index(spenders).await,
            Route::VerboseBlock => self.by_verbose_block(&hash, spenders).await,
        }
    }

    async fn by_rest(
        &self,
        block_hash: &str,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let path = format!("spenttxouts/{block_hash}.bin");
        let answer = self.rest(&path).await?;
        let Some(lists) = answer.as_deref().and_then(parse_spent_lists) else {
            return Ok(None);
        };
        let spent_by = |spender: &Spender| {
            let outputs = lists.get(spender.index as usize)?;
            Some(Spent::from_outputs(outputs.iter().cloned()))
        };
        Ok(spenders.iter().map(spent_by).collect())
    }

    async fn by_verbose_transaction(
        &self,
        block_hash: &str,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let mut found = Vec::new();
        // The first answer shows whether the rest are worth asking for.
        for spender in spenders {
            let params = json!([spender.transaction.compute_txid(), 2, block_hash]);
            let answer: VerboseTransaction = self.rpc.call("getrawtransaction", params).await?;
            let Some(spent) = answer.spent() else {
                return Ok(None);
            };
            found.push(spent);
        }
        Ok(Some(found))
    }

    async fn by_transaction_index(
        &self,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let queries: Vec<_> = outpoints(spenders)
            .map(|outpoint| OutputQuery {
                outpoint,
                block: None,
            })
            .collect();
        let Some(outputs) = self.look_up_outputs(&queries).await? else {
            return Ok(None);
        };
        let mut outputs = outputs.into_iter();
        let mut found = Vec::new();
        for spender in spenders {
            let inputs = spender.transaction.input.len();
            found.push(Spent::from_outputs(outputs.by_ref().take(inputs)));
        }
        Ok(Some(found))
    }

    async fn by_verbose_block(
        &self,
        block_hash: &str,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let VerboseBlock { tx } = self.rpc.call("getblock", json!([block_hash, 3])).await?;
        let spent_by = |spender: &Spender| tx.get(spender.index as usize)?.spent();
        Ok(spenders.iter().map(spent_by).collect())
    }

    async fn by_undo_files(
        &self,
        block: &Block,
        spenders: &[Spender],
    ) -> Result<Option<Vec<Spent>>, Error> {
        let Some(files) = self.files.clone() else {
            return Ok(None);
        };
        let header = block.header;
        let transactions = block.transactions;
        let indexes: Vec<u32> = spenders.iter().map(|spender| spender.index).collect();
        let mut candidates: Vec<_> = spawn_cpu(move || {
            let records = files
                .undo_records(&header, transactions)
                .unwrap_or_default();
            records
                .iter()
                .filter_map(|record| undo::coins(record, &indexes))
                .collect()
        })
        .await;
        candidates.dedup();
        let is_ambiguous = candidates.len() > 1;
        for coins in candidates {
            if !is_ambiguous || self.are_spent_by(&coins, spenders).await? {
                let to_spent = |coins: Vec<undo::Coin>| {
                    Spent::from_outputs(coins.into_iter().map(|coin| coin.output))
                };
                return Ok(Some(coins.into_iter().map(to_spent).collect()));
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
        let input_counts = spenders
            .iter()
            .map(|spender| spender.transaction.input.len());
        if !coins.iter().map(Vec::len).eq(input_counts) {
            return Ok(false);
        }
        let coins: Vec<&undo::Coin> = coins.iter().flatten().collect();
        let blocks = try_join_all(
            coins
                .iter()
                .map(|coin| self.block_hash(Height(coin.height))),
        )
        .await?;
        let queries: Vec<_> = zip(outpoints(spenders), blocks)
            .map(|(outpoint, block)| OutputQuery {
                outpoint,
                block: Some(block),
            })
            .collect();
        match self.look_up_outputs(&queries).await {
            Ok(Some(outputs)) => Ok(outputs.iter().eq(coins.iter().map(|coin| &coin.output))),
            Ok(None) | Err(Error::Rpc { .. }) => Ok(false),
            Err(other) => Err(other),
        }
    }

    /// Outputs from their own transactions, which are hashed against their ids.
    async fn look_up_outputs(&self, queries: &[OutputQuery]) -> Result<Option<Vec<TxOut>>, Error> {
        let mut outputs = Vec::new();
        // Ten transactions of the greatest size still fit one answer.
        for chunk in queries.chunks(10) {
            let params = chunk.iter().map(OutputQuery::params);
            let answers: Vec<HexBytes> = self.rpc.batch("getrawtransaction", params).await?;
            for (query, HexBytes(answer)) in zip(chunk, answers) {
                outputs.push(query.output_in(&answer));
            }
        }
        Ok(outputs.into_iter().collect())
    }
}

/// REST's answer: a list of outputs for each transaction, the coinbase's empty.
fn parse_spent_lists(mut bytes: &[u8]) -> Option<Vec<Vec<TxOut>>> {
    use bitcoin::consensus::Decodable;
    let count = bitcoin::VarInt::consensus_decode(&mut bytes).ok()?.0;
    (0..count)
        .map(|_| Vec::consensus_decode(&mut bytes).ok())
        .collect()
}
