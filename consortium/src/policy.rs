//! The `policy` of a list or of a member's file, in both of its spellings.

use std::time::Duration;

use ring::digest::{self, SHA256, SHA384, SHA512};
use serde::Deserialize;
use serde_json::{Map, Value};

/// How long a file holds if its policy does not say.
const DEFAULT_MAX_AGE: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Policy {
    cache: Option<Cache>,
    #[serde(alias = "num_queries")]
    pub num_queries: Option<u64>,
    #[serde(alias = "history_hash")]
    history_hash: Option<String>,
    #[serde(default)]
    pub sidetree: Map<String, Value>,
}

#[derive(Clone, Debug, Deserialize)]
struct Cache {
    #[serde(rename = "maxAge", alias = "max_age")]
    max_age: u64,
}

impl Policy {
    pub fn max_age(&self) -> Option<Duration> {
        let cache = self.cache.as_ref()?;
        Some(Duration::from_secs(cache.max_age))
    }

    pub fn max_age_or_default(&self) -> Duration {
        self.max_age().unwrap_or(DEFAULT_MAX_AGE)
    }

    /// The hash by which the file names the one before it.
    pub fn history_hash(&self) -> Result<&'static digest::Algorithm, String> {
        let name = self.history_hash.as_deref().unwrap_or("SHA256");
        match &*name.to_ascii_uppercase().replace('-', "") {
            "SHA256" => Ok(&SHA256),
            "SHA384" => Ok(&SHA384),
            "SHA512" => Ok(&SHA512),
            _ => Err(format!(
                "its historyHash is {name:?}, and not SHA256, SHA384 or SHA512"
            )),
        }
    }
}
