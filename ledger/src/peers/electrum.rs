//! Gets transactions from Electrum servers. Each is checked against its id, so a server can only
//! withhold one.

use std::io;
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use sidelight_base::ThrottledLog;
use sidelight_protocol::LedgerHash;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use super::electrum_session::{ANSWER_TIMEOUT, Answer, ElectrumServer, Session};
use crate::Parent;

/// ElectrumX works on ten requests of one client at once, and slows down those that ask too much.
const REQUESTS_AT_ONCE: usize = 8;
/// A server that failed is left alone for this long, and twice as long with each further failure.
const FIRST_REST: Duration = Duration::from_millis(500);
const MAX_REST: Duration = Duration::from_secs(300);
/// The same for one that lied, or said that we ask too much.
const LONG_REST: Duration = Duration::from_secs(10);
/// ElectrumX's codes for "excessive resource usage" and "server busy".
const OVERLOADED: [i64; 2] = [-101, -102];

/// The servers, asked in turn.
pub(super) struct Electrum {
    servers: Vec<(ElectrumServer, Mutex<Record>)>,
    proxy: Option<Url>,
}

/// What is known of one server.
struct Record {
    /// It is taken out while in use, so one that was left in the middle of an answer is dropped.
    session: Option<Session>,
    failures: u32,
    resting_until: Instant,
    log: ThrottledLog,
}

impl Record {
    fn rest(&mut self, first: Duration) {
        let rest = first.saturating_mul(1 << self.failures.saturating_sub(1).min(16));
        self.resting_until = Instant::now() + rest.min(MAX_REST);
    }
}

impl Electrum {
    pub fn new(servers: &[ElectrumServer], proxy: Option<Url>) -> Electrum {
        let record = || Record {
            session: None,
            failures: 0,
            resting_until: Instant::now(),
            log: ThrottledLog::default(),
        };
        Electrum {
            servers: servers
                .iter()
                .map(|server| (server.clone(), Mutex::new(record())))
                .collect(),
            proxy,
        }
    }

    /// Each server, with its software or why it does not answer.
    pub async fn probe(&self) -> Vec<(ElectrumServer, Result<String, String>)> {
        let probes = self.servers.iter().map(async |(server, _)| {
            let session = Session::open(server, self.proxy.as_ref()).await;
            (
                server.clone(),
                session
                    .map(|session| session.software)
                    .map_err(|error| error.to_string()),
            )
        });
        join_all(probes).await
    }

    /// Those of the transactions that some server gives, without their witnesses.
    pub async fn transactions(&self, txids: &[LedgerHash]) -> Vec<Parent> {
        let mut found = Vec::new();
        for some in txids.chunks(REQUESTS_AT_ONCE) {
            let mut missing = some.to_vec();
            for (server, record) in &self.servers {
                if !missing.is_empty() {
                    self.ask(server, &mut *record.lock().await, &mut missing, &mut found)
                        .await;
                }
            }
        }
        found
    }

    /// Moves what one server gives from `missing` to `found`.
    async fn ask(
        &self,
        server: &ElectrumServer,
        record: &mut Record,
        missing: &mut Vec<LedgerHash>,
        found: &mut Vec<Parent>,
    ) {
        if Instant::now() < record.resting_until {
            return;
        }
        // It counts as failed until it has answered, since the caller may not wait for that. The
        // next caller then gets to the servers after it.
        record.failures += 1;
        record.rest(ANSWER_TIMEOUT);
        let answers = match self.exchange(server, record, missing).await {
            Ok(answers) => answers,
            Err(error) => {
                record.rest(FIRST_REST);
                return record.log.warn_on(
                    "down",
                    format_args!("the Electrum server {server} cannot be used: {error}"),
                );
            }
        };
        let mut complaint = None;
        for (txid, answer) in missing.clone().into_iter().zip(answers) {
            let Some(text) = answer.result.as_str() else {
                if answer.error["code"]
                    .as_i64()
                    .is_some_and(|code| OVERLOADED.contains(&code))
                {
                    complaint = Some("asks for fewer requests".to_owned());
                }
                continue;
            };
            match hex::decode(text)
                .ok()
                .and_then(|bytes| Parent::parse(&bytes))
            {
                Some(parent) if parent.txid == txid => {
                    missing.retain(|other| *other != txid);
                    found.push(parent);
                }
                _ => complaint = Some(format!("sent something else for transaction {txid}")),
            }
        }
        match complaint {
            Some(complaint) => {
                record.rest(LONG_REST);
                record
                    .log
                    .warn(format_args!("the Electrum server {server} {complaint}"));
            }
            None => {
                record.failures = 0;
                record.resting_until = Instant::now();
            }
        }
    }

    async fn exchange(
        &self,
        server: &ElectrumServer,
        record: &mut Record,
        txids: &[LedgerHash],
    ) -> io::Result<Vec<Answer>> {
        let params: Vec<Value> = txids.iter().map(|txid| json!([txid.to_string()])).collect();
        const METHOD: &str = "blockchain.transaction.get";
        // A server closes a connection that has been idle, so a failure on an old one says nothing.
        if let Some(mut session) = record.session.take()
            && let Ok(answers) = session.call(METHOD, &params).await
        {
            record.session = Some(session);
            return Ok(answers);
        }
        let mut session = Session::open(server, self.proxy.as_ref()).await?;
        let answers = session.call(METHOD, &params).await?;
        record.session = Some(session);
        Ok(answers)
    }
}
