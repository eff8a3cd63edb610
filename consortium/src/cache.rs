//! Keeps the last trusted list of a consortium in the data folder.

use std::io::ErrorKind;
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::json;
use sidelight_protocol::encoding;

use crate::trust::{Basis, Trusted};
use crate::{Domain, Error, List, Settings, disk, json};

#[derive(Deserialize)]
struct Stored {
    /// The file's bytes, in base64url.
    list: String,
    admitted: Vec<Domain>,
    genesis: Option<String>,
    seen: u64,
}

pub(crate) fn path(settings: &Settings) -> PathBuf {
    let name = settings.domain.to_string().replace(':', "%3A");
    settings.cache_dir.join(format!("consortium-{name}.json"))
}

/// A damaged file is an error, since starting anew would believe any list.
pub(crate) fn load(settings: &Settings) -> Result<Option<Trusted>, Error> {
    let path = path(settings);
    let bytes = match std::fs::read(&path) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(error) => return Err(Error::file(&path, error)),
    };
    let read = || {
        let stored: Stored = serde_json::from_slice(&bytes).map_err(|error| error.to_string())?;
        Ok(Some(Trusted {
            list: List::read_of(&settings.domain, encoding::decode(&stored.list))?,
            admitted: stored.admitted,
            genesis: stored.genesis,
            seen: stored.seen,
            basis: Basis::Remembered,
            unreachable: None,
        }))
    };
    read().map_err(|cause: String| {
        Error::file(
            &path,
            format!("it is damaged ({cause}); delete it to start anew"),
        )
    })
}

/// A folder that cannot be written is no reason to refuse a list that has verified.
pub(crate) fn store(settings: &Settings, trusted: &Trusted) {
    let stored = json!({
        "list": encoding::encode(trusted.list.bytes()),
        "admitted": trusted.admitted,
        "genesis": trusted.genesis,
        "seen": trusted.seen,
    });
    if let Err(error) = disk::replace(&path(settings), &json::pretty(&stored)) {
        tracing::warn!("the consortium's list cannot be remembered: {error}");
    }
}
