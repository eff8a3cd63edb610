//! Adds and pins files on the operator's own IPFS daemon.

use std::sync::Arc;
use std::time::Duration;

use reqwest::multipart::{Form, Part};
use serde::Deserialize;
use sidelight_protocol::multihash::Multihash;

use crate::address::{Block, Cid};
use crate::http::{Http, cause};

const TIMEOUT: Duration = Duration::from_secs(60);

/// A command that the daemon refused, or gave no usable answer to.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the IPFS daemon at {daemon} failed at {command}: {cause}")]
pub struct KuboError {
    daemon: String,
    command: &'static str,
    cause: String,
    /// Whether it answered, and said no.
    pub is_refusal: bool,
}

/// The commands of an IPFS daemon, apart from getting blocks.
#[derive(Clone, Debug)]
pub struct Kubo {
    http: Arc<Http>,
}

impl Kubo {
    pub(crate) fn new(http: Arc<Http>) -> Kubo {
        Kubo { http }
    }

    /// The daemon's version.
    pub async fn version(&self) -> Result<String, KuboError> {
        let answer = self.call("version", String::new(), None).await?;
        let version = answer["Version"].as_str().unwrap_or("unknown");
        Ok(version.to_owned())
    }

    /// How many other IPFS nodes it is connected to, if it says.
    pub async fn peers(&self) -> Result<Option<usize>, KuboError> {
        match self.call("swarm/peers", String::new(), None).await {
            Ok(answer) => Ok(answer
                .get("Peers")
                .map(|peers| peers.as_array().map_or(0, Vec::len))),
            // It was started with --offline.
            Err(error) if error.is_refusal && error.cause.contains("online mode") => Ok(Some(0)),
            Err(error) => Err(error),
        }
    }

    /// Puts a block under its own hash, and with `pin` pins that block alone. The daemon keys
    /// blocks by their hash, whatever codec it assumes.
    pub async fn put(&self, block: &Block, pin: bool) -> Result<(), KuboError> {
        let multihash =
            Multihash::from_bytes(block.multihash()).expect("a block's multihash has been checked");
        let function = hash_name(multihash.code());
        let length = multihash.size();
        let query = format!("?allow-big-block=true&pin={pin}&mhtype={function}&mhlen={length}");
        let part = Part::stream_with_length(block.bytes().clone(), block.bytes().len() as u64)
            .file_name("block")
            .mime_str("application/octet-stream")
            .expect("the media type is valid");
        let form = Form::new().part("file", part);
        self.call("block/put", query, Some(form)).await?;
        Ok(())
    }

    /// Pins a graph whose blocks have all been put. If one is missing after all, the daemon fails
    /// and does not search.
    pub async fn pin(&self, root: &Cid) -> Result<(), KuboError> {
        let query = format!("?arg={root}&offline=true");
        self.call("pin/add", query, None).await?;
        Ok(())
    }

    async fn call(
        &self,
        command: &'static str,
        query: String,
        form: Option<Form>,
    ) -> Result<serde_json::Value, KuboError> {
        #[derive(Deserialize)]
        struct Refusal {
            #[serde(rename = "Message")]
            message: String,
        }
        let daemon = self.http.endpoint.to_string();
        let failed = |cause, is_refusal| KuboError {
            daemon: daemon.clone(),
            command,
            cause,
            is_refusal,
        };
        let mut request = self.http.rpc(&format!("{command}{query}")).timeout(TIMEOUT);
        if let Some(form) = form {
            request = request.multipart(form);
        }
        let response = request
            .send()
            .await
            .map_err(|error| failed(cause(error), false))?;
        let status = response.status();
        if !status.is_success() {
            return Err(match response.json::<Refusal>().await {
                Ok(Refusal { message }) => failed(message.chars().take(200).collect(), true),
                Err(_) => failed(format!("HTTP {status}"), false),
            });
        }
        response
            .json()
            .await
            .map_err(|error| failed(cause(error), false))
    }
}

/// Kubo's name for each hash function that sidelight can verify.
fn hash_name(code: u64) -> &'static str {
    match code {
        0x12 => "sha2-256",
        0x13 => "sha2-512",
        0x14 => "sha3-512",
        0x15 => "sha3-384",
        0x16 => "sha3-256",
        0x17 => "sha3-224",
        0x1a => "keccak-224",
        0x1b => "keccak-256",
        0x1c => "keccak-384",
        0x1d => "keccak-512",
        0x1e => "blake3",
        0xb220 => "blake2b-256",
        0xb240 => "blake2b-512",
        0xb250 => "blake2s-128",
        0xb260 => "blake2s-256",
        _ => "unknown",
    }
}

#[cfg(test)]
mod tests {
    use sidelight_protocol::multihash::can_verify;

    use super::*;

    #[test]
    fn every_hash_that_can_be_verified_has_a_name() {
        for code in
            (0..=0xffff).filter(|code| can_verify(&Multihash::wrap(*code, &[0; 20]).unwrap()))
        {
            assert_ne!(hash_name(code), "unknown", "{code:#x}");
        }
    }
}
