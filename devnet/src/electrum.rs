//! An Electrum server, as far as sidelight uses one, with the faults that it can have.

use std::collections::HashSet;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use bitcoin::consensus::encode::serialize_hex;
use bitcoin::{Amount, Txid};
use serde_json::{Value, json};
use sidelight_base::lock;
use sidelight_protocol::LedgerHash;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::chain::display;
use crate::link::Link;
use crate::state::Shared;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ElectrumFault {
    #[default]
    None,
    /// It closes every connection.
    Down,
    /// It never answers.
    Silent,
    /// It adds a coin to each transaction's first output.
    Lying,
    /// It has no transaction.
    Refusing,
    /// It says that it is asked too much.
    Overloaded,
}

/// How a server behaves, and what it has been asked.
#[derive(Clone, Debug, Default)]
pub struct ElectrumState {
    pub fault: ElectrumFault,
    /// It refuses these as too large to send.
    pub too_large: HashSet<LedgerHash>,
    pub asked: Vec<LedgerHash>,
}

pub struct Electrum {
    /// `tcp://host:port`.
    pub url: String,
    pub link: Arc<Link>,
    pub(crate) shared: Arc<Shared>,
    pub(crate) state: Mutex<ElectrumState>,
}

impl Electrum {
    pub fn state(&self) -> MutexGuard<'_, ElectrumState> {
        lock(&self.state)
    }

    pub(crate) async fn serve(self: Arc<Self>, mut stream: TcpStream) -> io::Result<()> {
        let (reader, mut writer) = stream.split();
        let mut lines = BufReader::new(reader).lines();
        while let Some(line) = lines.next_line().await? {
            let arrival = self.link.arrival().ok_or(io::ErrorKind::ConnectionReset)?;
            tokio::time::sleep_until(arrival).await;
            let fault = self.state().fault;
            match fault {
                ElectrumFault::Down => break,
                ElectrumFault::Silent => continue,
                _ => {}
            }
            let request: Value = serde_json::from_str(&line)?;
            let answer = match self.call(&request, fault) {
                Ok(result) => json!({"jsonrpc": "2.0", "id": request["id"], "result": result}),
                Err((code, message)) => {
                    json!({"jsonrpc": "2.0", "id": request["id"], "error": {"code": code, "message": message}})
                }
            };
            writer.write_all(format!("{answer}\n").as_bytes()).await?;
        }
        Ok(())
    }

    fn call(&self, request: &Value, fault: ElectrumFault) -> Result<Value, (i64, &'static str)> {
        const UNKNOWN: (i64, &str) = (2, "No such mempool or blockchain transaction");
        match request["method"].as_str() {
            Some("server.version") => return Ok(json!(["devnet", "1.4"])),
            Some("blockchain.transaction.get") => {}
            _ => return Err((-32601, "unknown method")),
        }
        let txid: Txid =
            serde_json::from_value(request["params"][0].clone()).map_err(|_| UNKNOWN)?;
        self.state().asked.push(display(txid));
        if self.state().too_large.contains(&display(txid)) {
            return Err((-32600, "response too large"));
        }
        let mut transaction = self
            .shared
            .chain()
            .any_transaction(&txid)
            .ok_or(UNKNOWN)?
            .clone();
        match fault {
            ElectrumFault::Refusing => return Err(UNKNOWN),
            ElectrumFault::Overloaded => return Err((-101, "excessive resource usage")),
            ElectrumFault::Lying => transaction.output[0].value += Amount::ONE_BTC,
            _ => {}
        }
        Ok(json!(serialize_hex(&transaction)))
    }
}
