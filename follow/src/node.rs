//! One followed node: the requests to it, each bounded in size and time.

use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use reqwest::Response;
use serde::Deserialize;
use sidelight_archive::Part;
use sidelight_base::{lock, spawn_cpu};
use sidelight_cas::{Source, cause};
use sidelight_ledger::{Header, HeaderChain};
use sidelight_protocol::{AnchorNumber, Height, LedgerHash, Network, sha256};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use crate::error::{Error, printable};
use crate::record::{NodeStatus, Record};
use crate::weigh::Errand;

/// For a short answer, and for a long one to begin. A node's line for archives is five seconds
/// long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(7);
const MAX_SHORT_ANSWER: usize = 4 << 20;
/// An archive is taken in parts of about this size, unless its first block needs more.
const PART_BYTES: usize = 2 << 20;
const MAX_PART_BYTES: usize = 32 << 20;
/// A part ends after [`ANSWER_TIMEOUT`], and a second more for each so many bytes. The blocks
/// that have come by then are kept.
const MIN_RATE: f64 = 32_000.0;
/// The most events that are read at once.
const EVENTS_AT_ONCE: usize = 1000;

/// Another sidelight node.
#[derive(Debug)]
pub struct Node {
    /// Its URL without credentials or a path, either of which may hold a secret.
    pub name: String,
    pub(crate) source: Arc<Source>,
    record: Mutex<Record>,
    pub(crate) errand: watch::Sender<Errand>,
}

impl Node {
    pub fn new(source: Arc<Source>) -> Node {
        let endpoint = source.endpoint();
        let name = match endpoint.url.path().trim_matches('/') {
            "" => endpoint.to_string(),
            path => format!("{endpoint} (path {})", hex::encode(&sha256(path)[..3])),
        };
        source.never_searches();
        Node {
            name,
            source,
            record: Mutex::default(),
            errand: watch::Sender::default(),
        }
    }

    pub(crate) fn record(&self) -> MutexGuard<'_, Record> {
        lock(&self.record)
    }

    /// Its status, if that is recent.
    pub(crate) fn status(&self) -> Option<NodeStatus> {
        self.record().status()
    }

    /// The same, unless it is resting after a failure.
    pub(crate) fn usable_status(&self) -> Option<NodeStatus> {
        let record = self.record();
        record.status().filter(|_| !record.is_resting())
    }

    /// Asks for its status, and notes the answer or the failure.
    pub async fn poll(&self, network: &Network) -> Result<NodeStatus, String> {
        let answer = self
            .ask_status(network)
            .await
            .map_err(|error| error.to_string());
        self.record().polled(&answer);
        answer
    }

    async fn ask_status(&self, network: &Network) -> Result<NodeStatus, Error> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Answer {
            tip: Option<Tip>,
            #[serde(default)]
            current: bool,
            #[serde(default)]
            hops: u8,
            #[serde(default)]
            mends: u64,
            pending: Option<u64>,
            #[serde(default)]
            operations: u64,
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
            hops: answer.hops,
            feed: (printable(&answer.index_id), answer.seq),
            mends: answer.mends,
            pending: answer.pending.unwrap_or(u64::MAX),
            operations: answer.operations,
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
            // What came before a break or the deadline may be of use.
            let (mut has_ended, mut cut_by) = (false, None);
            while bytes.len() < limit && !has_ended {
                let deadline = started
                    + ANSWER_TIMEOUT
                    + Duration::from_secs_f64(bytes.len() as f64 / MIN_RATE);
                match timeout_at(deadline, response.chunk()).await {
                    Ok(Ok(Some(chunk))) => bytes.extend_from_slice(&chunk),
                    Ok(Ok(None)) => has_ended = true,
                    Ok(Err(error)) => (has_ended, cut_by) = (true, Some(unreachable(error))),
                    Err(_) => (has_ended, cut_by) = (true, Some(too_slow())),
                }
            }
            let last = *heights.end();
            let (network, heights) = (network.clone(), heights.clone());
            let part;
            (part, bytes) = spawn_cpu(move || {
                let headers = HeaderChain::after(network.preset, before.0, before.1);
                (Part::read(&bytes, &network, heights, headers), bytes)
            })
            .await;
            let part = match (part, cut_by) {
                (Ok(part), _) if !part.blocks.is_empty() => {
                    let mut record = self.record();
                    let is_short = part.end() <= last && bytes.len() < PART_BYTES;
                    record.short_parts = match is_short {
                        true => record.short_parts + 1,
                        false => record.short_parts.saturating_sub(1).min(1),
                    };
                    return Ok(part);
                }
                (_, Some(error)) => return Err(error),
                (part, None) => part?,
            };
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
                let fault = format!("answers /{route} with HTTP {status}");
                Err(match status {
                    429 | 502..=504 => Error::Passing(fault),
                    _ => Error::Node(fault),
                })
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
    Error::Passing(format!("cannot be reached: {}", cause(error)))
}
