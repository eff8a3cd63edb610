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
use crate::hang::{ANSWER_TIMEOUT, Hangs};
use crate::http::{Endpoint, Http, Protocol, cause};
use crate::kubo::Kubo;
use crate::pace::{Pace, Priority};
use crate::window::{Sent, Urgency, Window};

/// How long a source that lied is tried last.
const DISTRUST: Duration = Duration::from_secs(3600);
/// Refusals come quickly, so a request that has been open for this long has been taken.
const TAKEN_AFTER: Duration = Duration::from_millis(250);
/// A source that turns one request away this often, and takes others, refuses that block. Fewer
/// refusals are enough if it took nothing between them, since its pace then explains none.
const MAX_REFUSALS: u32 = 10;
const MAX_LONE_REFUSALS: u32 = 2;
/// How often a request that timed out in a crowd is made again.
const MAX_CROWDED: u32 = 3;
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
    /// When it last gave a block, and which.
    last_served: Option<(Instant, Cid)>,
    /// Present for a source that never searches.
    hangs: Option<Hangs>,
    log: ThrottledLog,
}

/// The answer to a question that a working source can always answer.
#[derive(Debug)]
struct Probe {
    sent: Instant,
    ended: Instant,
    result: Result<(), Failure>,
}

/// The refusals that one request has met.
#[derive(Default)]
struct Refusals {
    first_and_last: Option<(Sent, Sent)>,
    all: u32,
    lone: u32,
}

/// An IPFS daemon or a gateway.
#[derive(Debug)]
pub struct Source {
    http: Arc<Http>,
    pace: Pace,
    receiver: Receiver,
    /// New blocks' files do not wait behind the others.
    live_receiver: Receiver,
    errors: IntCounterVec,
    record: Mutex<Record>,
    last_probe: tokio::sync::Mutex<Option<Probe>>,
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
            live_receiver: Receiver::new(),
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

    /// A request for another of its routes, with its credentials and through the proxy.
    pub fn get(&self, path: &str) -> reqwest::RequestBuilder {
        self.http.get(path)
    }

    /// Says that it serves only what it holds, so a slow answer is a fault and no search.
    pub fn never_searches(&self) {
        lock(&self.record).hangs.get_or_insert_default();
    }

    fn max_search(&self) -> Duration {
        let record = lock(&self.record);
        record
            .hangs
            .as_ref()
            .map_or(Duration::MAX, |_| ANSWER_TIMEOUT)
    }

    /// Whether it is left alone for now, because it hangs.
    pub fn is_hanging(&self) -> bool {
        let record = lock(&self.record);
        record.hangs.as_ref().is_some_and(Hangs::is_resting)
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
    /// [`Failure::Limited`] means that the source is resting and was not waited for.
    pub(crate) async fn block(
        &self,
        want: &Want,
        wait_for_rest: bool,
    ) -> Result<Download, Failure> {
        let mut refusals = Refusals::default();
        let mut crowded = 0;
        let mut has_failed = false;
        let answer = loop {
            let Some(slot) = self.pace.admit(want.priority, wait_for_rest).await else {
                return Err(Failure::Limited);
            };
            if self.is_hanging() {
                break Err(Failure::Down(
                    "its answers for files do not come in time".into(),
                ));
            }
            // A refusal of one CID must count, or a stranger's anchor could keep the node unsynced.
            // An outage must not.
            let is_last_chance = self.is_singled_out(&mut refusals).await;
            let sent = self.pace.sending();
            let answer = self.request(want, sent).await;
            if let Some(hangs) = &mut lock(&self.record).hangs {
                hangs.note(answer.as_ref().err());
            }
            if crowded < MAX_CROWDED && self.was_crowded_out(&answer, sent, want.timeout) {
                crowded += 1;
                continue;
            }
            drop(slot);
            match answer {
                Err(Failure::Limited) => {
                    let first = refusals.first_and_last.map_or(sent, |(first, _)| first);
                    if is_last_chance {
                        self.pace
                            .with_window(|window| window.forget_refusals(first));
                        break Err(Failure::Refused("it always turns it away".into()));
                    }
                    refusals.first_and_last = Some((first, sent));
                    refusals.all += 1;
                    self.note(want, &Failure::Limited);
                }
                Err(Failure::Down(cause)) => match self.outage_since(sent.at).await {
                    None if has_failed => break Err(Failure::Refused(cause)),
                    None | Some(Failure::Limited) if !has_failed => has_failed = true,
                    _ => break Err(Failure::Down(cause)),
                },
                Err(silence @ (Failure::Slow | Failure::Unfinished)) => {
                    break Err(self.explain(silence, sent.at, want.timeout).await);
                }
                other => break other,
            }
        };
        match &answer {
            Ok(download) => {
                lock(&self.record).last_served = Some((Instant::now(), want.cid));
                self.pace
                    .with_window(|window| window.received(download.block.bytes().len()));
            }
            Err(failure) => self.note(want, failure),
        }
        answer
    }

    /// Whether the source keeps turning one request away, though it takes others.
    async fn is_singled_out(&self, refusals: &mut Refusals) -> bool {
        let Some((_, last)) = refusals.first_and_last else {
            return false;
        };
        let is_lone = !self.pace.with_window(|window| window.has_taken_since(last));
        refusals.lone = if is_lone { refusals.lone + 1 } else { 0 };
        if refusals.all < MAX_REFUSALS && refusals.lone < MAX_LONE_REFUSALS {
            return false;
        }
        self.outage_since(last.at).await.is_none()
    }

    fn was_crowded_out(
        &self,
        answer: &Result<Download, Failure>,
        sent: Sent,
        timeout: Duration,
    ) -> bool {
        let was_arriving = match answer {
            Err(Failure::Unfinished) => true,
            Err(Failure::Slow) if sent.at.elapsed() >= timeout.min(self.max_search()) => false,
            _ => return false,
        };
        // A source that has never given a block gets no more time than any other.
        lock(&self.record).last_served.is_some()
            && self
                .pace
                .with_window(|window| window.timed_out_in_crowd(sent, was_arriving, Instant::now()))
    }

    /// A search in vain looks like a source that has hung, or like a proxy whose server is gone,
    /// unless the source serves something else meanwhile.
    async fn explain(&self, silence: Failure, sent: Instant, timeout: Duration) -> Failure {
        let is_serving = lock(&self.record)
            .last_served
            .is_some_and(|(at, _)| at > sent + timeout / 4 && at.elapsed() < timeout / 4);
        if is_serving {
            return silence;
        }
        match self.outage_since(sent).await {
            None | Some(Failure::Limited) => silence,
            Some(failure) => Failure::Unresponsive(format!("even for an empty file, it {failure}")),
        }
    }

    /// How it fails, if it fails whatever it is asked.
    pub async fn outage(&self) -> Option<Failure> {
        self.probe().await.err().filter(Failure::may_be_outage)
    }

    async fn outage_since(&self, since: Instant) -> Option<Failure> {
        let probed = self.probe_since(Some(since)).await;
        probed.err().filter(Failure::may_be_outage)
    }

    /// Asks for what a source can give without looking anywhere: a daemon's version, or the empty
    /// file.
    pub async fn probe(&self) -> Result<(), Failure> {
        self.probe_since(None).await
    }

    /// Callers share a recent probe, if it was sent after `since`.
    async fn probe_since(&self, since: Option<Instant>) -> Result<(), Failure> {
        let asked = Instant::now();
        let mut last_probe = self.last_probe.lock().await;
        if let Some(probe) = &*last_probe
            && asked < probe.ended + PROBE_LASTS
            && since.is_none_or(|since| probe.sent >= since)
        {
            return probe.result.clone();
        }
        if self.pace.is_resting() {
            return Err(Failure::Limited);
        }
        let sent = Instant::now();
        let mut result = self.status_of(EMPTY_FILE).await;
        // A gateway that serves only a list of files refuses the empty one too.
        let last_served = lock(&self.record).last_served;
        if let (Err(Failure::Down(_)), Some((_, cid))) = (&result, last_served)
            && self.endpoint().protocol == Protocol::Gateway
            && self.status_of(&cid.to_string()).await.is_ok()
        {
            result = Ok(());
        }
        if !result.as_ref().is_err_and(Failure::may_be_outage) {
            self.pace.with_window(Window::works);
        }
        *last_probe = Some(Probe {
            sent,
            ended: Instant::now(),
            result: result.clone(),
        });
        result
    }

    async fn status_of(&self, cid: &str) -> Result<(), Failure> {
        let answer = timeout(PROBE_TIMEOUT, self.send("version", cid)).await;
        self.check_status(&answer.unwrap_or(Err(Failure::Slow))?)
    }

    /// Sends `command` if the source is a daemon, and asks for `cid` if it is a gateway.
    async fn send(&self, command: &str, cid: &str) -> Result<Response, Failure> {
        let response = match self.endpoint().protocol {
            Protocol::Kubo => self.http.rpc(command).send().await.map_err(cause),
            Protocol::Gateway => self.http.get_block(cid).await,
        };
        response.map_err(Failure::Down)
    }

    async fn request(&self, want: &Want, sent: Sent) -> Result<Download, Failure> {
        let cid = want.cid.to_string();
        let command = format!("block/get?arg={cid}&timeout={}ms", want.timeout.as_millis());
        // A little longer than Kubo is told to search, so that its own answer arrives and the
        // connection is kept.
        let patience = want.timeout + want.timeout / 8;
        let search = patience.min(self.max_search());
        let mut head = std::pin::pin!(timeout_at(sent.at + search, self.send(&command, &cid)));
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
            let is_http2 = response.version() == Version::HTTP_2;
            self.pace
                .with_window(|window| window.answered(sent, is_http2, Instant::now()));
            if is_quick {
                self.pace.taken();
            }
        } else if !is_quick {
            self.pace.with_window(|window| window.taken -= 1);
        }
        status?;
        let receiver = match want.priority.urgency {
            Urgency::Live => &self.live_receiver,
            Urgency::Backlog | Urgency::Retry => &self.receiver,
        };
        receiver
            .receive(response, &want.cid, want.max_bytes, sent.at, patience)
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
            Failure::Lacks | Failure::Slow | Failure::Unfinished | Failure::Refused(_) => {}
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
