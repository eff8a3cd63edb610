//! What a writer asks of the node's mempool: the going fee rate, and the fate of what it sent.

use super::client::HexHash;
use serde::Deserialize;
use serde_json::json;
use sidelight_protocol::LedgerHash;

use super::spent::satoshis;
use crate::{BitcoinCore, Error};

/// The blocks within which a fee estimate aims to confirm.
const CONFIRMATION_TARGET: u32 = 3;
/// The node's error code for a transaction that it does not know.
const RPC_INVALID_ADDRESS_OR_KEY: i64 = -5;

/// The going rates, in satoshis for each virtual byte.
#[derive(Clone, Copy, Debug)]
pub struct FeeRates {
    /// To confirm within a few blocks, if the node has an estimate.
    pub estimate: Option<f64>,
    /// The least that the mempool takes.
    pub minimum: f64,
}

impl BitcoinCore {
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
            Err(Error::Rpc { .. } | Error::MethodBarred { .. }) => None,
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
        Ok(self.fees_to_outbid(txid).await?.is_some())
    }

    /// What a waiting transaction and its descendants pay. A replacement evicts them all, and must
    /// pay more. Nothing if the mempool lacks it.
    pub async fn fees_to_outbid(&self, txid: LedgerHash) -> Result<Option<u64>, Error> {
        #[derive(Deserialize)]
        struct Entry {
            fees: Fees,
        }
        #[derive(Deserialize)]
        struct Fees {
            descendant: f64,
        }
        let params = json!([txid.to_string()]);
        match self.rpc.call("getmempoolentry", params).await {
            Ok(Entry { fees }) => Ok(Some(satoshis(fees.descendant))),
            Err(error) if error.code() == Some(RPC_INVALID_ADDRESS_OR_KEY) => Ok(None),
            Err(other) => Err(other),
        }
    }

    /// Sends a raw transaction. The writer has limits of its own, so the node's on the fee rate is
    /// lifted.
    pub async fn broadcast(&self, transaction: &[u8]) -> Result<(), Error> {
        let params = json!([hex::encode(transaction), 0]);
        let HexHash(_txid) = self.rpc.call("sendrawtransaction", params).await?;
        Ok(())
    }
}
