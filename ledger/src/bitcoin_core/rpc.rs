//! JSON-RPC calls, alone and in batches.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use url::Url;

use super::auth::Auth;
use super::response::{Response, is_rate_limit};
use super::transport::{TIMEOUT, TIP_METHOD, Transport};
use crate::Error;

/// Every method that following the chain may call.
pub const SCAN_METHODS: [&str; 7] = [
    "getblockchaininfo",
    "getblockhash",
    "getblock",
    "getblockheader",
    "getchaintips",
    "getconnectioncount",
    "getrawtransaction",
];
/// Those that a writer calls too.
pub const WRITER_METHODS: [&str; 7] = [
    "estimatesmartfee",
    "getmempoolentry",
    "getmempoolinfo",
    "getrawmempool",
    "gettxout",
    "scantxoutset",
    "sendrawtransaction",
];

const RPC_IN_WARMUP: i64 = -28;
const RPC_INVALID_REQUEST: i64 = -32600;
const RPC_METHOD_NOT_FOUND: i64 = -32601;

pub(crate) struct Rpc {
    transport: Transport,
    /// The most calls in one request. It falls when the server refuses a batch.
    batch_limit: AtomicUsize,
}

/// A JSON-RPC reply, whose result is not parsed yet.
#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(default)]
    id: Option<usize>,
    #[serde(borrow, default)]
    result: Option<&'a RawValue>,
    #[serde(default)]
    error: Option<RpcError>,
}

#[derive(Deserialize)]
struct RpcError {
    code: i64,
    message: String,
}

impl RpcError {
    fn is_about_the_batch(&self) -> bool {
        is_rate_limit(self.code)
            || self.code == RPC_INVALID_REQUEST
            || self.message.to_lowercase().contains("batch")
    }
}

fn request(id: usize, method: &'static str, params: &Value) -> Value {
    debug_assert!(SCAN_METHODS.contains(&method) || WRITER_METHODS.contains(&method));
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}

impl Rpc {
    pub fn new(http: reqwest::Client, url: Url, auth: Auth) -> Rpc {
        Rpc {
            transport: Transport::new(http, url, auth),
            batch_limit: AtomicUsize::new(usize::MAX),
        }
    }

    /// The body, or nothing if the server does not serve this path.
    pub async fn rest(&self, path: &str) -> Result<Option<Vec<u8>>, Error> {
        self.transport.rest(path).await
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, Error> {
        self.call_with_timeout(TIMEOUT, method, params).await
    }

    pub async fn call_with_timeout<T: DeserializeOwned>(
        &self,
        timeout: Duration,
        method: &'static str,
        params: Value,
    ) -> Result<T, Error> {
        let response = self
            .transport
            .post(timeout, method, &request(0, method, &params))
            .await?;
        // The tip is polled several times a second.
        if method != TIP_METHOD {
            tracing::debug!(
                "RPC {method}: HTTP {}, {} bytes",
                response.status.as_u16(),
                response.body.len()
            );
        }
        // A proxy's own JSON must not pass for a result of `null`, which to `gettxout` means
        // "spent".
        let is_reply = |reply: &Reply<'_>| {
            reply.error.is_some() || (reply.id == Some(0) && response.status.is_success())
        };
        match serde_json::from_slice(&response.body).ok().filter(is_reply) {
            Some(reply) => self.result(reply, method),
            None => Err(self.no_reply(&response, method)),
        }
    }

    fn no_reply(&self, response: &Response, method: &'static str) -> Error {
        let said = self.transport.words(response);
        match response.status.is_server_error() {
            true => Error::ServerFailed { method, said },
            false => Error::NoReply { method, said },
        }
    }

    fn result<T: DeserializeOwned>(
        &self,
        reply: Reply<'_>,
        method: &'static str,
    ) -> Result<T, Error> {
        let Some(RpcError { code, message }) = reply.error else {
            return serde_json::from_str(reply.result.map_or("null", RawValue::get)).map_err(
                |error| {
                    Error::Garbled(format!(
                        "{method}: {}",
                        self.transport.quote(&error.to_string())
                    ))
                },
            );
        };
        let message = self.transport.quote(&message);
        Err(match code {
            RPC_IN_WARMUP => Error::Starting(message),
            RPC_METHOD_NOT_FOUND => Error::MethodBarred {
                method,
                said: message,
            },
            _ => Error::Rpc {
                method,
                code,
                message,
            },
        })
    }

    /// The same method with each list of parameters, in as few requests as the server takes.
    pub async fn batch<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: impl Iterator<Item = Value>,
    ) -> Result<Vec<T>, Error> {
        self.each(method, params).await?.into_iter().collect()
    }

    /// The same, where some of the calls may fail.
    pub async fn each<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: impl Iterator<Item = Value>,
    ) -> Result<Vec<Result<T, Error>>, Error> {
        let params: Vec<Value> = params.collect();
        let mut results = Vec::with_capacity(params.len());
        let (mut limit, mut was_refused) = (self.batch_limit(), false);
        while let Some(some) = params[results.len()..].chunks(limit).next() {
            if let [only] = some {
                match self.call(method, only.clone()).await {
                    Err(error) if error.is_outage() => return Err(error),
                    result => results.push(result),
                }
            } else if let Some(answers) = self.one_batch(method, some).await? {
                results.extend(answers);
            } else {
                (limit, was_refused) = (some.len() / 2, true);
                continue;
            }
            // Only a smaller batch that works shows that the size was the cause.
            if std::mem::take(&mut was_refused) {
                tracing::debug!("the server takes batches of {limit} calls");
                self.batch_limit.store(limit, Ordering::Relaxed);
            }
        }
        Ok(results)
    }

    /// Nothing if the server refuses it in a way that a smaller one may avoid.
    async fn one_batch<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: &[Value],
    ) -> Result<Option<Vec<Result<T, Error>>>, Error> {
        let calls = params
            .iter()
            .enumerate()
            .map(|(id, params)| request(id, method, params));
        let response = match self.transport.post(TIMEOUT, method, &calls.collect()).await {
            Err(Error::RateLimited(_) | Error::MethodBarred { .. }) => return Ok(None),
            response => response?,
        };
        tracing::debug!(
            "RPC {method}, {} calls: HTTP {}",
            params.len(),
            response.status.as_u16()
        );
        let mut replies: Vec<Reply<'_>> =
            serde_json::from_slice(&response.body).unwrap_or_default();
        replies.sort_by_key(|reply| reply.id);
        let is_whole = replies
            .iter()
            .map(|reply| reply.id)
            .eq((0..params.len()).map(Some))
            && !replies
                .iter()
                .flat_map(|reply| &reply.error)
                .any(RpcError::is_about_the_batch);
        Ok(is_whole.then(|| {
            replies
                .into_iter()
                .map(|reply| self.result(reply, method))
                .collect()
        }))
    }

    pub fn batch_limit(&self) -> usize {
        self.batch_limit.load(Ordering::Relaxed)
    }

    /// Tries larger batches again, since an outage can look like a limit.
    pub fn raise_batch_limit(&self) {
        let raise = |limit: usize| Some(limit.saturating_mul(2));
        _ = self
            .batch_limit
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, raise);
    }
}
