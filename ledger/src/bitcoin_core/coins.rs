//! What the node knows of a writer's coins: all of them at once, and then block by block.

use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;
use sidelight_base::spawn_cpu;
use sidelight_protocol::{Height, LedgerHash};

use super::client::{HexBytes, HexHash};
use super::spent::satoshis;
use crate::movement::COINBASE_MATURITY;
use crate::{BitcoinCore, Coin, Error, Movement, OwnOutput, Watched};

/// Reading mainnet's whole set of unspent outputs takes minutes.
const SCAN_TIMEOUT: Duration = Duration::from_secs(1800);
/// The mempool is searched so many transactions at a time.
const MEMPOOL_STEP: usize = 200;

/// What the node says of an output that is not spent.
#[derive(Clone, Debug)]
pub struct Unspent {
    /// Satoshis.
    pub value: u64,
    /// Zero while its transaction is in the mempool.
    pub confirmations: u32,
    pub is_coinbase: bool,
    script: Vec<u8>,
}

impl Unspent {
    /// Whether it is confirmed and, if it is a coinbase's, mature.
    pub fn is_spendable(&self) -> bool {
        self.confirmations
            >= if self.is_coinbase {
                COINBASE_MATURITY
            } else {
                1
            }
    }
}

impl BitcoinCore {
    /// Every watched output that is unspent, and the block as of which that holds.
    pub async fn scan_coins(
        &self,
        watched: &Watched,
    ) -> Result<((Height, LedgerHash), Vec<OwnOutput>), Error> {
        #[derive(Deserialize)]
        struct Scan {
            success: bool,
            height: Option<Height>,
            bestblock: Option<HexHash>,
            #[serde(default)]
            unspents: Vec<Scanned>,
        }
        #[derive(Deserialize)]
        struct Scanned {
            txid: HexHash,
            vout: u32,
            amount: f64,
            height: Height,
            #[serde(rename = "scriptPubKey")]
            script: HexBytes,
            /// Older nodes leave it out.
            coinbase: Option<bool>,
        }
        let descriptors = [&watched.key_script, &watched.lock_script]
            .map(|script| format!("raw({})", hex::encode(script)));
        let params = json!(["start", descriptors]);
        let scan = self
            .rpc
            .call_with_timeout(SCAN_TIMEOUT, "scantxoutset", params);
        let scan: Scan = scan.await.map_err(|error| match &error {
            Error::Rpc { message, .. } if message.contains("in progress") => Error::ScanRunning,
            _ => error,
        })?;
        let (true, Some(tip), Some(HexHash(hash))) = (scan.success, scan.height, scan.bestblock)
        else {
            return Err(Error::ScanAborted);
        };
        let mut outputs = Vec::new();
        for found in scan.unspents {
            let (HexHash(txid), vout) = (found.txid, found.vout);
            let is_coinbase = match found.coinbase {
                Some(known) => known,
                None if found.height.plus(COINBASE_MATURITY) < tip => false,
                None => (self.unspent(txid, vout, false).await?)
                    .is_some_and(|unspent| unspent.is_coinbase),
            };
            let value = satoshis(found.amount);
            outputs.extend(watched.is_lock(&found.script.0).map(|is_lock| OwnOutput {
                coin: Coin { value, txid, vout },
                is_lock,
                is_coinbase,
                height: found.height,
            }));
        }
        Ok(((tip, hash), outputs))
    }

    /// A block's parent, and its movements in order. The block need not be on the best chain.
    pub async fn movements_in_block(
        &self,
        watched: &Watched,
        height: Height,
        hash: LedgerHash,
    ) -> Result<(LedgerHash, Vec<Movement>), Error> {
        let (bytes, watched) = (self.download_block(height, hash).await?, watched.clone());
        spawn_cpu(move || watched.movements_in(&bytes, height, hash)).await
    }

    /// The movements that wait for a block, and whether the whole mempool was searched. The
    /// `likely` transactions are looked at, and then others for as long as `patience` allows.
    pub async fn movements_in_mempool(
        &self,
        watched: &Watched,
        likely: &[LedgerHash],
        patience: Duration,
    ) -> Result<(Vec<Movement>, bool), Error> {
        let mut txids: Vec<HexHash> = self.rpc.call("getrawmempool", json!([])).await?;
        txids.sort_by_key(|HexHash(txid)| !likely.contains(txid));
        let (started, mut movements) = (Instant::now(), Vec::new());
        for (step, some) in txids.chunks(MEMPOOL_STEP).enumerate() {
            if step * MEMPOOL_STEP > likely.len() && started.elapsed() >= patience {
                return Ok((movements, false));
            }
            let params = some.iter().map(|HexHash(txid)| json!([txid.to_string()]));
            let answers = self.rpc.each("getrawtransaction", params).await?;
            for answer in answers {
                let bytes = match answer {
                    Ok(HexBytes(bytes)) => bytes,
                    // It has left the mempool since.
                    Err(error) if error.is_cores_refusal() => continue,
                    Err(error) => return Err(error),
                };
                if let Ok(transaction) = bitcoin::consensus::deserialize(&bytes) {
                    movements.extend(watched.movement(&transaction, Height(0)));
                }
            }
        }
        Ok((movements, true))
    }

    /// A confirmed output, if it is unspent and watched. `tip` is the node's height.
    pub async fn own_output(
        &self,
        watched: &Watched,
        (txid, vout): (LedgerHash, u32),
        tip: Height,
    ) -> Result<Option<OwnOutput>, Error> {
        let Some(unspent) = self.unspent(txid, vout, false).await? else {
            return Ok(None);
        };
        let value = unspent.value;
        Ok(watched.is_lock(&unspent.script).map(|is_lock| OwnOutput {
            coin: Coin { value, txid, vout },
            is_lock,
            is_coinbase: unspent.is_coinbase,
            height: tip.plus(1).minus(unspent.confirmations),
        }))
    }

    /// Nothing if the output is spent or unknown. With `include_mempool`, an output that a waiting
    /// transaction spends counts as spent.
    pub async fn unspent(
        &self,
        txid: LedgerHash,
        vout: u32,
        include_mempool: bool,
    ) -> Result<Option<Unspent>, Error> {
        #[derive(Deserialize)]
        struct Output {
            value: f64,
            confirmations: u32,
            coinbase: bool,
            #[serde(rename = "scriptPubKey")]
            script: Script,
        }
        #[derive(Deserialize)]
        struct Script {
            hex: HexBytes,
        }
        let params = json!([txid.to_string(), vout, include_mempool]);
        let output: Option<Output> = self.rpc.call("gettxout", params).await?;
        Ok(output.map(|output| Unspent {
            value: satoshis(output.value),
            confirmations: output.confirmations,
            is_coinbase: output.coinbase,
            script: output.script.hex.0,
        }))
    }
}
