//! One followed node: the requests to it, each bounded in size and time, and what is known of it.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use reqwest::Response;
use serde::Deserialize;
use sidelight_archive::Part;
use sidelight_base::{lock, spawn_blocking};
use sidelight_cas::{Source, cause};
use sidelight_ledger::{Header, HeaderChain};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Network, sha256};
use tokio::time::{Instant, timeout, timeout_at};

use crate::error::{Error, printable};

/// For a short answer, and for a long one to begin. A node's line for archives is five seconds
/// long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(7);
const MAX_SHORT_ANSWER: usize = 4 << 20;
/// An archive is taken in parts of about this size, unless its first block needs more.
const PART_BYTES: usize = 2 << 20;
const MAX_PART_BYTES: usize = 32 << 20;
/// A part ends after [`ANSWER_TIMEOUT`], and a second more for each so many bytes. One that came
/// more slowly than that is a fault of its node.
const MIN_RATE: f64 = 32_000.0;
/// A node that failed is left alone for this long, and twice as long with each further failure.
const FIRST_REST: Duration = Duration::from_secs(1);
const MAX_REST: Duration = Duration::from_secs(600);
/// A status counts for this long.
const STATUS_LASTS: Duration = Duration::from_secs(10);
/// The most events that are read at once.
const EVENTS_AT_ONCE: usize = 1000;

/// What a node says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NodeStatus {
    pub tip: Option<(Height, LedgerHash)>,
    pub is_current: bool,
    /// Its index, and the last event of that one's feed.
    pub(crate) feed: (String, u64),
}

#[derive(Debug, Default)]
pub(crate) struct Record {
    /// Its last status, unless asking for that has failed since.
    status: Option<(NodeStatus, Instant)>,
    pub has_been_asked: bool,
    /// Why it last failed, until it has done what it failed at.
    pub fault: Option<String>,
    failures: u32,
    resting_until: Option<Instant>,
    /// A tip of its own that is known to have no more work than ours.
    pub lighter_tip: Option<LedgerHash>,
    /// A tip of its own that it has been compared up to, as far as its chain is ours.
    pub compared_tip: Option<LedgerHash>,
    /// Since when the node has waited for that comparison.
    pub awaited_since: Option<Instant>,
}

/// Another sidelight node.
#[derive(Debug)]
pub struct Node {
    /// Its URL without credentials or a path, either of which may hold a secret.
    pub name: String,
    pub(crate) source: Arc<Source>,
    record: Mutex<Record>,
}

impl Node {
    pub fn new(source: Arc<Source>) -> Node {
        let endpoint = source.endpoint();
        let name = match endpoint.url.path().trim_matches('/') {
            "" => endpoint.to_string(),
            path => format!("{endpoint} (path {})", hex::encode(&sha256(path)[..3])),
        };
        Node {
            name,
            source,
            record: Mutex::default(),
        }
    }

    pub(crate) fn record(&self) -> MutexGuard<'_, Record> {
        lock(&self.record)
    }

    /// Its status, if that is recent.
    pub(crate) fn status(&self) -> Option<NodeStatus> {
        let (status, at) = self.record().status.clone()?;
        (at.elapsed() < STATUS_LASTS).then_some(status)
    }

    /// The same, unless it is resting after a failure.
    pub(crate) fn usable_status(&self) -> Option<NodeStatus> {
        let is_resting = self
            .record()
            .resting_until
            .is_some_and(|until| Instant::now() < until);
        self.status().filter(|_| !is_resting)
    }

    pub(crate) fn failures(&self) -> u32 {
        self.record().failures
    }

    pub(crate) fn failed(&self, fault: String) {
        let mut record = self.record();
        let rest = FIRST_REST.saturating_mul(1 << record.failures.min(16));
        record.resting_until = Some(Instant::now() + rest.min(MAX_REST));
        record.failures += 1;
        record.fault = Some(fault);
    }

    /// It has given blocks that were sound. That makes up for one failure.
    pub(crate) fn served(&self) {
        let mut record = self.record();
        record.failures = record.failures.saturating_sub(1);
        record.fault = None;
    }

    /// Asks for its status, and notes the answer or the failure.
    pub async fn poll(&self, network: &Network) -> Result<NodeStatus, String> {
        let answer = self
            .ask_status(network)
            .await
            .map_err(|error| error.to_string());
        let mut record = self.record();
        record.has_been_asked = true;
        match &answer {
            // A node that is back from an outage starts afresh.
            Ok(_) if record.status.is_none() && record.failures <= 2 => {
                record.fault = None;
                record.resting_until = None;
            }
            Ok(_) => {}
            Err(fault) => record.fault = Some(fault.clone()),
        }
        record.status = answer.clone().ok().map(|status| (status, Instant::now()));
        answer
    }

    async fn ask_status(&self, network: &Network) -> Result<NodeStatus, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Answer {
            tip: Option<Tip>,
            #[serde(default)]
            current: bool,
            index_id: String,
            seq: u64,
            network: String,
            genesis_height: Height,
        }
        #[derive(Deserialize)]
        struct Tip {
            height: Height,
            hash: String,
        }
        let no_node = || Error::Node("does not answer /status as a sidelight node does".to_owned());
        let answer: Answer =
            serde_json::from_slice(&self.short_answer("status").await?).map_err(|_| no_node())?;
        if answer.network != network.preset.to_string()
            || answer.genesis_height != network.genesis_height
        {
            return Err(Error::Node(format!(
                "is of another network: {} from block {}, and not {} from block {}",
                printable(&answer.network),
                answer.genesis_height,
                network.preset,
                network.genesis_height
            )));
        }
        let tip = answer
            .tip
            .map(|tip| {
                LedgerHash::parse(&tip.hash)
                    .map(|hash| (tip.height, hash))
                    .ok_or_else(no_node)
            })
            .transpose()?;
        Ok(NodeStatus {
            tip,
            is_current: answer.current,
            feed: (answer.index_id, answer.seq),
        })
    }

    /// The anchors that its feed speaks of after `seq`. Nothing if there are too many to list.
    pub(crate) async fn anchors_after(&self, seq: u64) -> Result<Option<Vec<AnchorNumber>>, Error> {
        #[derive(Deserialize)]
        struct Event {
            number: AnchorNumber,
        }
        let body = self
            .short_answer(&format!(
                "events?type=anchor&after={seq}&limit={EVENTS_AT_ONCE}"
            ))
            .await?;
        let events = serde_json::Deserializer::from_slice(&body).into_iter::<Event>();
        let numbers: Result<Vec<_>, _> = events
            .map(|event| event.map(|event| event.number))
            .collect();
        Ok(numbers
            .ok()
            .filter(|numbers| numbers.len() < EVENTS_AT_ONCE))
    }

    /// The first of its blocks at `heights`, and at least one. `before` is the last header and the
    /// first of its period.
    pub async fn part(
        &self,
        network: &Network,
        heights: RangeInclusive<Height>,
        before: (Option<Header>, Option<Header>),
    ) -> Result<Part, Error> {
        let started = Instant::now();
        let path = format!(
            "archive?from={}&to={}&files=false",
            heights.start(),
            heights.end()
        );
        let mut response = timeout(ANSWER_TIMEOUT, self.send(&path))
            .await
            .map_err(|_| too_slow())??;
        let (mut bytes, mut limit) = (Vec::new(), PART_BYTES);
        loop {
            let mut has_ended = false;
            while bytes.len() < limit && !has_ended {
                let deadline = started
                    + ANSWER_TIMEOUT
                    + Duration::from_secs_f64(bytes.len() as f64 / MIN_RATE);
                match timeout_at(deadline, response.chunk())
                    .await
                    .map_err(|_| too_slow())?
                {
                    Ok(Some(chunk)) => bytes.extend_from_slice(&chunk),
                    // What came before a break may be of use.
                    Ok(None) | Err(_) => has_ended = true,
                }
            }
            let (network, heights) = (network.clone(), heights.clone());
            let part;
            (part, bytes) = spawn_blocking(move || {
                let headers = HeaderChain::after(network.preset, before.0, before.1);
                (Part::read(&bytes, &network, heights, headers), bytes)
            })
            .await;
            let part = part?;
            if !part.blocks.is_empty() {
                return Ok(part);
            }
            if has_ended || part.is_whole || limit >= MAX_PART_BYTES {
                return Err(Error::Node(format!("does not give block {}", part.first)));
            }
            limit *= 4;
        }
    }

    async fn send(&self, path: &str) -> Result<Response, Error> {
        let response = self.source.get(path).send().await.map_err(unreachable)?;
        match response.status().as_u16() {
            200 => Ok(response),
            status => {
                let route = path.split('?').next().unwrap_or_default();
                Err(Error::Node(format!("answers /{route} with HTTP {status}")))
            }
        }
    }

    async fn short_answer(&self, path: &str) -> Result<Vec<u8>, Error> {
        let read = async {
            let mut response = self.send(path).await?;
            let mut bytes = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
                bytes.extend_from_slice(&chunk);
                if bytes.len() > MAX_SHORT_ANSWER {
                    return Err(Error::Node("sends an answer without end".to_owned()));
                }
            }
            Ok(bytes)
        };
        timeout(ANSWER_TIMEOUT, read)
            .await
            .map_err(|_| too_slow())?
    }
}

fn too_slow() -> Error {
    Error::Node("is too slow".to_owned())
}

fn unreachable(error: reqwest::Error) -> Error {
    Error::Node(format!("cannot be reached: {}", cause(error)))
}
