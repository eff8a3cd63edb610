//! One place to ask for blocks, and its record.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use prometheus::IntCounterVec;
use reqwest::header::{ACCEPT, RETRY_AFTER};
use reqwest::{Response, StatusCode};
use tokio::time::{Instant, timeout_at};
use url::Url;

use crate::{Allowance, Block, Cid, Kubo};

/// How long a source that lied is tried last.
const DISTRUST: Duration = Duration::from_secs(3600);
const RAW_BLOCK: &str = "application/vnd.ipld.raw";
const MAX_REST: Duration = Duration::from_secs(300);
const PROBE_LASTS: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
const LOG_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Endpoint {
    Kubo(Url),
    Gateway(Url),
}

impl fmt::Display for Endpoint {
    /// Without credentials or a path, either of which may hold a secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Endpoint::Kubo(url) | Endpoint::Gateway(url)) = self;
        f.write_str(&url.origin().ascii_serialization())
    }
}

pub(crate) fn below(base: &Url, path: &str) -> String {
    format!("{}/{path}", base.as_str().trim_end_matches('/'))
}

/// The innermost cause, which unlike the error itself never holds the URL.
pub(crate) fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("does not have the block")]
    Lacks,
    #[error("did not finish its answer in time")]
    Slow,
    #[error("sent bytes that do not match the CID")]
    Lied,
    #[error("sent more than a block may have")]
    Endless,
    #[error("cannot be reached: {0}")]
    Down(String),
    #[error("asks for fewer requests")]
    Limited,
    #[error("fails for this block alone: {0}")]
    Refused(String),
    /// It took the request, but it takes any and serves none.
    #[error("does not answer: {0}")]
    Hollow(String),
}

impl Failure {
    /// Whether the source was asked and had its chance. Only then does a try count.
    pub fn reached(&self) -> bool {
        !matches!(self, Failure::Down(_) | Failure::Limited)
    }

    /// Whether the source works, so that the fault lies with the block.
    pub fn answered(&self) -> bool {
        self.reached() && !matches!(self, Failure::Hollow(_))
    }

    fn label(&self) -> &'static str {
        match self {
            Failure::Lacks => "lacks",
            Failure::Slow => "slow",
            Failure::Lied => "lied",
            Failure::Endless => "endless",
            Failure::Down(_) | Failure::Hollow(_) => "down",
            Failure::Refused(_) => "refused",
            Failure::Limited => "limited",
        }
    }
}

#[derive(Debug, Default)]
struct Record {
    distrusted_until: Option<Instant>,
    resting_until: Option<Instant>,
    quiet_until: Option<Instant>,
    served_at: Option<Instant>,
}

fn lasts(until: Option<Instant>) -> bool {
    until.is_some_and(|end| Instant::now() < end)
}

#[derive(Debug)]
pub struct Source {
    pub endpoint: Endpoint,
    http: reqwest::Client,
    timeout: Duration,
    errors: IntCounterVec,
    record: Mutex<Record>,
    /// The last probe's result, and when it came.
    probed: tokio::sync::Mutex<Option<(Instant, Result<(), Failure>)>>,
}

impl Source {
    pub(crate) fn new(http: reqwest::Client, endpoint: Endpoint, timeout: Duration, errors: IntCounterVec) -> Source {
        // A series that starts at zero shows its first error as an increase.
        ["down", "lied"].into_iter().for_each(|kind| errors.with_label_values(&[&endpoint.to_string(), kind]).reset());
        Source { endpoint, http, timeout, errors, record: Mutex::default(), probed: Default::default() }
    }

    fn record(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn is_distrusted(&self) -> bool {
        lasts(self.record().distrusted_until)
    }

    /// The block, if the source has it and it takes no more than `limit` bytes.
    pub async fn block(&self, cid: &Cid, limit: usize, allowance: &Allowance) -> Result<Block, Failure> {
        if lasts(self.record().resting_until) {
            return Err(Failure::Limited);
        }
        let (started, mut answer) = (Instant::now(), self.ask(cid, limit, allowance).await);
        // A refusal of one CID must count, or a stranger's anchor could keep the node unsynced. An outage must not.
        if matches!(answer, Err(Failure::Down(_))) && self.outage().await.is_none() {
            answer = self.ask(cid, limit, allowance).await.map_err(|failure| match failure {
                Failure::Down(cause) => Failure::Refused(cause),
                other => other,
            });
        }
        let served_lately = self.record().served_at.is_some_and(|at| at + self.timeout > started);
        if matches!(answer, Err(Failure::Slow))
            && !served_lately
            && let Some(failure) = self.outage().await
        {
            answer = Err(Failure::Hollow(format!("even for an empty file, it {failure}")));
        }
        match &answer {
            Ok(_) => self.record().served_at = Some(Instant::now()),
            Err(failure) => self.note(cid, failure),
        }
        answer
    }

    /// How it fails, if it fails whatever it is asked.
    pub async fn outage(&self) -> Option<Failure> {
        self.probe()
            .await
            .err()
            .filter(|failure| matches!(failure, Failure::Down(_) | Failure::Slow | Failure::Limited))
    }

    /// Asks for what a source can give without looking anywhere: a daemon's version, or the empty file by its identity CID.
    pub async fn probe(&self) -> Result<(), Failure> {
        if lasts(self.record().resting_until) {
            return Err(Failure::Limited);
        }
        let mut probed = self.probed.lock().await;
        if let Some((_, result)) = probed.as_ref().filter(|(at, _)| at.elapsed() < PROBE_LASTS) {
            return result.clone();
        }
        let request = match &self.endpoint {
            Endpoint::Kubo(base) => self.http.post(below(base, "api/v0/version")),
            Endpoint::Gateway(base) => self.http.get(below(base, "ipfs/bafkqaaa?format=raw")).header(ACCEPT, RAW_BLOCK),
        };
        let result = match tokio::time::timeout(PROBE_TIMEOUT, request.send()).await {
            Ok(Ok(response)) => self.check_status(&response),
            Ok(Err(error)) => Err(Failure::Down(cause(error))),
            Err(_) => Err(Failure::Slow),
        };
        probed.insert((Instant::now(), result)).1.clone()
    }

    /// Its other commands, if it is an IPFS daemon.
    pub fn daemon(&self) -> Option<Kubo> {
        match &self.endpoint {
            Endpoint::Kubo(url) => Some(Kubo::new(self.http.clone(), url.clone())),
            Endpoint::Gateway(_) => None,
        }
    }

    fn note(&self, cid: &Cid, failure: &Failure) {
        self.errors.with_label_values(&[&self.endpoint.to_string(), failure.label()]).inc();
        let mut record = self.record();
        let lied = *failure == Failure::Lied;
        let news = lied && !lasts(record.distrusted_until);
        if lied {
            record.distrusted_until = Some(Instant::now() + DISTRUST);
        }
        if news
            || !(matches!(failure, Failure::Lacks | Failure::Slow | Failure::Refused(_)) || lasts(record.quiet_until))
        {
            record.quiet_until = Some(Instant::now() + LOG_EVERY);
            let consequence = if lied { format!(" {cid}; it is now tried last") } else { String::new() };
            tracing::warn!("the file source {} {failure}{consequence}", self.endpoint);
        }
    }

    async fn ask(&self, cid: &Cid, limit: usize, allowance: &Allowance) -> Result<Block, Failure> {
        let request = match &self.endpoint {
            Endpoint::Kubo(base) => self
                .http
                .post(below(base, &format!("api/v0/block/get?arg={cid}&timeout={}ms", self.timeout.as_millis()))),
            Endpoint::Gateway(base) => {
                self.http.get(below(base, &format!("ipfs/{cid}?format=raw"))).header(ACCEPT, RAW_BLOCK)
            }
        };
        // A little longer than Kubo is told to search, so that its own answer arrives and the connection is kept.
        let mut deadline = Instant::now() + self.timeout + self.timeout / 8;
        let mut response = timeout_at(deadline, request.send())
            .await
            .map_err(|_| Failure::Slow)?
            .map_err(|error| Failure::Down(cause(error)))?;
        self.check_status(&response)?;
        if response.content_length().is_some_and(|length| length > limit as u64) {
            return Err(Failure::Endless);
        }
        let mut bytes = Vec::with_capacity(response.content_length().unwrap_or(0).min(1 << 20) as usize);
        while let Some(chunk) =
            timeout_at(deadline, response.chunk()).await.map_err(|_| Failure::Slow)?.map_err(|_| Failure::Slow)?
        {
            if bytes.len() + chunk.len() > limit {
                return Err(Failure::Endless);
            }
            let waiting_since = Instant::now();
            allowance.grow(chunk.len()).await;
            deadline += waiting_since.elapsed();
            bytes.extend_from_slice(&chunk);
        }
        // Kubo reports a failure after its headers by ending the stream, which then holds nothing.
        let failure = if bytes.is_empty() { Failure::Lacks } else { Failure::Lied };
        Block::verified(cid.hash().to_bytes(), bytes.into()).ok_or(failure)
    }

    fn check_status(&self, response: &Response) -> Result<(), Failure> {
        match (response.status().as_u16(), &self.endpoint) {
            (200, _) => Ok(()),
            (429, _) => {
                let asked = response.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
                self.record().resting_until =
                    Some(Instant::now() + Duration::from_secs(asked.unwrap_or(1)).min(MAX_REST));
                Err(Failure::Limited)
            }
            (400 | 500, Endpoint::Kubo(_)) | (400 | 404 | 410 | 422 | 451 | 501, Endpoint::Gateway(_)) => {
                Err(Failure::Lacks)
            }
            // Gateways end a search in vain with these, and so does a proxy in front of one that is dead.
            (408 | 504, _) | (500 | 502, Endpoint::Gateway(_)) => Err(Failure::Slow),
            (status, _) => {
                let text = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
                Err(Failure::Down(format!("it answers HTTP {status} {}", text.unwrap_or_default())))
            }
        }
    }
}
