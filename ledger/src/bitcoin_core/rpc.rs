//! JSON-RPC calls, alone and in batches.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use sidelight_base::lock;
use url::Url;

use super::auth::Auth;
use super::response::Response;
use super::transport::{TIMEOUT, TIP_METHOD, Transport};
use crate::Error;
use crate::error::CORE_CODES;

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

/// Larger batches are then tried again, since an outage can look like a limit.
const BATCH_LIMIT_LASTS: Duration = Duration::from_secs(3600);

const RPC_IN_WARMUP: i64 = -28;
const RPC_METHOD_NOT_FOUND: i64 = -32601;

pub(crate) struct Rpc {
    transport: Transport,
    /// Half the size of the last batch that was refused, and when that was.
    batch_limit: Mutex<Option<(usize, Instant)>>,
}

/// A JSON-RPC reply, whose result is not parsed yet.
#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(default)]
    id: Option<usize>,
    #[serde(borrow, default, deserialize_with = "present")]
    result: Option<&'a RawValue>,
    #[serde(default)]
    error: Option<RpcError>,
}

#[derive(Deserialize)]
struct RpcError {
    code: i64,
    message: String,
}

impl Reply<'_> {
    /// Whether it is Core's own word on the call, which no limit of a provider's has cut short.
    fn is_from_core(&self) -> bool {
        match &self.error {
            Some(error) => CORE_CODES.contains(&error.code),
            None => self.result.is_some(),
        }
    }
}

/// Tells a `null` from a member that is absent.
fn present<'de, D: Deserializer<'de>>(source: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(source).map(Some)
}

fn request(id: usize, method: &'static str, params: &Value) -> Value {
    debug_assert!(SCAN_METHODS.contains(&method) || WRITER_METHODS.contains(&method));
    json!({"jsonrpc": "2.0", "id": id, "method": method, "params": params})
}

impl Rpc {
    pub fn new(http: reqwest::Client, url: Url, auth: Auth) -> Rpc {
        Rpc {
            transport: Transport::new(http, url, auth),
            batch_limit: Mutex::default(),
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
            reply.error.is_some() || (reply.result.is_some() && response.status.is_success())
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
        while let Some(some) = params[results.len()..].chunks(self.batch_limit()).next() {
            if some.len() > 1 {
                if let Some(answers) = self.one_batch(method, some).await {
                    results.extend(answers);
                    continue;
                }
                // Providers refuse a batch in every way there is. One call tells that from an
                // outage.
                tracing::debug!("a batch of {} calls was refused", some.len());
                *lock(&self.batch_limit) = Some((some.len() / 2, Instant::now()));
            }
            match self.call(method, some[0].clone()).await {
                Err(error) if error.is_outage() => return Err(error),
                result => results.push(result),
            }
        }
        Ok(results)
    }

    /// Nothing unless Core itself has answered every call.
    async fn one_batch<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: &[Value],
    ) -> Option<Vec<Result<T, Error>>> {
        let calls = params
            .iter()
            .enumerate()
            .map(|(id, params)| request(id, method, params));
        let response = self
            .transport
            .post(TIMEOUT, method, &calls.collect())
            .await
            .ok()?;
        tracing::debug!(
            "RPC {method}, {} calls: HTTP {}",
            params.len(),
            response.status.as_u16()
        );
        let mut replies: Vec<Reply<'_>> = serde_json::from_slice(&response.body).ok()?;
        replies.sort_by_key(|reply| reply.id);
        let is_whole = replies
            .iter()
            .map(|reply| reply.id)
            .eq((0..params.len()).map(Some))
            && replies.iter().all(Reply::is_from_core);
        is_whole.then(|| {
            replies
                .into_iter()
                .map(|reply| self.result(reply, method))
                .collect()
        })
    }

    /// The most calls in one request.
    pub fn batch_limit(&self) -> usize {
        let learned = lock(&self.batch_limit).filter(|(_, at)| at.elapsed() < BATCH_LIMIT_LASTS);
        learned.map_or(usize::MAX, |(limit, _)| limit)
    }
}
