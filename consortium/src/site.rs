//! Writes the files that a domain serves, into the folder that its web server has as root.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use crate::list::history_name;
use crate::{Domain, Error, Identity, Jws, List, disk, json, linkage, member};

/// The root folder of a web server.
pub struct Site(pub PathBuf);

impl Site {
    fn path(&self, name: &str) -> PathBuf {
        self.0.join(".well-known").join(name)
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>, Error> {
        let path = self.path(name);
        path.exists().then(|| disk::read(&path)).transpose()
    }

    /// Copies a file into `history/`, and gives its hash.
    fn archive(&self, bytes: &[u8]) -> Result<String, Error> {
        let hash = history_name(bytes);
        disk::replace(&self.path(&history_file(&hash)), bytes)?;
        Ok(hash)
    }

    /// Writes a member's file and its did-configuration. Returns the paths, the last of which has
    /// the member's entry for a list.
    pub fn add_member(
        &self,
        domain: &Domain,
        identity: &Identity,
        endpoints: &[String],
        max_age: Duration,
    ) -> Result<Vec<PathBuf>, Error> {
        let endpoints = member::endpoints(domain, endpoints).map_err(Error::Refused)?;
        let mut payload = json!({
            "domain": domain,
            "did": identity.did(),
            "policy": {"cache": {"maxAge": max_age.as_secs()}},
            "endpoints": endpoints.iter().map(url::Url::as_str).collect::<Vec<_>>(),
        });
        let mut files = Vec::new();
        for name in linkage::PATHS {
            let old = self.read(name)?.map(|bytes| json::read::<Value>(&bytes));
            let old = (old.transpose()).map_err(|cause| Error::file(&self.path(name), cause))?;
            let new = linkage::write(old.unwrap_or_default(), domain, identity)?;
            files.push((self.path(name), json::pretty(&new)));
        }
        let path = self.path(&domain.file());
        if let Some(old) = self.read(&domain.file())? {
            if List::read(old.clone()).is_ok() {
                return Err(Error::file(
                    &path,
                    "it is a consortium's list, and not a member's file",
                ));
            }
            payload["previous"] = self.archive(&old)?.into();
        }
        let mut jws = Jws::new(&payload);
        identity.sign(&mut jws)?;
        files.push((path, jws.to_bytes()));
        let entry = json::pretty(&json!(identity.entry(domain)));
        files.push((self.0.join("member.json"), entry));
        for (path, bytes) in &files {
            disk::replace(path, bytes)?;
        }
        Ok(files.into_iter().map(|(path, _)| path).collect())
    }

    /// Makes a list the current one, if both new clients and those that trust the site's present
    /// list would accept it. Returns its path.
    pub fn publish(&self, list: &List) -> Result<PathBuf, Error> {
        let (domain, name) = (list.domain(), list.domain().file());
        let path = self.path(&name);
        list.check_signed_by(list)
            .map_err(|shortfall| Error::Unendorsed(domain.clone(), shortfall))?;
        if let Some(bytes) = self.read(&name)? {
            let present =
                List::read_of(domain, bytes).map_err(|cause| Error::file(&path, cause))?;
            self.archive(present.bytes())?;
            self.check_step(&present, list)?;
        } else if let Some(hash) = list.previous() {
            return Err(Error::file(
                &path,
                format!("it is missing, and must be the list before this one, {hash}"),
            ));
        }
        // The next list may name this file, even if it gains signatures first.
        self.archive(list.bytes())?;
        list.save(&path)?;
        Ok(path)
    }

    fn check_step(&self, present: &List, next: &List) -> Result<(), Error> {
        let refuse = |cause| Error::History(next.domain().clone(), cause);
        let authority = match self.list_before(next)? {
            Some(before) if next.is_same_version(present) => before,
            None if next.is_same_version(present) => return Ok(()),
            Some(before) if before.is_same_version(present) => before,
            _ => {
                return Err(refuse(
                    "it does not name the site's present list as the previous one".into(),
                ));
            }
        };
        next.check_signed_by(&authority).map_err(|shortfall| {
            refuse(format!(
                "too few of the members before it have signed it: {shortfall}"
            ))
        })
    }

    /// The list in `history/` that this one names.
    fn list_before(&self, list: &List) -> Result<Option<List>, Error> {
        let is_name = |hash: &&str| sidelight_protocol::encoding::is_base64url(hash);
        let Some(hash) = list.previous().filter(is_name) else {
            return Ok(None);
        };
        let bytes = self.read(&history_file(hash))?;
        Ok(bytes
            .filter(|bytes| list.follows(bytes))
            .and_then(|bytes| List::read(bytes).ok()))
    }
}

fn history_file(hash: &str) -> String {
    format!("did-trustbloc/history/{hash}.json")
}
