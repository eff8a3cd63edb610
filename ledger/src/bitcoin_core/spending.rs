//! What a writer asks of the node: its coins, the going fee rate, and the fate of what it sent.

use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use sidelight_protocol::LedgerHash;

use super::client::{UNKNOWN, from_hex};
use super::spent::satoshis;
use crate::{BitcoinCore, Coin, Error};

/// Reading mainnet's whole set of unspent outputs takes minutes.
const SCAN_TIMEOUT: Duration = Duration::from_secs(1800);
const COINBASE_MATURITY: u32 = 100;

/// An output that is confirmed and unspent.
#[derive(Clone, Copy, Debug)]
pub struct Unspent {
    pub value: u64,
    pub confirmations: u32,
    pub spendable: bool,
}

impl BitcoinCore {
    /// The confirmed outputs that pay `script`.
    pub async fn find_coins(&self, script: &[u8]) -> Result<Vec<Coin>, Error> {
        #[derive(Deserialize)]
        struct Scan {
            unspents: Vec<Found>,
        }
        #[derive(Deserialize)]
        struct Found {
            #[serde(deserialize_with = "from_hex")]
            txid: LedgerHash,
            vout: u32,
            amount: f64,
        }
        let params = json!(["start", [format!("raw({})", hex::encode(script))]]);
        let Scan { unspents } = self
            .rpc
            .call_within(SCAN_TIMEOUT, "scantxoutset", params)
            .await?;
        Ok(unspents
            .into_iter()
            .map(|Found { txid, vout, amount }| Coin {
                value: satoshis(amount),
                txid,
                vout,
            })
            .collect())
    }

    /// With `mempool`, an output that a waiting transaction spends counts as spent.
    pub async fn unspent(
        &self,
        txid: LedgerHash,
        vout: u32,
        mempool: bool,
    ) -> Result<Option<Unspent>, Error> {
        #[derive(Deserialize)]
        struct Output {
            value: f64,
            confirmations: u32,
            coinbase: bool,
        }
        let output: Option<Output> = self
            .rpc
            .call("gettxout", json!([txid.to_string(), vout, mempool]))
            .await?;
        Ok(output.map(
            |Output {
                 value,
                 confirmations,
                 coinbase,
             }| {
                let spendable = confirmations >= if coinbase { COINBASE_MATURITY } else { 1 };
                Unspent {
                    value: satoshis(value),
                    confirmations,
                    spendable,
                }
            },
        ))
    }

    /// Satoshis for each virtual byte to confirm within a few blocks, and the least that the
    /// mempool takes.
    pub async fn fee_rates(&self) -> Result<(Option<f64>, f64), Error> {
        #[derive(Deserialize)]
        struct Estimate {
            feerate: Option<f64>,
        }
        #[derive(Deserialize)]
        struct Mempool {
            mempoolminfee: f64,
        }
        let per_byte = |coins_per_kilobyte: f64| satoshis(coins_per_kilobyte) as f64 / 1000.0;
        let estimate = match self.rpc.call("estimatesmartfee", json!([3])).await {
            Ok(Estimate { feerate }) => feerate,
            Err(Error::Rpc { .. }) => None,
            Err(other) => return Err(other),
        };
        let Mempool { mempoolminfee } = self.rpc.call("getmempoolinfo", json!([])).await?;
        Ok((estimate.map(per_byte), per_byte(mempoolminfee)))
    }

    pub async fn is_in_mempool(&self, txid: LedgerHash) -> Result<bool, Error> {
        match self
            .rpc
            .call::<IgnoredAny>("getmempoolentry", json!([txid.to_string()]))
            .await
        {
            Err(error) if error.code() == Some(UNKNOWN) => Ok(false),
            answer => answer.map(|_| true),
        }
    }

    /// The writer has limits of its own, so the node's on the fee rate is lifted.
    pub async fn broadcast(&self, transaction: &[u8]) -> Result<(), Error> {
        self.rpc
            .call::<IgnoredAny>("sendrawtransaction", json!([hex::encode(transaction), 0]))
            .await
            .map(drop)
    }
}
