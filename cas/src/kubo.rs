//! Adds and pins files on the operator's own IPFS daemon.

use std::time::Duration;

use bytes::Bytes;
use reqwest::multipart::{Form, Part};
use serde::Deserialize;
use url::Url;

use crate::source::{below, cause};
use crate::{Cid, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, thiserror::Error)]
#[error("the IPFS daemon at {daemon} failed at {command}: {cause}")]
pub struct KuboError {
    daemon: String,
    command: &'static str,
    cause: String,
    /// It answered, and said no.
    pub refused: bool,
}

#[derive(Clone, Debug)]
pub struct Kubo {
    http: reqwest::Client,
    url: Url,
}

impl Kubo {
    pub fn new(http: reqwest::Client, url: Url) -> Kubo {
        Kubo { http, url }
    }

    /// The daemon's version.
    pub async fn version(&self) -> Result<String, KuboError> {
        let answer = self.call("version", String::new(), None).await?;
        Ok(answer.get("Version").and_then(|version| version.as_str()).unwrap_or("unknown").to_owned())
    }

    /// How many other IPFS nodes it is connected to, if it says.
    pub async fn peers(&self) -> Result<Option<usize>, KuboError> {
        match self.call("swarm/peers", String::new(), None).await {
            Ok(answer) => Ok(answer.get("Peers").map(|peers| peers.as_array().map_or(0, Vec::len))),
            // It was started with --offline.
            Err(error) if error.refused && error.cause.contains("online mode") => Ok(Some(0)),
            Err(error) => Err(error),
        }
    }

    /// Puts a file's blocks, and pins its root. The daemon keys blocks by their hash, whatever codec it assumes.
    pub async fn pin(&self, root: &Cid, blocks: impl IntoIterator<Item = Bytes>) -> Result<(), KuboError> {
        self.put(blocks, false).await?;
        self.call("pin/add", format!("?arg={root}"), None).await.map(drop)
    }

    /// Puts and pins each block by itself. To pin the root of an incomplete graph, the daemon would search without end.
    pub async fn pin_each(&self, blocks: impl IntoIterator<Item = Bytes>) -> Result<(), KuboError> {
        self.put(blocks, true).await
    }

    async fn put(&self, blocks: impl IntoIterator<Item = Bytes>, pin: bool) -> Result<(), KuboError> {
        for block in blocks {
            let part = Part::bytes(block.to_vec()).file_name("block").mime_str("application/octet-stream");
            let form = Form::new().part("file", part.expect("the media type is valid"));
            self.call("block/put", format!("?allow-big-block=true&pin={pin}"), Some(form)).await?;
        }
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
        let daemon = Endpoint::Kubo(self.url.clone()).to_string();
        let failed = |cause, refused| KuboError { daemon: daemon.clone(), command, cause, refused };
        let mut request = self.http.post(below(&self.url, &format!("api/v0/{command}{query}"))).timeout(TIMEOUT);
        if let Some(form) = form {
            request = request.multipart(form);
        }
        let response = request.send().await.map_err(|error| failed(cause(error), false))?;
        let status = response.status();
        if !status.is_success() {
            return Err(match response.json::<Refusal>().await {
                Ok(Refusal { message }) => failed(message.chars().take(200).collect(), true),
                Err(_) => failed(format!("HTTP {status}"), false),
            });
        }
        response.json().await.map_err(|error| failed(cause(error), false))
    }
}
