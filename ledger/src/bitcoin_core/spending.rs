//! What a writer asks of the node: its coins, the going fee rate, and the fate of what it sent.

use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use sidelight_protocol::LedgerHash;

use super::client::from_hex;
use super::spent::satoshis;
use crate::{BitcoinCore, Coin, Error};

/// Reading mainnet's whole set of unspent outputs takes minutes.
const SCAN_TIMEOUT: Duration = Duration::from_secs(1800);
const COINBASE_MATURITY: u32 = 100;
/// The blocks within which a fee estimate aims to confirm.
const CONFIRMATION_TARGET: u32 = 3;
/// The node's error code for a transaction that it does not know.
const RPC_INVALID_ADDRESS_OR_KEY: i64 = -5;

/// What the node says of an output that is not spent.
#[derive(Clone, Copy, Debug)]
pub struct Unspent {
    /// Satoshis.
    pub value: u64,
    /// Zero while its transaction is in the mempool.
    pub confirmations: u32,
    /// Whether it is confirmed and, if it is a coinbase's, mature.
    pub is_spendable: bool,
}

/// The going rates, in satoshis for each virtual byte.
#[derive(Clone, Copy, Debug)]
pub struct FeeRates {
    /// To confirm within a few blocks, if the node has an estimate.
    pub estimate: Option<f64>,
    /// The least that the mempool takes.
    pub minimum: f64,
}

impl BitcoinCore {
    /// The confirmed outputs that pay `script`.
    pub async fn find_coins(&self, script: &[u8]) -> Result<Vec<Coin>, Error> {
        #[derive(Deserialize)]
        struct ScanResult {
            unspents: Vec<ScannedOutput>,
        }
        #[derive(Deserialize)]
        struct ScannedOutput {
            #[serde(deserialize_with = "from_hex")]
            txid: LedgerHash,
            vout: u32,
            amount: f64,
        }
        let params = json!(["start", [format!("raw({})", hex::encode(script))]]);
        let ScanResult { unspents } = self
            .rpc
            .call_with_timeout(SCAN_TIMEOUT, "scantxoutset", params)
            .await?;
        Ok(unspents
            .into_iter()
            .map(|ScannedOutput { txid, vout, amount }| Coin {
                value: satoshis(amount),
                txid,
                vout,
            })
            .collect())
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
        }
        let output: Option<Output> = self
            .rpc
            .call("gettxout", json!([txid.to_string(), vout, include_mempool]))
            .await?;
        let Some(output) = output else {
            return Ok(None);
        };
        let needed = if output.coinbase {
            COINBASE_MATURITY
        } else {
            1
        };
        Ok(Some(Unspent {
            value: satoshis(output.value),
            confirmations: output.confirmations,
            is_spendable: output.confirmations >= needed,
        }))
    }

    /// Asks `estimatesmartfee` and `getmempoolinfo`.
    pub async fn fee_rates(&self) -> Result<FeeRates, Error> {
        #[derive(Deserialize)]
        struct Estimate {
            feerate: Option<f64>,
        }
        #[derive(Deserialize)]
        struct Mempool {
            mempoolminfee: f64,
        }
        let per_byte = |coins_per_kilobyte: f64| satoshis(coins_per_kilobyte) as f64 / 1000.0;
        let params = json!([CONFIRMATION_TARGET]);
        let estimate = match self.rpc.call("estimatesmartfee", params).await {
            Ok(Estimate { feerate }) => feerate,
            Err(Error::Rpc { .. }) => None,
            Err(other) => return Err(other),
        };
        let Mempool { mempoolminfee } = self.rpc.call("getmempoolinfo", json!([])).await?;
        Ok(FeeRates {
            estimate: estimate.map(per_byte),
            minimum: per_byte(mempoolminfee),
        })
    }

    /// Whether the node holds the transaction, unconfirmed.
    pub async fn is_in_mempool(&self, txid: LedgerHash) -> Result<bool, Error> {
        let params = json!([txid.to_string()]);
        match self.rpc.call("getmempoolentry", params).await {
            Ok(IgnoredAny) => Ok(true),
            Err(error) if error.code() == Some(RPC_INVALID_ADDRESS_OR_KEY) => Ok(false),
            Err(other) => Err(other),
        }
    }

    /// Sends a raw transaction. The writer has limits of its own, so the node's on the fee rate is
    /// lifted.
    pub async fn broadcast(&self, transaction: &[u8]) -> Result<(), Error> {
        let params = json!([hex::encode(transaction), 0]);
        let _: IgnoredAny = self.rpc.call("sendrawtransaction", params).await?;
        Ok(())
    }
}
