//! HTTP to Bitcoin Core or to a hosted provider of its RPC: pacing, retries and credentials.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;
use reqwest::header::RETRY_AFTER;
use reqwest::{RequestBuilder, StatusCode};
use serde_json::Value;
use sidelight_base::{ThrottledLog, lock};
use tokio::sync::{RwLock, Semaphore};
use url::{Position, Url};

use super::auth::{Auth, Credentials};
use super::response::{Overload, Response};
use crate::Error;

/// Bitcoin Core queues 16 requests by default before it refuses more; this leaves room for its
/// other clients.
const MAX_CONCURRENT_REQUESTS: usize = 6;
pub(super) const TIMEOUT: Duration = Duration::from_secs(60);
/// The longest pause within a response's body.
const READ_TIMEOUT: Duration = Duration::from_secs(30);
/// `getblock` with spent outputs is the largest answer.
const MAX_RESPONSE_SIZE: usize = 96 << 20;
/// The scan polls this, and calls it before any other.
pub(crate) const TIP_METHOD: &str = "getblockchaininfo";
const FIRST_PAUSE: Duration = Duration::from_millis(25);
/// A request is given up, so that the cause can be shown, when its next pause would be longer.
const MAX_PAUSE: Duration = Duration::from_secs(2);
/// Under a rate limit, starting a step over could use up each new allowance, so its calls wait
/// longer.
const MAX_LIMITED_PAUSE: Duration = Duration::from_secs(64);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(3600);

/// How long a request waits for a server that turns it away.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Patience {
    /// A few seconds, so that the cause is soon on show.
    Brief,
    /// One more try, since its size alone may be the cause.
    Batch,
    /// Through a rate limit's pauses.
    Long,
}

pub(super) struct Transport {
    http: reqwest::Client,
    url: Url,
    auth: Auth,
    /// Those that were read last.
    credentials: Mutex<Option<Credentials>>,
    permits: Semaphore,
    /// A request that was turned away holds this while it tries again, so others cannot starve it.
    retrying: RwLock<()>,
    /// Until when the server has asked for no requests, and its words.
    resting: Mutex<Option<(Instant, String)>>,
    log: Mutex<ThrottledLog>,
}

impl Transport {
    pub fn new(http: reqwest::Client, url: Url, auth: Auth) -> Transport {
        Transport {
            http,
            url,
            auth,
            credentials: Mutex::default(),
            permits: Semaphore::new(MAX_CONCURRENT_REQUESTS),
            retrying: RwLock::default(),
            resting: Mutex::default(),
            log: Mutex::default(),
        }
    }

    /// The body, or nothing if the server does not serve this path.
    pub async fn rest(&self, path: &str) -> Result<Option<Vec<u8>>, Error> {
        let url = format!("{}/rest/{path}", self.url.origin().ascii_serialization());
        let response = self
            .send(Patience::Brief, || self.http.get(&url).timeout(TIMEOUT))
            .await?;
        tracing::debug!(
            "REST {path}: HTTP {}, {} bytes",
            response.status.as_u16(),
            response.body.len()
        );
        Ok(response.status.is_success().then_some(response.body))
    }

    /// Sends `body`, which calls `method`. The response is no refusal of the sender.
    pub async fn post(
        &self,
        timeout: Duration,
        method: &'static str,
        body: &Value,
    ) -> Result<Response, Error> {
        let patience = match method {
            TIP_METHOD => Patience::Brief,
            _ if body.is_array() => Patience::Batch,
            _ => Patience::Long,
        };
        let send = async |credentials: Option<Credentials>| {
            let request = || {
                let request = self.http.post(self.url.clone()).json(body).timeout(timeout);
                match &credentials {
                    Some(Credentials { user, password }) => {
                        request.basic_auth(user, Some(password))
                    }
                    None => request,
                }
            };
            self.send(patience, request).await
        };
        let mut sent = lock(&self.credentials).clone();
        if sent.is_none() && !matches!(self.auth, Auth::Cookie(_)) {
            sent = Some(self.read_credentials()?);
        }
        let mut response = send(sent.clone()).await?;
        // A proxy may ask for credentials with 403, and does so at the first call.
        if response.status == StatusCode::UNAUTHORIZED
            || (response.status == StatusCode::FORBIDDEN && method == TIP_METHOD)
        {
            match self.read_credentials() {
                Ok(new) if sent.as_ref() != Some(&new) => response = send(Some(new)).await?,
                Err(error) if response.status == StatusCode::UNAUTHORIZED => {
                    return Err(error.after(&self.words(&response)));
                }
                _ => {}
            }
        }
        let said = || self.words(&response);
        match response.status {
            StatusCode::UNAUTHORIZED => {
                let said = said();
                *lock(&self.credentials) = None;
                Err(Error::Unauthorized(said))
            }
            StatusCode::FORBIDDEN if method == TIP_METHOD && !response.body.is_empty() => {
                Err(Error::Unauthorized(said()))
            }
            // Core gives no reason, but it looks at the address before it asks for credentials.
            StatusCode::FORBIDDEN
                if method == TIP_METHOD && send(None).await?.status == StatusCode::FORBIDDEN =>
            {
                Err(Error::AddressBarred)
            }
            StatusCode::PAYMENT_REQUIRED => Err(Error::QuotaSpent(said())),
            StatusCode::FORBIDDEN => Err(Error::MethodBarred {
                method,
                said: said(),
            }),
            _ => match response.overload() {
                Some(Overload::WorkQueue) => Err(Error::WorkQueueFull(said())),
                Some(Overload::RateLimit) => Err(Error::RateLimited(said())),
                Some(Overload::Gateway) | None => Ok(response),
            },
        }
    }

    fn read_credentials(&self) -> Result<Credentials, Error> {
        let credentials = self.auth.read()?;
        *lock(&self.credentials) = Some(credentials.clone());
        Ok(credentials)
    }

    /// The status and the start of the body, for a message.
    pub fn words(&self, response: &Response) -> String {
        match self.quote(&response.text()) {
            text if text.is_empty() => format!("HTTP {}", response.status),
            text => format!("HTTP {}: {text}", response.status),
        }
    }

    /// A server's text, made short and rid of any secret that it repeats. `/status` shows it to
    /// all.
    pub fn quote(&self, text: &str) -> String {
        let password = lock(&self.credentials).clone().map(|known| known.password);
        let in_url = self.url[Position::BeforePath..].split(['/', '?', '&', '=']);
        let spellings = |part: &str| {
            [
                part.to_owned(),
                percent_decode_str(part).decode_utf8_lossy().into_owned(),
            ]
        };
        let secrets = in_url.flat_map(spellings).chain(password);
        let mut text = text.split_whitespace().collect::<Vec<_>>().join(" ");
        // A shorter one is a word such as `rpc`.
        for secret in secrets.filter(|secret| secret.len() >= 6) {
            text = text.replace(&secret, "…");
        }
        // A semicolon is where our advice begins.
        text.replace(';', ",")
            .chars()
            .filter(|one| !one.is_control())
            .take(300)
            .collect()
    }

    /// Sends a request, and again after growing pauses while the server is overloaded.
    async fn send(
        &self,
        patience: Patience,
        request: impl Fn() -> RequestBuilder,
    ) -> Result<Response, Error> {
        let _permit = self.permits.acquire().await;
        drop(self.retrying.read().await);
        let (mut pause, mut turn) = (FIRST_PAUSE, None);
        loop {
            self.rest_out(patience).await?;
            let started = Instant::now();
            let sent = self.send_once(request()).await;
            let max_pause = match sent.as_ref().map(Response::overload) {
                Err(Error::Dropped { .. }) if started.elapsed() < MAX_PAUSE => MAX_PAUSE,
                Ok(None) | Err(_) => return sent,
                Ok(Some(Overload::RateLimit)) if patience == Patience::Long => MAX_LIMITED_PAUSE,
                Ok(Some(_)) => MAX_PAUSE,
            };
            let said = sent
                .as_ref()
                .map_or_else(ToString::to_string, |response| self.words(response));
            let asked = sent.as_ref().ok().and_then(|response| response.retry_after);
            if let Some(asked) = asked {
                *lock(&self.resting) =
                    Some((Instant::now() + asked.min(MAX_RETRY_AFTER), said.clone()));
            }
            let wait = asked.unwrap_or_default().max(pause);
            if wait > max_pause || (patience == Patience::Batch && turn.is_some()) {
                return sent;
            }
            match wait > MAX_PAUSE {
                true => lock(&self.log).warn(Error::RateLimited(said)),
                false => tracing::debug!("RPC gave {said}; asking again in {wait:?}"),
            }
            let due = tokio::time::Instant::now() + wait;
            if turn.is_none() {
                turn = Some(self.retrying.write().await);
            }
            tokio::time::sleep_until(due).await;
            pause *= 2;
        }
    }

    /// Waits for as long as the server has asked, or fails if that is too long.
    async fn rest_out(&self, patience: Patience) -> Result<(), Error> {
        let Some((until, said)) = lock(&self.resting).clone() else {
            return Ok(());
        };
        let left = until.saturating_duration_since(Instant::now());
        if left
            > if patience == Patience::Brief {
                MAX_PAUSE
            } else {
                MAX_LIMITED_PAUSE
            }
        {
            return Err(Error::RateLimited(said));
        }
        if left > MAX_PAUSE {
            lock(&self.log).warn(Error::RateLimited(said));
        }
        if !left.is_zero() {
            tokio::time::sleep(left).await;
        }
        Ok(())
    }

    async fn send_once(&self, request: RequestBuilder) -> Result<Response, Error> {
        let url = || self.url.origin().ascii_serialization();
        let failed = |error: reqwest::Error| {
            let is_unreached = error.is_connect() || error.is_timeout();
            let (url, cause) = (url(), root_cause(&error.without_url()));
            match is_unreached {
                true => Error::Unreachable { url, cause },
                false => Error::Dropped { url, cause },
            }
        };
        let mut response = request.send().await.map_err(failed)?;
        let retry_after = response.headers().get(RETRY_AFTER);
        let retry_after =
            retry_after.and_then(|seconds| seconds.to_str().ok()?.trim().parse().ok());
        let stated_size = response.content_length().unwrap_or(0) as usize;
        let mut body = Vec::with_capacity(stated_size.min(8 << 20));
        loop {
            let Ok(next) = tokio::time::timeout(READ_TIMEOUT, response.chunk()).await else {
                let cause = "it stopped in the middle of an answer".into();
                return Err(Error::Dropped { url: url(), cause });
            };
            let Some(chunk) = next.map_err(failed)? else {
                return Ok(Response {
                    status: response.status(),
                    retry_after: retry_after.map(Duration::from_secs),
                    body,
                });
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
