//! Bitcoin Core's RPC and REST, as far as sidelight uses them.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode, Uri};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use base64::Engine;
use bitcoin::consensus::encode::{deserialize_hex, serialize, serialize_hex};
use bitcoin::{Amount, BlockHash, OutPoint, Transaction, TxOut, VarInt};
use bytes::Bytes;
use serde_json::{Value, json};

use crate::Chain;
use crate::chain::Stored;
use crate::state::{Core, Shared};

type Refusal = (i64, &'static str);

const NO_BLOCK: Refusal = (-5, "Block not found");
const NO_TRANSACTION: Refusal = (
    -5,
    "No such mempool transaction. Use -txindex or provide a block hash",
);

pub(crate) fn router(shared: Arc<Shared>) -> Router {
    Router::new()
        .route("/", post(rpc))
        .route("/rest/{*path}", get(rest))
        .with_state(shared)
}

fn asked(shared: &Shared) -> Core {
    let mut core = shared.core();
    core.requests += 1;
    core.clone()
}

async fn rpc(State(shared): State<Arc<Shared>>, headers: HeaderMap, body: Bytes) -> Response {
    let core = asked(&shared);
    let expected = format!(
        "Basic {}",
        base64::prelude::BASE64_STANDARD.encode(&core.credentials)
    );
    if headers
        .get(AUTHORIZATION)
        .is_none_or(|given| given != &expected)
    {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let chain = &mut *shared.chain();
    let mut answer = |request: &Value| {
        let method = request["method"].as_str().unwrap_or_default();
        shared.core().scans += u64::from(method == "scantxoutset");
        match if core.down {
            Err((-28, "Loading block index..."))
        } else {
            call(chain, &core, method, &request["params"])
        } {
            Ok(result) => json!({"result": result, "error": null, "id": request["id"]}),
            Err((code, message)) => {
                json!({"result": null, "error": {"code": code, "message": message}, "id": request["id"]})
            }
        }
    };
    let reply = match serde_json::from_slice(&body).unwrap_or_default() {
        Value::Array(requests) => requests.iter().map(answer).collect(),
        request => answer(&request),
    };
    (
        if reply["error"].is_null() {
            StatusCode::OK
        } else {
            StatusCode::INTERNAL_SERVER_ERROR
        },
        reply.to_string(),
    )
        .into_response()
}

async fn rest(State(shared): State<Arc<Shared>>, uri: Uri) -> Result<Vec<u8>, StatusCode> {
    let core = asked(&shared);
    if !core.block_delay.is_zero() {
        tokio::time::sleep(core.block_delay).await;
    }
    let chain = shared.chain();
    let block = |name: &str| {
        stored(&chain, &core, &json!(name.trim_end_matches(".bin")))
            .map_err(|_| StatusCode::NOT_FOUND)
    };
    match uri.path().split('/').skip(2).collect::<Vec<_>>()[..] {
        _ if !core.rest || core.down => Err(StatusCode::NOT_FOUND),
        ["chaininfo.json"] => Ok(info(&chain, &core).to_string().into()),
        ["block", name] => Ok(raw(block(name)?, &core)),
        ["spenttxouts", name] if core.version >= 30 && core.undo => {
            let transactions = &block(name)?.block.txdata;
            let mut bytes = [serialize(&VarInt::from(transactions.len())), vec![0]].concat();
            for transaction in &transactions[1..] {
                bytes.extend(serialize(
                    &chain
                        .spent_by(transaction)
                        .into_iter()
                        .map(|(output, _)| output)
                        .collect::<Vec<TxOut>>(),
                ));
            }
            Ok(bytes)
        }
        _ => Err(StatusCode::NOT_FOUND),
    }
}

fn shown_height(chain: &Chain, core: &Core) -> u32 {
    core.behind_at.unwrap_or(u32::MAX).min(chain.height())
}

fn info(chain: &Chain, core: &Core) -> Value {
    let height = shown_height(chain, core);
    json!({
        "chain": "regtest",
        "blocks": height,
        "headers": height + core.headers_ahead,
        "bestblockhash": chain.best[height as usize],
        "initialblockdownload": core.syncing,
        "pruned": core.pruned_below.is_some(),
        "automatic_pruning": core.pruned_below.is_some(),
        "pruneheight": core.pruned_below,
    })
}

fn parsed<T: std::str::FromStr>(value: &Value) -> Result<T, Refusal> {
    value
        .as_str()
        .and_then(|text| text.parse().ok())
        .ok_or((-8, "invalid hash"))
}

fn stored<'a>(chain: &'a Chain, core: &Core, hash: &Value) -> Result<&'a Stored, Refusal> {
    let stored = chain
        .blocks
        .get(&parsed::<BlockHash>(hash)?)
        .ok_or(NO_BLOCK)?;
    if core.pruned_below.is_some_and(|kept| stored.height < kept) {
        Err((-1, "Block not available (pruned data)"))
    } else if core.not_downloaded.contains(&stored.height) {
        Err((-1, "Block not available (not fully downloaded)"))
    } else {
        Ok(stored)
    }
}

fn raw(stored: &Stored, core: &Core) -> Vec<u8> {
    let mut bytes = serialize(&stored.block);
    let last_output = bytes.len() - 5;
    bytes[last_output] ^= u8::from(core.tampers);
    bytes
}

fn verbose(chain: &Chain, transaction: &Transaction, with_spent: bool) -> Value {
    let input = |(output, height): (TxOut, u32)| match with_spent && !transaction.is_coinbase() {
        true => {
            json!({"prevout": {"height": height, "value": output.value.to_btc(), "scriptPubKey": {"hex": output.script_pubkey}}})
        }
        false => json!({}),
    };
    json!({"txid": transaction.compute_txid(), "vin": chain.spent_by(transaction).into_iter().map(input).collect::<Value>()})
}

fn call(chain: &mut Chain, core: &Core, method: &str, params: &Value) -> Result<Value, Refusal> {
    let verbosity = params[1].as_u64().unwrap_or(0);
    Ok(match method {
        "getblockchaininfo" => info(chain, core),
        "getconnectioncount" => json!(core.peers),
        "getblockhash" => {
            let height = params[0].as_u64().filter(|height| *height <= shown_height(chain, core).into());
            json!(chain.best[height.ok_or((-8, "Block height out of range"))? as usize])
        }
        "getblockheader" => {
            let stored = chain.blocks.get(&parsed::<BlockHash>(&params[0])?);
            let header = stored.ok_or(NO_BLOCK)?.block.header;
            json!({"previousblockhash": header.prev_blockhash, "time": header.time})
        }
        "getchaintips" => chain
            .disowned
            .iter()
            .map(|hash| json!({"height": chain.blocks[hash].height, "hash": hash, "status": "invalid"}))
            .collect(),
        "getblock" => {
            let stored = stored(chain, core, &params[0])?;
            let transactions = stored.block.txdata.iter();
            match verbosity {
                0 => json!(hex::encode(raw(stored, core))),
                1 => json!({"tx": transactions.map(Transaction::compute_txid).collect::<Vec<_>>()}),
                _ => {
                    json!({"tx": transactions.map(|one| verbose(chain, one, verbosity > 2 && core.version >= 23 && core.undo)).collect::<Value>()})
                }
            }
        }
        "getrawtransaction" => {
            let block = (!params[2].is_null())
                .then(|| stored(chain, core, &params[2]))
                .transpose()?
                .map(|stored| stored.block.block_hash());
            let allowed = |hash: &BlockHash| block.map_or(core.txindex, |block| block == *hash);
            let txid = parsed(&params[0])?;
            let mined = chain.find(&txid, allowed).map(|(transaction, _)| transaction);
            let old = chain.afar.get(&txid).filter(|_| core.txindex && block.is_none());
            let waiting = || chain.waiting_one(&txid).filter(|_| block.is_none());
            let transaction = mined.or(old).or_else(waiting).ok_or(NO_TRANSACTION)?;
            match verbosity {
                0 => json!(serialize_hex(transaction)),
                _ => verbose(chain, transaction, verbosity > 1 && core.version >= 25 && core.undo),
            }
        }
        _ => spending(chain, core, method, params)?,
    })
}

fn spending(
    chain: &mut Chain,
    core: &Core,
    method: &str,
    params: &Value,
) -> Result<Value, Refusal> {
    Ok(match method {
        "estimatesmartfee" => json!({"errors": ["Insufficient data or no feerate found"]}),
        "getmempoolinfo" => json!({"mempoolminfee": core.least_fee_rate as f64 / 100_000.0}),
        "getrawmempool" => chain
            .mempool
            .iter()
            .map(|one| json!(one.compute_txid()))
            .collect(),
        "getmempoolentry" => {
            let waiting = chain.waiting_one(&parsed(&params[0])?);
            let waiting = waiting.ok_or((-5, "Transaction not in mempool"))?;
            let family = chain.with_descendants(|one| one == waiting);
            let fees: u64 = family.iter().map(|one| chain.fee(one)).sum();
            json!({"fees": {"descendant": Amount::from_sat(fees).to_btc()}})
        }
        "gettxout" => {
            let outpoint =
                OutPoint::new(parsed(&params[0])?, params[1].as_u64().unwrap_or(0) as u32);
            let taken = params[2] == true
                && chain
                    .mempool
                    .iter()
                    .flat_map(|one| &one.input)
                    .any(|input| input.previous_output == outpoint);
            json!(chain.unspent().get(&outpoint).filter(|_| !taken).map(|(output, height, coinbase)| {
                json!({"value": output.value.to_btc(), "confirmations": chain.height() + 1 - height, "coinbase": coinbase, "scriptPubKey": {"hex": output.script_pubkey}})
            }))
        }
        "scantxoutset" => {
            let wanted = params[1].as_array().cloned().unwrap_or_default();
            let mut coins = Vec::new();
            for (at, (output, height, _)) in chain.unspent() {
                let script = &output.script_pubkey;
                if wanted.contains(&json!(format!("raw({script:x})"))) && !core.aborts_scans {
                    let amount = output.value.to_btc();
                    coins.push(json!({"txid": at.txid, "vout": at.vout, "amount": amount, "height": height, "scriptPubKey": script}));
                }
            }
            let (height, tip) = (chain.height(), chain.tip());
            json!({"success": !core.aborts_scans, "height": height, "bestblock": tip, "unspents": coins})
        }
        "sendrawtransaction" => {
            let transaction: Transaction = deserialize_hex(params[0].as_str().unwrap_or_default())
                .map_err(|_| (-22, "TX decode failed"))?;
            let txid = transaction.compute_txid();
            chain
                .relay(transaction, core.least_fee_rate)
                .map(|()| json!(txid))?
        }
        _ => return Err((-32601, "Method not found")),
    })
}
