//! A server in front of the simulated Bitcoin Core, as a hosted provider or a proxy is.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;

use serde_json::Value;
use sidelight_devnet::Devnet;

use super::Client;

#[derive(Default)]
pub struct Asked {
    pub is_get: bool,
    pub path: String,
    pub has_credentials: bool,
    pub body: Value,
}

impl Asked {
    pub fn calls(&self, method: &str) -> bool {
        self.body["method"] == method || self.body[0]["method"] == method
    }

    pub fn batch_size(&self) -> usize {
        self.body.as_array().map_or(0, Vec::len)
    }
}

/// A whole response. `status` may have header lines after it.
pub fn refusal(status: &str, body: &str) -> Option<String> {
    let length = body.len();
    Some(format!(
        "HTTP/1.1 {status}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}"
    ))
}

/// Returns its URL. A call that `intercept` does not answer goes to the network's Core.
pub fn provider(
    devnet: &Devnet,
    intercept: impl Fn(&Asked) -> Option<String> + Send + Sync + 'static,
) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let (core, intercept) = (devnet.ledger_url.clone(), Arc::new(intercept));
    thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let (core, intercept) = (core.clone(), intercept.clone());
            thread::spawn(move || {
                let asked = read(&client)?;
                let response = intercept(&asked).or_else(|| pass_on(&core, &asked));
                client.write_all(response.unwrap_or_default().as_bytes())
            });
        }
    });
    url
}

fn read(client: &TcpStream) -> io::Result<Asked> {
    let mut reader = BufReader::new(client);
    let lines = reader.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let header = |name: &str| head.iter().find_map(|line| line.strip_prefix(name));
    let mut body = vec![0; header("content-length: ").map_or(0, |length| length.parse().unwrap())];
    reader.read_exact(&mut body)?;
    let first = head.first().ok_or(io::ErrorKind::UnexpectedEof)?;
    Ok(Asked {
        is_get: first.starts_with("GET"),
        path: first.split(' ').nth(1).unwrap().to_owned(),
        has_credentials: header("authorization: ").is_some(),
        body: serde_json::from_slice(&body).unwrap_or_default(),
    })
}

fn pass_on(core: &str, asked: &Asked) -> Option<String> {
    if asked.is_get {
        return refusal("404 Not Found", "");
    }
    // That is `devnet:simulated`.
    let credentials = [("authorization", "Basic ZGV2bmV0OnNpbXVsYXRlZA==")];
    let answer = Client::new(core)
        .try_send("POST", "/", &credentials, &asked.body.to_string())
        .ok()?;
    refusal(&format!("{} Passed on", answer.status), answer.text())
}
