//! One place to ask for blocks, and what is known of it.

use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use prometheus::IntCounterVec;
use reqwest::header::{HeaderValue, RETRY_AFTER};
use reqwest::{Response, Version};
use sidelight_base::{ThrottledLog, lock};
use tokio::time::{Instant, timeout, timeout_at};

use crate::address::Cid;
use crate::body::{Download, Receiver};
use crate::failure::Failure;
use crate::http::{Endpoint, Http, Protocol, cause};
use crate::kubo::Kubo;
use crate::pace::{Pace, Priority};

/// How long a source that lied is tried last.
const DISTRUST: Duration = Duration::from_secs(3600);
/// Refusals come quickly, so a request that has been open for this long has been taken.
const TAKEN_AFTER: Duration = Duration::from_millis(250);
/// A source that turns one request away this often, and takes others, refuses that block.
const MAX_REFUSALS: u32 = 10;
/// The identity CID of the empty file, which a gateway can serve without looking anywhere.
const EMPTY_FILE: &str = "bafkqaaa";
const PROBE_LASTS: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// A request for one block.
#[derive(Clone, Copy, Debug)]
pub struct Want {
    pub cid: Cid,
    pub max_bytes: usize,
    /// How long each source may search. Waiting for a source's pace does not count.
    pub timeout: Duration,
    pub priority: Priority,
}

#[derive(Debug, Default)]
struct Record {
    distrusted_until: Option<Instant>,
    last_served: Option<Instant>,
    log: ThrottledLog,
}

/// An IPFS daemon or a gateway.
#[derive(Debug)]
pub struct Source {
    http: Arc<Http>,
    pace: Pace,
    receiver: Receiver,
    errors: IntCounterVec,
    record: Mutex<Record>,
    /// The last probe's result, and when it came.
    last_probe: tokio::sync::Mutex<Option<(Instant, Result<(), Failure>)>>,
}

impl Source {
    pub(crate) fn new(http: Http, errors: IntCounterVec) -> Source {
        // A series that starts at zero shows its first error as an increase.
        for kind in ["down", "lied"] {
            errors
                .with_label_values(&[&http.endpoint.to_string(), kind])
                .reset();
        }
        Source {
            http: Arc::new(http),
            pace: Pace::new(),
            receiver: Receiver::new(),
            errors,
            record: Mutex::default(),
            last_probe: tokio::sync::Mutex::default(),
        }
    }

    pub fn endpoint(&self) -> &Endpoint {
        &self.http.endpoint
    }

    /// Its other commands, if it is an IPFS daemon.
    pub fn daemon(&self) -> Option<Kubo> {
        (self.endpoint().protocol == Protocol::Kubo).then(|| Kubo::new(self.http.clone()))
    }

    pub(crate) fn is_distrusted(&self) -> bool {
        lock(&self.record)
            .distrusted_until
            .is_some_and(|until| Instant::now() < until)
    }

    pub(crate) fn is_resting(&self) -> bool {
        self.pace.is_resting()
    }

    /// Asks for a block, and tells a fault of the block from a fault of the source.
    /// [`Failure::Limited`] means that the source is resting and was not waited for. The time that
    /// requests were open is added to `busy`.
    pub(crate) async fn block(
        &self,
        want: &Want,
        wait_for_rest: bool,
        busy: &mut Duration,
    ) -> Result<Download, Failure> {
        let (mut refusals, mut has_failed) = (0, false);
        let answer = loop {
            let Some(slot) = self.pace.admit(want.priority, wait_for_rest).await else {
                return Err(Failure::Limited);
            };
            // A refusal of one CID must count, or a stranger's anchor could keep the node unsynced.
            // An outage must not.
            let takes_others = refusals >= MAX_REFUSALS && self.outage().await.is_none();
            let sent = Instant::now();
            let answer = self.request(want, sent).await;
            drop(slot);
            let waited = answer
                .as_ref()
                .map_or(Duration::ZERO, |download| download.waited);
            *busy += sent.elapsed().saturating_sub(waited);
            match answer {
                Err(Failure::Limited) if takes_others => {
                    break Err(Failure::Refused("it always turns it away".into()));
                }
                Err(Failure::Limited) => {
                    refusals += 1;
                    self.note(want, &Failure::Limited);
                }
                Err(Failure::Down(cause)) => match self.outage().await {
                    None if has_failed => break Err(Failure::Refused(cause)),
                    None | Some(Failure::Limited) if !has_failed => has_failed = true,
                    _ => break Err(Failure::Down(cause)),
                },
                Err(Failure::Slow) => break Err(self.explain_silence(sent, want.timeout).await),
                other => break other,
            }
        };
        match &answer {
            Ok(_) => lock(&self.record).last_served = Some(Instant::now()),
            Err(failure) => self.note(want, failure),
        }
        answer
    }

    /// A search in vain looks like a source that has hung, unless the source serves something else.
    async fn explain_silence(&self, sent: Instant, timeout: Duration) -> Failure {
        let has_served_lately = lock(&self.record)
            .last_served
            .is_some_and(|at| at + timeout > sent);
        if has_served_lately {
            return Failure::Slow;
        }
        match self.outage().await {
            None | Some(Failure::Limited) => Failure::Slow,
            Some(failure) => Failure::Unresponsive(format!("even for an empty file, it {failure}")),
        }
    }

    /// How it fails, if it fails whatever it is asked.
    pub async fn outage(&self) -> Option<Failure> {
        let failure = self.probe().await.err();
        failure.filter(|failure| {
            matches!(failure, Failure::Down(_) | Failure::Slow | Failure::Limited)
        })
    }

    /// Asks for what a source can give without looking anywhere: a daemon's version, or the empty
    /// file.
    pub async fn probe(&self) -> Result<(), Failure> {
        let mut last_probe = self.last_probe.lock().await;
        if self.pace.is_resting() {
            return Err(Failure::Limited);
        }
        if let Some((at, result)) = &*last_probe
            && at.elapsed() < PROBE_LASTS
        {
            return result.clone();
        }
        let answer = timeout(PROBE_TIMEOUT, self.send("version", EMPTY_FILE)).await;
        let result = answer
            .unwrap_or(Err(Failure::Slow))
            .and_then(|response| self.check_status(&response));
        *last_probe = Some((Instant::now(), result.clone()));
        result
    }

    /// Sends `command` if the source is a daemon, and asks for `cid` if it is a gateway.
    async fn send(&self, command: &str, cid: &str) -> Result<Response, Failure> {
        let response = match self.endpoint().protocol {
            Protocol::Kubo => self.http.rpc(command).send().await.map_err(cause),
            Protocol::Gateway => self.http.get_block(cid).await,
        };
        response.map_err(Failure::Down)
    }

    async fn request(&self, want: &Want, sent: Instant) -> Result<Download, Failure> {
        let cid = want.cid.to_string();
        let command = format!("block/get?arg={cid}&timeout={}ms", want.timeout.as_millis());
        // A little longer than Kubo is told to search, so that its own answer arrives and the
        // connection is kept.
        let patience = want.timeout + want.timeout / 8;
        let mut head = std::pin::pin!(timeout_at(sent + patience, self.send(&command, &cid)));
        let (head, is_quick) = match timeout(TAKEN_AFTER, &mut head).await {
            Ok(head) => (head, true),
            Err(_) => {
                self.pace.taken();
                (head.await, false)
            }
        };
        let response = head.unwrap_or(Err(Failure::Slow))?;
        let status = self.check_status(&response);
        if status != Err(Failure::Limited) {
            self.pace.answered(response.version() == Version::HTTP_2);
            if is_quick {
                self.pace.taken();
            }
        }
        status?;
        self.receiver
            .receive(response, &want.cid, want.max_bytes, sent, patience)
            .await
    }

    fn check_status(&self, response: &Response) -> Result<(), Failure> {
        let retry_after = response
            .headers()
            .get(RETRY_AFTER)
            .and_then(|value| retry_after(value, SystemTime::now()));
        let status = response.status();
        if status == 429 || (status == 503 && retry_after.is_some()) {
            self.pace.refused(retry_after);
            return Err(Failure::Limited);
        }
        match (status.as_u16(), self.endpoint().protocol) {
            (200, _) => Ok(()),
            (400 | 500, Protocol::Kubo)
            | (400 | 404 | 410 | 422 | 451 | 501, Protocol::Gateway) => Err(Failure::Lacks),
            // Gateways end a search in vain with these, and so does a proxy in front of one that is
            // dead.
            (408 | 504 | 524, _) | (500 | 502, Protocol::Gateway) => Err(Failure::Slow),
            (code, _) => Err(Failure::Down(format!(
                "it answers HTTP {code} {}",
                status.canonical_reason().unwrap_or_default()
            ))),
        }
    }

    /// Counts a failure, and logs it if it says something about the source.
    fn note(&self, want: &Want, failure: &Failure) {
        let name = self.endpoint();
        self.errors
            .with_label_values(&[&name.to_string(), failure.label()])
            .inc();
        let mut record = lock(&self.record);
        match failure {
            Failure::Lacks | Failure::Slow | Failure::Refused(_) => {}
            Failure::Lied => {
                record.distrusted_until = Some(Instant::now() + DISTRUST);
                let cid = want.cid;
                record.log.warn_on(
                    "lied",
                    format_args!("the file source {name} {failure} {cid}; it is now tried last"),
                );
            }
            _ => record
                .log
                .warn_on("failed", format_args!("the file source {name} {failure}")),
        }
    }
}

/// `Retry-After` holds seconds or a date.
fn retry_after(header: &HeaderValue, now: SystemTime) -> Option<Duration> {
    let text = header.to_str().ok()?.trim();
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
    }
    let date = httpdate::parse_http_date(text).ok()?;
    Some(date.duration_since(now).unwrap_or_default())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = httpdate::parse_http_date("Thu, 01 Jan 2026 00:00:00 GMT").unwrap();
        for (text, seconds) in [
            ("120", Some(120)),
            ("99999999999999999999999", Some(u64::MAX)),
            ("Thu, 01 Jan 2026 00:01:30 GMT", Some(90)),
            ("Thursday, 01-Jan-26 00:01:30 GMT", Some(90)),
            ("Wed, 31 Dec 2025 00:00:00 GMT", Some(0)),
            ("-1", None),
            ("", None),
        ] {
            assert_eq!(
                retry_after(&HeaderValue::from_static(text), now),
                seconds.map(Duration::from_secs),
                "{text}"
            );
        }
    }
}
