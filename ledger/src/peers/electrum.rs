//! Gets transactions from Electrum servers. Each is checked against its id, so a server can only
//! withhold one.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures::future::join_all;
use serde_json::{Value, json};
use sidelight_base::ThrottledLog;
use sidelight_protocol::LedgerHash;
use tokio::sync::Mutex;
use tokio::time::Instant;
use url::Url;

use super::electrum_session::{Answer, ElectrumServer, Session, printable};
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
/// How many of a server's latest refusals are remembered.
const REMEMBERED_REFUSALS: usize = 256;

/// The servers, asked in turn with the quickest first.
pub(super) struct Electrum {
    servers: Vec<Server>,
    proxy: Option<Url>,
}

struct Server {
    name: ElectrumServer,
    /// The milliseconds that its last exchange took, or the most while one has not ended.
    took: AtomicU64,
    record: Mutex<Record>,
}

/// What is known of one server.
#[derive(Default)]
struct Record {
    /// It is taken out while in use, so one that was left in the middle of an answer is dropped.
    session: Option<Session>,
    failures: u32,
    resting_until: Option<Instant>,
    refused: VecDeque<LedgerHash>,
    log: ThrottledLog,
}

impl Record {
    fn rest(&mut self, first: Duration) {
        let rest = first.saturating_mul(1 << self.failures.min(16));
        self.failures += 1;
        self.resting_until = Some(Instant::now() + rest.min(MAX_REST));
    }

    /// The transaction, if the answer is the one that was asked for.
    fn judge(
        &mut self,
        server: &ElectrumServer,
        txid: LedgerHash,
        answer: Answer,
    ) -> Option<Parent> {
        let complaint = match answer.result.as_str() {
            Some(text) => match hex::decode(text)
                .ok()
                .and_then(|bytes| Parent::parse(&bytes))
            {
                Some(parent) if parent.txid == txid => {
                    self.failures = 0;
                    return Some(parent);
                }
                _ => format!("sent something else for transaction {txid}"),
            },
            None if answer.error["code"]
                .as_i64()
                .is_some_and(|code| OVERLOADED.contains(&code)) =>
            {
                "asks for fewer requests".to_owned()
            }
            None => {
                self.note_refusal(server, txid, &answer.error);
                return None;
            }
        };
        if !self.is_resting() {
            self.rest(LONG_REST);
        }
        self.log
            .warn(format_args!("the Electrum server {server} {complaint}"));
        None
    }

    /// A first refusal means little, since the server may not have the newest block yet.
    fn note_refusal(&mut self, server: &ElectrumServer, txid: LedgerHash, error: &Value) {
        if self.refused.contains(&txid) {
            let words = printable(
                error["message"]
                    .as_str()
                    .or(error.as_str())
                    .unwrap_or_default(),
            );
            let message = format_args!(
                "the Electrum server {server} does not give transaction {txid}: {words}"
            );
            return self.log.warn_on("refused", message);
        }
        self.refused.push_front(txid);
        self.refused.truncate(REMEMBERED_REFUSALS);
    }

    fn is_resting(&self) -> bool {
        self.resting_until
            .is_some_and(|until| Instant::now() < until)
    }
}

impl Electrum {
    pub fn new(servers: &[ElectrumServer], proxy: Option<Url>) -> Electrum {
        let server = |name: &ElectrumServer| Server {
            name: name.clone(),
            took: AtomicU64::new(0),
            record: Mutex::default(),
        };
        Electrum {
            servers: servers.iter().map(server).collect(),
            proxy,
        }
    }

    /// Each server, with its software or why it does not answer.
    pub async fn probe(&self) -> Vec<(ElectrumServer, Result<String, String>)> {
        let probes = self.servers.iter().map(async |server| {
            let session = Session::open(&server.name, self.proxy.as_ref()).await;
            (
                server.name.clone(),
                session
                    .map(|session| session.software)
                    .map_err(|error| error.to_string()),
            )
        });
        join_all(probes).await
    }

    /// Adds each of the transactions that some server gives to `found`, as it comes.
    pub async fn transactions(&self, txids: &[LedgerHash], found: &mut Vec<Parent>) {
        let mut servers: Vec<&Server> = self.servers.iter().collect();
        servers.sort_by_cached_key(|server| server.took.load(Ordering::Relaxed));
        for some in txids.chunks(REQUESTS_AT_ONCE) {
            for server in &servers {
                self.ask(server, some, found).await;
            }
        }
    }

    /// Asks one server for those of `txids` that have not been found.
    async fn ask(&self, server: &Server, txids: &[LedgerHash], found: &mut Vec<Parent>) {
        if unfound(txids, found).is_empty() {
            return;
        }
        let (name, record) = (&server.name, &mut *server.record.lock().await);
        if record.is_resting() {
            return;
        }
        server.took.store(u64::MAX, Ordering::Relaxed);
        let started = Instant::now();
        // A server closes a connection that has been idle, so a failure on an old one says nothing.
        let mut outcome = Err(io::ErrorKind::NotConnected.into());
        if let Some(session) = record.session.take() {
            outcome = exchange(name, record, session, txids, found).await;
        }
        if outcome.is_err() && !record.is_resting() {
            outcome = match Session::open(name, self.proxy.as_ref()).await {
                Ok(session) => exchange(name, record, session, txids, found).await,
                Err(error) => Err(error),
            };
        }
        match outcome {
            Ok(()) => server
                .took
                .store(started.elapsed().as_millis() as u64, Ordering::Relaxed),
            Err(_) if record.is_resting() => {}
            Err(error) => {
                record.rest(FIRST_REST);
                record.log.warn_on(
                    "down",
                    format_args!("the Electrum server {name} cannot be used: {error}"),
                );
            }
        }
    }
}

fn unfound(txids: &[LedgerHash], found: &[Parent]) -> Vec<LedgerHash> {
    let is_new = |txid: &LedgerHash| found.iter().all(|parent| parent.txid != *txid);
    txids.iter().copied().filter(is_new).collect()
}

/// The session is kept for the next time if it ends well.
async fn exchange(
    server: &ElectrumServer,
    record: &mut Record,
    mut session: Session,
    txids: &[LedgerHash],
    found: &mut Vec<Parent>,
) -> io::Result<()> {
    let txids = unfound(txids, found);
    let params: Vec<Value> = txids.iter().map(|txid| json!([txid.to_string()])).collect();
    let first_id = session.send("blockchain.transaction.get", &params).await?;
    for _ in &txids {
        let (id, answer) = session.next_answer().await?;
        found.extend(record.judge(server, txids[id - first_id], answer));
    }
    record.session = Some(session);
    Ok(())
}
