//! Gets the parents of an anchor, with which an archive proves its fee and its writer.

use serde::Deserialize;
use serde_json::{Value, json};
use sidelight_base::spawn_cpu;
use sidelight_protocol::{Height, LedgerHash};

use super::client::HexBytes;
use super::{undo, verbose};
use crate::block::TxFilter;
use crate::{BitcoinCore, Error, Inclusion, Parent};

/// Nothing if the node answers with an error, as it does for what it lacks or has pruned.
fn if_known<T>(answer: Result<T, Error>) -> Result<Option<T>, Error> {
    match answer {
        Ok(answer) => Ok(Some(answer)),
        Err(Error::Garbled(_) | Error::NoReply { .. } | Error::MethodBarred { .. }) => Ok(None),
        Err(error) if error.is_outage() => Err(error),
        Err(_) => Ok(None),
    }
}

type VerboseBlock = verbose::Block<Made>;
type VerboseTransaction = verbose::Transaction<Made>;

#[derive(Deserialize)]
struct Made {
    height: Height,
}

impl VerboseTransaction {
    fn heights(&self) -> Option<Vec<Height>> {
        self.vin
            .iter()
            .map(|input| Some(input.prevout.as_ref()?.height))
            .collect()
    }
}

impl BitcoinCore {
    /// A node with no transaction index finds a transaction only in a block that it is told.
    pub(super) async fn find_parents(
        &self,
        block: (Height, LedgerHash),
        spender: &Inclusion,
        txids: &[LedgerHash],
        found: &mut Vec<Parent>,
    ) -> Result<(), Error> {
        let inputs = spender
            .decode()
            .map(|transaction| transaction.input)
            .unwrap_or_default();
        let mut heights = None;
        for &txid in txids {
            if let Some(parent) = self
                .transaction(txid, json!([txid.to_string(), false]))
                .await?
            {
                found.push(parent);
                continue;
            }
            if heights.is_none() {
                heights = Some(self.heights_spent_from(block, spender).await?);
            }
            let place = inputs
                .iter()
                .position(|input| input.previous_output.txid.to_string() == txid.to_string());
            for candidate in heights.iter().flatten() {
                let Some(&height) = place.and_then(|place| candidate.get(place)) else {
                    continue;
                };
                let Some(hash) = if_known(self.block_hash(height).await)? else {
                    continue;
                };
                let params = json!([txid.to_string(), false, hash.to_string()]);
                if let Some(parent) = self.transaction(txid, params).await? {
                    found.push(parent);
                    break;
                }
            }
        }
        Ok(())
    }

    async fn transaction(&self, txid: LedgerHash, params: Value) -> Result<Option<Parent>, Error> {
        let answer = if_known(self.rpc.call("getrawtransaction", params).await)?;
        let parent = answer.and_then(|HexBytes(bytes)| Parent::parse(&bytes));
        Ok(parent.filter(|parent| parent.txid == txid))
    }

    /// For each input, the height of the block that made what it spends. Undo files may give
    /// several such lists, of which one is right.
    async fn heights_spent_from(
        &self,
        (height, hash): (Height, LedgerHash),
        spender: &Inclusion,
    ) -> Result<Vec<Vec<Height>>, Error> {
        let params = json!([spender.txid().to_string(), 2, hash.to_string()]);
        let verbose: Option<VerboseTransaction> =
            if_known(self.rpc.call("getrawtransaction", params).await)?;
        if let Some(heights) = verbose.and_then(|verbose| verbose.heights()) {
            return Ok(vec![heights]);
        }
        let index = spender.index;
        if let Some(files) = self.files.clone()
            && let Some(block) = if_known(self.block(height, hash, TxFilter::Txid(hash)).await)?
        {
            let read = move || {
                let records = files
                    .undo_records(&block.header, block.transactions)
                    .unwrap_or_default();
                let lists = records
                    .iter()
                    .filter_map(|record| undo::coins(record, &[index])?.pop());
                lists
                    .map(|coins| coins.iter().map(|coin| Height(coin.height)).collect())
                    .collect()
            };
            return Ok(spawn_cpu(read).await);
        }
        let block: Option<VerboseBlock> = if_known(
            self.rpc
                .call("getblock", json!([hash.to_string(), 3]))
                .await,
        )?;
        let heights = block.and_then(|block| block.tx.get(index as usize)?.heights());
        Ok(heights.into_iter().collect())
    }
}
