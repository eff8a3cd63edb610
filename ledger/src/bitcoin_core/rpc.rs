//! JSON-RPC and REST requests to one node.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use reqwest::{RequestBuilder, StatusCode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use sidelight_protocol::typed;
use tokio::sync::Semaphore;
use url::Url;

use crate::Error;

/// Bitcoin Core queues 16 requests by default before it refuses more; this leaves room for its
/// other clients.
const MAX_CONCURRENT_REQUESTS: usize = 6;
const TIMEOUT: Duration = Duration::from_secs(60);
/// The longest pause within a response's body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// `getblock` with spent outputs is the largest answer.
const MAX_RESPONSE_SIZE: usize = 96 << 20;

/// The credentials for RPC. `Debug` does not show them.
#[derive(Clone)]
pub enum Auth {
    /// As set by the node's `rpcuser` and `rpcpassword`, or by `rpcauth`.
    Password { user: String, password: String },
    /// Read again whenever the node refuses it, since the node writes a new one at each start.
    Cookie(PathBuf),
}

impl std::fmt::Debug for Auth {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Auth(…)")
    }
}

pub(crate) struct Rpc {
    http: reqwest::Client,
    url: Url,
    auth: Auth,
    cookie: Mutex<Option<Credentials>>,
    permits: Semaphore,
}

#[derive(Clone)]
struct Credentials {
    user: String,
    password: String,
}

struct Response {
    status: StatusCode,
    body: Vec<u8>,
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

impl Reply<'_> {
    fn into_result<T: DeserializeOwned>(self, method: &'static str) -> Result<T, Error> {
        match self.error {
            Some(RpcError { code, message }) => Err(Error::Rpc {
                method,
                code,
                message: message.chars().take(300).collect(),
            }),
            None => serde_json::from_str(self.result.map_or("null", RawValue::get))
                .map_err(|error| Error::Garbled(format!("{method}: {error}"))),
        }
    }
}

impl Rpc {
    pub fn new(http: reqwest::Client, url: Url, auth: Auth) -> Rpc {
        Rpc {
            http,
            url,
            auth,
            cookie: Mutex::default(),
            permits: Semaphore::new(MAX_CONCURRENT_REQUESTS),
        }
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
        let call = json!({"id": 0, "method": method, "params": params});
        let response = self.post(timeout, call).await?;
        response.parse::<Reply<'_>>()?.into_result(method)
    }

    /// The same method with each list of parameters, in one request.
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
        let calls: Vec<Value> = params
            .enumerate()
            .map(|(id, params)| json!({"id": id, "method": method, "params": params}))
            .collect();
        let count = calls.len();
        let response = self.post(TIMEOUT, calls.into()).await?;
        let mut replies: Vec<Reply<'_>> = response.parse()?;
        replies.sort_by_key(|reply| reply.id);
        let ids = replies.iter().map(|reply| reply.id);
        if !ids.eq((0..count).map(Some)) {
            return Err(Error::Garbled(format!(
                "{method}: the replies do not match the requests"
            )));
        }
        let results = replies.into_iter().map(|reply| reply.into_result(method));
        Ok(results.collect())
    }

    /// The body, or nothing if the node does not serve this path.
    pub async fn rest(&self, path: &str) -> Result<Option<Vec<u8>>, Error> {
        let url = format!("{}/rest/{path}", self.url.origin().ascii_serialization());
        let response = self.send(|| self.http.get(&url).timeout(TIMEOUT)).await?;
        Ok(response.status.is_success().then_some(response.body))
    }

    async fn post(&self, timeout: Duration, body: Value) -> Result<Response, Error> {
        for reread_cookie in [false, true] {
            let Credentials { user, password } = self.credentials(reread_cookie)?;
            let request = || {
                self.http
                    .post(self.url.clone())
                    .basic_auth(&user, Some(&password))
                    .json(&body)
                    .timeout(timeout)
            };
            let response = self.send(request).await?;
            if response.status != StatusCode::UNAUTHORIZED {
                return Ok(response);
            }
            if !matches!(self.auth, Auth::Cookie(_)) {
                break;
            }
        }
        Err(Error::Unauthorized)
    }

    fn credentials(&self, reread_cookie: bool) -> Result<Credentials, Error> {
        let path = match &self.auth {
            Auth::Password { user, password } => {
                return Ok(Credentials {
                    user: user.clone(),
                    password: password.clone(),
                });
            }
            Auth::Cookie(path) => path,
        };
        let mut cached = self.cookie.lock().unwrap_or_else(PoisonError::into_inner);
        if !reread_cookie && let Some(credentials) = cached.as_ref() {
            return Ok(credentials.clone());
        }
        let unusable = |cause: &dyn std::fmt::Display| Error::Cookie {
            path: path.clone(),
            cause: cause.to_string(),
        };
        let bytes = std::fs::read(path).map_err(|error| unusable(&error))?;
        let text = typed::saved(&bytes).map_err(|error| unusable(&error))?;
        let (user, password) = text
            .trim()
            .split_once(':')
            .ok_or_else(|| unusable(&"it is not USER:PASSWORD"))?;
        let credentials = Credentials {
            user: user.to_owned(),
            password: password.to_owned(),
        };
        *cached = Some(credentials.clone());
        Ok(credentials)
    }

    /// Sends a request, and again after a growing pause while the node's work queue is full.
    async fn send(&self, request: impl Fn() -> RequestBuilder) -> Result<Response, Error> {
        let _permit = self.permits.acquire().await;
        let mut pause = Duration::from_millis(25);
        loop {
            let response = self.send_once(request()).await?;
            if response.status != StatusCode::SERVICE_UNAVAILABLE || pause > Duration::from_secs(1)
            {
                return Ok(response);
            }
            tokio::time::sleep(pause).await;
            pause *= 2;
        }
    }

    async fn send_once(&self, request: RequestBuilder) -> Result<Response, Error> {
        let unreachable = |cause: String| Error::Unreachable {
            url: self.url.origin().ascii_serialization(),
            cause,
        };
        let failed = |error: reqwest::Error| unreachable(root_cause(&error));
        let mut response = request.send().await.map_err(failed)?;
        let stated_size = response.content_length().unwrap_or(0) as usize;
        let mut body = Vec::with_capacity(stated_size.min(8 << 20));
        loop {
            let Ok(next) = tokio::time::timeout(READ_TIMEOUT, response.chunk()).await else {
                return Err(unreachable("it stopped in the middle of an answer".into()));
            };
            let Some(chunk) = next.map_err(failed)? else {
                let status = response.status();
                return Ok(Response { status, body });
            };
            if body.len() + chunk.len() > MAX_RESPONSE_SIZE {
                return Err(Error::Garbled("it does not end".into()));
            }
            body.extend_from_slice(&chunk);
        }
    }
}

fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}

impl Response {
    fn parse<'a, T: Deserialize<'a>>(&'a self) -> Result<T, Error> {
        serde_json::from_slice(&self.body).map_err(|_| match self.status {
            StatusCode::FORBIDDEN => {
                Error::Garbled("403 Forbidden; add this machine to the node's rpcallowip".into())
            }
            status => Error::Garbled(format!(
                "HTTP {status} with no JSON-RPC reply; is bitcoin.url its RPC address?"
            )),
        })
    }
}
