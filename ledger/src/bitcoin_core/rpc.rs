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
const IN_FLIGHT: usize = 6;
const TIMEOUT: Duration = Duration::from_secs(60);
const SILENCE: Duration = Duration::from_secs(30);
/// `getblock` with spent outputs is the largest answer.
const MAX_ANSWER: usize = 96 << 20;

#[derive(Clone)]
pub enum Auth {
    Password {
        user: String,
        password: String,
    },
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
    cookie: Mutex<Option<(String, String)>>,
    slots: Semaphore,
}

#[derive(Deserialize)]
struct Reply<'a> {
    #[serde(default)]
    id: Option<usize>,
    #[serde(borrow, default)]
    result: Option<&'a RawValue>,
    #[serde(default)]
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    code: i64,
    message: String,
}

impl Reply<'_> {
    fn read<T: DeserializeOwned>(self, method: &'static str) -> Result<T, Error> {
        match self.error {
            Some(Fault { code, message }) => Err(Error::Rpc {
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
            slots: Semaphore::new(IN_FLIGHT),
        }
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: Value,
    ) -> Result<T, Error> {
        self.call_within(TIMEOUT, method, params).await
    }

    pub async fn call_within<T: DeserializeOwned>(
        &self,
        timeout: Duration,
        method: &'static str,
        params: Value,
    ) -> Result<T, Error> {
        let (status, body) = self
            .post(
                timeout,
                json!({"id": 0, "method": method, "params": params}),
            )
            .await?;
        parse::<Reply<'_>>(status, &body)?.read(method)
    }

    /// The same method with each list of parameters, in one request.
    pub async fn batch<T: DeserializeOwned>(
        &self,
        method: &'static str,
        params: impl Iterator<Item = Value>,
    ) -> Result<Vec<T>, Error> {
        let calls: Vec<Value> = params
            .enumerate()
            .map(|(id, params)| json!({"id": id, "method": method, "params": params}))
            .collect();
        let count = calls.len();
        let (status, body) = self.post(TIMEOUT, calls.into()).await?;
        let mut replies: Vec<Reply<'_>> = parse(status, &body)?;
        replies.sort_by_key(|reply| reply.id);
        if !replies
            .iter()
            .map(|reply| reply.id)
            .eq((0..count).map(Some))
        {
            return Err(Error::Garbled(format!(
                "{method}: the replies do not match the requests"
            )));
        }
        replies
            .into_iter()
            .map(|reply| reply.read(method))
            .collect()
    }

    /// The body, or nothing if the node does not serve this path.
    pub async fn rest(&self, path: &str) -> Result<Option<Vec<u8>>, Error> {
        let url = format!("{}/rest/{path}", self.url.origin().ascii_serialization());
        let (status, body) = self.send(|| self.http.get(&url).timeout(TIMEOUT)).await?;
        Ok(status.is_success().then_some(body))
    }

    async fn post(&self, timeout: Duration, body: Value) -> Result<(StatusCode, Vec<u8>), Error> {
        for fresh in [false, true] {
            let (user, password) = self.credentials(fresh)?;
            let answer = self
                .send(|| {
                    self.http
                        .post(self.url.clone())
                        .basic_auth(&user, Some(&password))
                        .json(&body)
                        .timeout(timeout)
                })
                .await?;
            match (answer.0, &self.auth) {
                (StatusCode::UNAUTHORIZED, Auth::Cookie(_)) => {}
                (StatusCode::UNAUTHORIZED, _) => break,
                _ => return Ok(answer),
            }
        }
        Err(Error::Unauthorized)
    }

    fn credentials(&self, fresh: bool) -> Result<(String, String), Error> {
        let path = match &self.auth {
            Auth::Password { user, password } => return Ok((user.clone(), password.clone())),
            Auth::Cookie(path) => path,
        };
        let mut known = self.cookie.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(cookie) = known.clone().filter(|_| !fresh) {
            return Ok(cookie);
        }
        let unusable = |cause: &dyn std::fmt::Display| Error::Cookie {
            path: path.clone(),
            cause: cause.to_string(),
        };
        let text = typed::saved(&std::fs::read(path).map_err(|error| unusable(&error))?)
            .map_err(|error| unusable(&error))?;
        let (user, password) = text
            .trim()
            .split_once(':')
            .ok_or_else(|| unusable(&"it is not USER:PASSWORD"))?;
        Ok(known.insert((user.to_owned(), password.to_owned())).clone())
    }

    async fn send(
        &self,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<(StatusCode, Vec<u8>), Error> {
        let _slot = self.slots.acquire().await;
        let mut pause = Duration::from_millis(25);
        loop {
            let answer = self.receive(request()).await?;
            // The node's work queue is full.
            if answer.0 != StatusCode::SERVICE_UNAVAILABLE || pause > Duration::from_secs(1) {
                return Ok(answer);
            }
            tokio::time::sleep(pause).await;
            pause *= 2;
        }
    }

    async fn receive(&self, request: RequestBuilder) -> Result<(StatusCode, Vec<u8>), Error> {
        let unreachable = |cause: String| Error::Unreachable {
            url: self.url.origin().ascii_serialization(),
            cause,
        };
        let failed = |error: reqwest::Error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| {
                cause.source()
            });
            unreachable(causes.last().map(ToString::to_string).unwrap_or_default())
        };
        let mut response = request.send().await.map_err(failed)?;
        let mut body =
            Vec::with_capacity((response.content_length().unwrap_or(0) as usize).min(8 << 20));
        loop {
            let next = tokio::time::timeout(SILENCE, response.chunk()).await;
            match next
                .map_err(|_| unreachable("it stopped in the middle of an answer".into()))?
                .map_err(failed)?
            {
                Some(chunk) if body.len() + chunk.len() > MAX_ANSWER => {
                    return Err(Error::Garbled("it does not end".into()));
                }
                Some(chunk) => body.extend_from_slice(&chunk),
                None => return Ok((response.status(), body)),
            }
        }
    }
}

fn parse<'a, T: Deserialize<'a>>(status: StatusCode, body: &'a [u8]) -> Result<T, Error> {
    serde_json::from_slice(body).map_err(|_| match status {
        StatusCode::FORBIDDEN => {
            Error::Garbled("403 Forbidden; add this machine to the node's rpcallowip".into())
        }
        _ => Error::Garbled(format!(
            "HTTP {status} with no JSON-RPC reply; is bitcoin.url its RPC address?"
        )),
    })
}
